"""Recognises values that were printed with few digits."""

import math

import torch
from torch import Tensor

# Steps below this share of a typical value do no harm, and look like the rounding of float32.
_FINEST = 1e-5
# It is no coincidence if `_ON_GRID` distinct values lie on a decimal grid, or if more than
# `_IN_A_ROW` of the largest or smallest lie on a grid that is ten times wider.
_ON_GRID, _IN_A_ROW = 8, 3
# The share of a step by which arithmetic on a printed value may move it off its grid.
_ROUNDING_ERROR = 0.01


def rounding_steps(y: Tensor) -> Tensor | None:
    """For each value the step that it was rounded to, or None if the values lie on no grid.

    With a fixed number of digits the step grows tenfold at a power of ten, and so towards one end
    of the values, or both.
    """
    levels, level_of = y.unique(return_inverse=True)
    if len(levels) < _ON_GRID:
        return None
    # A limit that was subtracted need not lie on the grid.
    offsets, size = levels - levels[0], float(levels.abs().median())
    powers = range(math.ceil(math.log10(size)), math.floor(math.log10(_FINEST * size)), -1)
    step = next((10.0**k for k in powers if _on_grid(offsets, 10.0**k).all()), None)
    # Values that crowd together, as at a ceiling, lie on any wide grid.
    if step is None or len((offsets / step).round().unique()) < _ON_GRID:
        return None
    steps = torch.full_like(levels, step)
    for wider in (10 * step, 100 * step):
        for order in (torch.arange(len(levels), device=y.device), (-levels).argsort()):
            run = _on_grid(levels[order] - levels[order[0]], wider).cummin(0).values
            if run.sum() > _IN_A_ROW:
                steps[order[run]] = wider
    return steps[level_of]


def _on_grid(offsets: Tensor, step: float) -> Tensor:
    return (offsets / step - (offsets / step).round()).abs() < _ROUNDING_ERROR


def failure_edge(y: Tensor, steps: Tensor) -> float:
    """The level below which an unrounded value is ≤ 0 after rounding: within half a step of 0."""
    # The step is read from several values, since one can lie on the wider grid by chance.
    nearest = y.masked_fill(y <= 0, math.inf).topk(_IN_A_ROW, largest=False).indices
    level, step = float(y[nearest[0]]), float(steps[nearest].min())
    return level - step * math.ceil(level / step - _ROUNDING_ERROR) + step / 2
