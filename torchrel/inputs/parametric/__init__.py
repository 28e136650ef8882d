"""Inputs that depend on parameters, for sweeps and designs."""
