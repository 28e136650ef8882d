"""Checks of what a study takes on trust: given runs, gradients, periods and a g without noise."""
