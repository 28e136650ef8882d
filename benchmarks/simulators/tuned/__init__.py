"""The models on which the method may be tuned."""
