"""Quantiles of a function over a weighted sample, with their probabilities expressed as β."""

import torch
from torch import Tensor

# A quantile is the mean of the points whose β lies within this distance of its own. That makes it
# change smoothly with the function, and biases it by less than 0.001 in β for any usual tail.
_WINDOW = 0.06


class Ranking:
    """The `values` (N) of a sample with their `weights`, sorted in increasing order.

    Attributes:
        values: The sorted values.
        order: The position that each had in the sample.
    """

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        self.values, self.order = values.sort()
        self._cumulative = weights[self.order].cumsum(0)

    def betas(self, near: float) -> Tensor:
        """Return −Φ⁻¹ of the probability of each value or less, accurately around the β `near`.

        Importance weights sum only nearly to one, so they are summed from the tail that `near` is
        in.
        """
        below = self._cumulative
        if near < 0:
            return torch.special.ndtri((below[-1] - below).clamp(0, 1))
        betas = -torch.special.ndtri(below.clamp(1e-300, 1))
        betas[-1] = -torch.inf
        return betas

    def shares(self, beta: float) -> Tensor:
        """Return the weight of each sorted value in the quantile at Φ(−`beta`). They sum to one."""
        passed = ((beta + _WINDOW - self.betas(beta)) / (2 * _WINDOW)).clamp(0, 1)
        return passed.diff(prepend=passed.new_zeros(1))

    def quantile(self, beta: float) -> float:
        """Return the value that the function falls below with the probability Φ(−`beta`)."""
        return float(self.shares(beta) @ self.values)
