"""Learning from a coarse model: its own surrogates, and the choice between it and g."""
