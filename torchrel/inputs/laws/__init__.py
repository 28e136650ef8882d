"""The numerics of single distributions: maps to and from a standard normal variable."""
