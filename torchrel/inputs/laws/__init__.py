"""Probability laws of one variable, as maps to and from a standard normal variable."""
