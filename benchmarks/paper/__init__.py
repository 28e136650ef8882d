"""The protocol of the paper on its example, Rastrigin's function."""
