"""How well the coarse model agreed with g at the runs of g."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchrel._base import Kind
from torchrel.learning.coarse.runs import Agreement
from torchrel.learning.coarse.surrogates import CoarseFits
from torchrel.records.data import Evaluations
from torchrel.records.margins import Output
from torchrel.records.sameness import SAME_POINT, nearest

# Any two values are perfectly correlated, so a comparison needs more.
_LEAST_COMPARED = 3


def agreements(told: Evaluations, coarse: Evaluations, fits: CoarseFits) -> Iterator[Agreement]:
    """Compare the outputs that both models have.

    Args:
        told: The runs of g.
        coarse: Those of the coarse model.
        fits: Its surrogates, which stand in for it where it was not run at a point of g.

    Yields:
        The agreement of each output that has enough values.
    """
    theirs = {output.name: output for output in coarse.margins.outputs}
    if len(theirs) == len(told.margins.outputs) == 1:
        theirs = {told.margins.outputs[0].name: coarse.margins.outputs[0]}
    distances, rows = nearest(told.u, coarse.u)
    for output in (each for each in told.margins.outputs if each.name in theirs):
        other = theirs[output.name]
        own, beside = _least(told, output), _least(coarse, other)[rows]
        beside = beside.masked_fill(distances > SAME_POINT, math.nan)
        if {*other.columns} <= fits.margins.keys():
            medians = [fits.margins[k].surrogate.fitted.median(told.u) for k in other.columns]
            beside = torch.where(distances > SAME_POINT, torch.stack(medians).amin(0), beside)
        pairs = torch.stack([own, beside])[:, (own - beside).isfinite()]
        if pairs.shape[1] >= _LEAST_COMPARED:
            gaps, correlation = pairs[0] - pairs[1], float(pairs.corrcoef()[0, 1])
            sizes = float(gaps.median()), float(gaps.abs().max())
            yield Agreement(output.name, len(gaps), correlation, *sizes)


def _least(runs: Evaluations, output: Output) -> Tensor:
    """The least member of `output` at each run, or NaN if the run gave no value of it."""
    valued = runs.observations().are(Kind.VALUE)[:, output.span].all(1)
    return runs.y[:, output.span].amin(1).masked_fill(~valued, math.nan)
