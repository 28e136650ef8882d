"""Pf given evidence, and over a lifetime."""
