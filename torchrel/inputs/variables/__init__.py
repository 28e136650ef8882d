"""The kinds of input that users declare: distributions, measured values and random fields."""
