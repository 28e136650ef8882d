"""Weighted candidate points: Monte Carlo, Latin hypercube, adaptive importance sampling."""
