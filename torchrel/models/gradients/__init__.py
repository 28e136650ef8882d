"""Gradient-enhanced Kriging, at a cost that hardly depends on the number of inputs.

A "slope" here is a derivative along one direction. `search.py` has the surrogate, `fitting.py` the
fit of one form, and `posterior.py` the predictions.
"""
