"""The scatter of g about its smooth part: its size, and a posterior that includes it.

A run at u gives f(u) + s(u) z on the surrogate's scale, for a fresh standard normal z. With z as
one more coordinate, that is a function like any other, and its Pf counts the scatter. To first
order in the error δ of log s, its posterior is Gaussian, with

    mean μ(u) + s(u) z,    covariance k(u, u′) + s(u) z · s(u′) z′ · Cov[δ(u), δ(u′)].
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchrel._base import Observations
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.gp import Covariance, Prior, Process
from torchrel.models.parts.noise import NoiseShape
from torchrel.models.parts.stationary import Stationary

LOG_SIZE_NOISE = 0.5
"""The variance with which one residual measures log s: the inverse of its Fisher information."""
# Beyond what its form says, log s may vary by this deviation over this distance in standard normal
# space. That is too little for the evidence to detect, and yet it can double a small Pf. So the
# size is known best where the runs are, and runs go to where the failures are.
_VARIATION, _LENGTH = 0.2, 4.0
# A linear smoother of squares can fall below zero, so the local variance is kept above this share
# of the overall one.
_LEAST_RATIO = 0.1
# A fit that passes through a value leaves it no freedom. This floor keeps its weight finite.
_LEAST_FREEDOM = 0.01


@dataclass(frozen=True, eq=False)
class Scatter:
    """What the residuals of a fit say about the size s of the scatter.

    Attributes:
        posterior: The posterior of the smooth part.
        observed: The runs on that posterior's scale, with the noise that it was fitted with.
        u: Their points in standard normal space.
        variance: The fit's noise variance at the limit state.
        shape: The fit's noise variance at any point, relative to that.
        is_known: Whether the user has given the size, which the residuals then do not change.
    """

    posterior: Posterior
    observed: Observations
    u: Tensor
    variance: float
    shape: NoiseShape = field(default_factory=NoiseShape)
    is_known: bool = False

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _studentized(self) -> tuple[Tensor, Tensor]:
        """The studentized residuals, and the degrees of freedom of each.

        The residual of a value with the leverage h has only the share 1 − h of the noise variance.
        A value that stands in for a bound has further noise, and counts for that much less.
        """
        noise, (mean, std) = self.observed.noise, self.posterior.marginals(self.observed.x)
        assert noise is not None
        freedom = (1 - std.square() / noise).clamp(min=_LEAST_FREEDOM)
        share = (self.variance * self.shape(self.u) / noise).clamp(1e-12, 1)
        return (self.observed.y - mean) / (freedom * noise).sqrt(), freedom * share

    @cached_property
    def _overall(self) -> float:
        """The residuals' variance over the fit's. It is 1 for a fit by restricted likelihood."""
        residuals, freedom = self._studentized
        return max(float(freedom @ residuals.square() / freedom.sum()), 1e-100)

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def size(self) -> Process:
        """A Kriging of half the squared residuals. To first order its errors are those of log s."""
        residuals, freedom = self._studentized
        lengths = self.u.new_full(self.u.shape[1:], math.log(_LENGTH))
        kernel = Covariance(((Stationary(), lengths),))
        prior = Prior(kernel, "constant", _VARIATION**2, torch.nn.Identity())
        halves = residuals.square() / (2 * self._overall)
        return Process(prior, Observations(self.u, halves, LOG_SIZE_NOISE / freedom))

    def deviation(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """s at the points `u` (N × d), and the standard error of its logarithm."""
        variance = self.variance * self.shape(u)
        if self.is_known:
            return variance.sqrt(), torch.zeros_like(variance)
        half, error = self.size.marginals(u)
        return (variance * self._overall * (2 * half).clamp(min=_LEAST_RATIO)).sqrt(), error

    @cached_property
    def residuals(self) -> Tensor:
        """The z of each run. If the scatter is as it is taken to be, they are standard normal."""
        fitted = (self.variance * self.shape(self.u)).sqrt()
        return self._studentized[0] * fitted / self.deviation(self.u)[0]

    def effect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What the scatter adds to the mean and to the variance at `x`, whose last column is z.

        A z of NaN is one that is yet to be drawn. The result then predicts a run at that point.
        """
        z, (size, error) = x[:, -1], self.deviation(x[:, :-1])
        shift = size * z.nan_to_num(0.0)
        return shift, (shift * error).square() + size.square() * z.isnan()


@dataclass(frozen=True)
class Scattered:
    """A posterior with its `scatter`, if it has any. It reads z from a further, last coordinate."""

    posterior: Posterior
    scatter: Scatter | None

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self.posterior.marginals(x[:, :-1])
        if self.scatter is None:
            return mean, std
        shift, variance = self.scatter.effect(x)
        return mean + shift, (std.square() + variance).sqrt()

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        smooth, scatter = self.posterior.covariance_with(columns[:, :-1]), self.scatter
        if scatter is None or scatter.is_known:
            return lambda rows: smooth(rows[:, :-1])
        of_size, shifts = scatter.size.covariance_with(columns[:, :-1]), scatter.effect(columns)[0]

        def covariance(rows: Tensor) -> Tensor:
            products = scatter.effect(rows)[0].unsqueeze(1) * shifts
            return smooth(rows[:, :-1]).addcmul(of_size(rows[:, :-1]), products)

        return covariance
