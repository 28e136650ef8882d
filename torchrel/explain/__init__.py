"""Failure modes, design values, importance and sensitivities, from the surrogates alone."""
