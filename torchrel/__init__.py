"""Failure probabilities of expensive models from few runs."""
