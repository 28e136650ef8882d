"""Widens a surrogate by the errors of predictions that it made before it saw the values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel._base import block_size
from torchrel.models.adapters.posteriors import Posterior, Projected

# A standardized error is capped at `_LARGEST_ERROR`, so that one outlier does not dominate. Its
# weight falls by the factor `_FORGETTING` with each later error, and is negligible after 16.
_LARGEST_ERROR, _FORGETTING = 6.0, 0.75
_REMEMBERED = 16
# A past error does not widen a deviation beyond this many times its own size in g's units.
_REACH = 3.0
# The bias, in deviations, that is allowed for even if the past errors show none. It is about the
# standard error of the mean of `_BIAS_MEMORY` errors, and falls as that does with more of them.
LEAST_BIAS, _BIAS_MEMORY = 0.2, 10
# In a long study, the bias is averaged over this share of all errors. The older ones came from fits
# to far fewer runs.
_BIAS_SHARE = 0.25
# Standardized errors with a mean square above this suggest a wrong form. Such errors do not average
# out, and so count as fewer in that average.
_MISFIT = 2.5
# In long studies, the bias is multiplied by this when the surrogate underpredicts g. A criterion
# picks the points where the fit has most overshot towards failure, so their errors overstate that
# bias. In a short study, it is a sign that the surrogate has yet to find the shape of g.
_SAFE_BIAS = 0.5


def least_widening(count: int, dim: int) -> float:
    """The least factor on the deviations of a fit to `count` values in `dim` inputs.

    While few values are left over after a plane has been fitted, the curvature in all inputs is
    estimated from those. The fit can then overfit, with errors up to three times what it expects.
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
        """The size of an error that all points share, in widened deviations."""
        memory, mean, mean_square = max(_BIAS_MEMORY, _BIAS_SHARE * len(self.errors)), 0.0, 0.0
        for error in self._capped:
            mean += (error - mean) / memory
            mean_square += (error**2 - mean_square) / memory
        share = min(_BIAS_MEMORY / memory * max(mean_square / _MISFIT, 1), 1)
        observed = max(-mean, max(share, _SAFE_BIAS) * mean) / self.widening
        return max(observed, LEAST_BIAS * math.sqrt(share))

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
    """A posterior widened by its past errors. `unit` converts its deviations to g's units."""

    posterior: Posterior
    past: PredictionErrors
    unit: float

    def widen(self, deviation: Tensor) -> Tensor:
        """The widened standard deviations, from those of the plain posterior."""
        blocks = deviation.split(block_size(8192, deviation))
        return deviation * torch.cat([self.past.factor(block * self.unit) for block in blocks])

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = self.posterior.marginals(x)
        return mean, self.widen(deviation)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        def factor(x: Tensor) -> Tensor:
            return self.past.factor(self.posterior.marginals(x)[1] * self.unit)

        covariance, of_columns = self.posterior.covariance_with(columns), factor(columns)
        return lambda rows: covariance(rows) * of_columns * factor(rows).unsqueeze(1)


def split_widening(posterior: Posterior) -> tuple[Posterior, Callable[[Tensor], Tensor]]:
    """`posterior` without its widening, and the function that widens its standard deviations.

    Both posteriors have the same correlations. The plain one computes them at about half the
    cost, because a widened covariance also needs the variance at every point.
    """
    if isinstance(posterior, Projected):
        plain, widen = split_widening(posterior.posterior)
        return Projected(plain, posterior.project), widen
    if isinstance(posterior, Widened):
        return posterior.posterior, posterior.widen
    return posterior, lambda deviation: deviation
