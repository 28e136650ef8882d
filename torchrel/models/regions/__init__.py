"""Surrogates that learn a region from labels: of failure, of failed runs, or of a branch of g."""
