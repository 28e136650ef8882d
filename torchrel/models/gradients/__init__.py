"""Kriging of values and gradients, whose cost hardly depends on the number of inputs."""
