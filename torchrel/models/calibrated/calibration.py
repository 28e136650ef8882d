"""Widens a surrogate by the errors of predictions that it made before it saw the values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel._base.devices import block_size
from torchrel.models.adapters.posteriors import Posterior

# An error counts as this many deviations at most, and less by this factor with each later one.
_LARGEST_ERROR, _FORGETTING = 6.0, 0.75
_REMEMBERED = 16
# An error of some size is no reason to expect errors of more than this many times that size.
_REACH = 3.0
# In deviations: the error that all points are taken to share, however even the past errors. It is
# the standard error of the mean of this many, and falls as that does with more.
LEAST_BIAS, _LEAN_MEMORY = 0.2, 10
# The lean is taken over so many errors, or in a long study this share of them all.
_LEAN_SHARE = 0.25
# Errors with more than this mean square count as fewer.
_MISFIT = 2.5
# A criterion picks the points where a fit has most overshot towards failure, so their errors lean
# the safe way more than the limit state's do. As a study grows long, such a lean comes to count
# this much. In a short one it is a sign that the surrogate has yet to find the shape of g.
_SAFE_LEAN = 0.5


def least_widening(count: int, dim: int) -> float:
    """While a fit judges the curvature in all inputs by the few values that a plane leaves over.

    It can then explain them too well, and its next errors are up to three times what it expects.
    """
    return math.sqrt(min(max(dim / max(count - dim - 1, 1), 1), 9))


@dataclass(frozen=True)
class PredictionErrors:
    """Past errors, oldest first: `errors` in the predictions' deviations, `sizes` in g's units."""

    errors: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    rows: tuple[int, ...] = ()
    """The runs that they belong to. Not every run has one."""
    least: float = 1.0
    """The widening that holds whatever the errors."""

    @cached_property
    def _capped(self) -> list[float]:
        return [math.copysign(min(abs(error), _LARGEST_ERROR), error) for error in self.errors]

    @cached_property
    def widening(self) -> float:
        """The factor on small deviations that the recent errors call for."""
        mean_square = 1.0
        for error in self._capped:
            mean_square += (1 - _FORGETTING) * (error**2 - mean_square)
        return max(math.sqrt(mean_square), self.least)

    @property
    def bias(self) -> float:
        """The error that all points share, in widened deviations: the lean, or the least."""
        memory, mean, mean_square = max(_LEAN_MEMORY, _LEAN_SHARE * len(self.errors)), 0.0, 0.0
        for error in self._capped:
            mean += (error - mean) / memory
            mean_square += (error**2 - mean_square) / memory
        # Errors that stay far too large come from a wrong form, and do not average out.
        share = min(_LEAN_MEMORY / memory * max(mean_square / _MISFIT, 1), 1)
        lean = max(-mean, max(share, _SAFE_LEAN) * mean) / self.widening
        return max(lean, LEAST_BIAS * math.sqrt(share))

    def factor(self, deviation: Tensor) -> Tensor:
        """The widening for each of `deviation`, in g's units.

        Small errors at a kink, where the surrogate was too sure, say nothing about far regions
        where its deviation already exceeds them.
        """
        errors, reaches, weights = self._recent(deviation.device)
        plausible = (reaches / deviation.unsqueeze(-1)).clamp(min=1)
        excess = torch.minimum(errors, plausible).square() - 1
        return (1 + excess @ weights).clamp(min=self.least**2).sqrt()

    @cached_property
    def _recent_by_device(self) -> dict[torch.device, tuple[Tensor, Tensor, Tensor]]:
        return {}

    @torch.inference_mode(False)
    def _recent(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
        """The last errors' magnitudes, how far each reaches in g's units, and their weights."""
        if device not in self._recent_by_device:
            recent = [values[-_REMEMBERED:] for values in (self._capped, self.sizes)]
            errors, sizes = torch.tensor(recent, dtype=torch.float64, device=device)
            ages = torch.arange(len(errors) - 1, -1, -1, dtype=errors.dtype, device=device)
            weights = (1 - _FORGETTING) * _FORGETTING**ages
            self._recent_by_device[device] = errors.abs(), _REACH * sizes, weights
        return self._recent_by_device[device]


@dataclass(frozen=True)
class Widened:
    """A posterior widened by its past errors. One of its units is `unit` of g's."""

    posterior: Posterior
    past: PredictionErrors
    unit: float

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = self.posterior.marginals(x)
        blocks = deviation.split(block_size(8192, x))
        factors = [self.past.factor(block * self.unit) for block in blocks]
        return mean, deviation * torch.cat(factors)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        def factor(x: Tensor) -> Tensor:
            return self.past.factor(self.posterior.marginals(x)[1] * self.unit)

        covariance, of_columns = self.posterior.covariance_with(columns), factor(columns)
        return lambda rows: covariance(rows) * of_columns * factor(rows).unsqueeze(1)
