"""The default method on problems with a heading."""
