"""Widens a surrogate by the errors of predictions that it made before it saw the values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel.models.posteriors import Posterior

# An error counts as this many deviations at most, and less by this factor with each later one.
_LARGEST_ERROR, _FORGETTING = 6.0, 0.75
_REMEMBERED = 16
# An error of some size is no reason to expect errors of more than this many times that size.
_REACH = 3.0
# The lean of the errors needs a longer record. Of its square, this much is put down to chance.
_LEAN_FORGETTING, _LEAN_BY_CHANCE = 0.9, 0.04


@dataclass(frozen=True)
class PredictionErrors:
    """Past errors, oldest first: `errors` in the predictions' deviations, `sizes` in g's units."""

    errors: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    rows: tuple[int, ...] = ()
    """The runs that they belong to. Not every run has one."""

    @cached_property
    def _capped(self) -> list[float]:
        return [math.copysign(min(abs(error), _LARGEST_ERROR), error) for error in self.errors]

    @cached_property
    def widening(self) -> float:
        """The factor on small deviations that the recent errors call for."""
        mean_square = 1.0
        for error in self._capped:
            mean_square += (1 - _FORGETTING) * (error**2 - mean_square)
        return max(math.sqrt(mean_square), 1.0)

    @property
    def lean(self) -> float:
        """How far the errors lean one way beyond chance, in widened deviations."""
        mean = 0.0
        for error in self._capped:
            mean += (1 - _LEAN_FORGETTING) * (error - mean)
        return math.sqrt(max((mean / self.widening) ** 2 - _LEAN_BY_CHANCE, 0.0))

    def factor(self, deviation: Tensor) -> Tensor:
        """The widening for each of `deviation`, in g's units.

        Small errors at a kink, where the surrogate was too sure, say nothing about far regions
        where its deviation already exceeds them.
        """
        errors, sizes = (deviation.new_tensor(v[-_REMEMBERED:]) for v in (self._capped, self.sizes))
        ages = torch.arange(len(errors) - 1, -1, -1, dtype=errors.dtype, device=errors.device)
        plausible = (_REACH * sizes / deviation.unsqueeze(-1)).clamp(min=1)
        excess = torch.minimum(errors.abs(), plausible).square() - 1
        return (1 + excess @ ((1 - _FORGETTING) * _FORGETTING**ages)).clamp(min=1).sqrt()


@dataclass(frozen=True)
class Widened:
    """A posterior widened by its past errors. One of its units is `unit` of g's."""

    posterior: Posterior
    past: PredictionErrors
    unit: float

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = self.posterior.marginals(x)
        factors = [self.past.factor(part * self.unit) for part in deviation.split(8192)]
        return mean, deviation * torch.cat(factors)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        def factor(x: Tensor) -> Tensor:
            return self.past.factor(self.posterior.marginals(x)[1] * self.unit)

        covariance, of_columns = self.posterior.covariance_with(columns), factor(columns)
        return lambda rows: covariance(rows) * of_columns * factor(rows).unsqueeze(1)
