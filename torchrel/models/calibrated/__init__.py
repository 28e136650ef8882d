"""A margin's surrogate, with its variance calibrated on its own prediction errors."""
