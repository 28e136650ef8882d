"""The question of `sweep`: Pf over the ranges of some parameters, and its extremes."""
