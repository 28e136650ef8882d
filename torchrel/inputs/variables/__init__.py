"""The kinds of input that users declare."""
