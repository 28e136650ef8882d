"""The Gaussian process: its prior, likelihood, fit and posterior."""
