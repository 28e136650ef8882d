"""Stopping rules, and the checks by which the default rule tests its own interval."""
