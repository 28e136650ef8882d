"""The value that a function of weighted points falls below with a given probability."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchrel.moments.systems import System

# A quantile averages the points within this much of its β: enough of them for it to change smoothly
# with the function, at a bias of under 0.001 in β for any usual tail.
_WINDOW = 0.06


class Ranking:
    """`values` (N) with their `weights`, from the least up."""

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        self.values, self.order = values.sort()
        self._cumulative = weights[self.order].cumsum(0)

    def betas(self, near: float) -> Tensor:
        """The β of falling to each value or below, for use around the β `near`.

        Importance weights sum only nearly to one, so they are summed from the rarer end.
        """
        below = self._cumulative
        if near < 0:
            return torch.special.ndtri((below[-1] - below).clamp(0, 1))
        betas = -torch.special.ndtri(below.clamp(1e-300, 1))
        betas[-1] = -torch.inf
        return betas

    def shares(self, beta: float) -> Tensor:
        """Of each ranked point in the quantile at Φ(−`beta`)."""
        passed = ((beta + _WINDOW - self.betas(beta)) / (2 * _WINDOW)).clamp(0, 1)
        return passed.diff(prepend=passed.new_zeros(1))

    def quantile(self, beta: float) -> float:
        return float(self.shares(beta) @ self.values)


def governing(system: System, parts: Sequence[Tensor]) -> Tensor:
    """The value of the part that decides the system at each point."""
    cuts = (reduce(torch.maximum, (parts[k] for k in cut)) for cut in system.cut_sets)
    return reduce(torch.minimum, cuts)
