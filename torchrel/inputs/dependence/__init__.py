"""Dependence between inputs: the Nataf model and copulas."""
