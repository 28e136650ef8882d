"""Surrogates of many margins that share a few kernels."""
