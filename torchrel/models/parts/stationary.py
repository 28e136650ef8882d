"""The main kernel: a Gaussian or Matérn correlation with one length scale for each input."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrel.models.gp import Features, Form, ParameterPrior, TrainingData, kernels, slopes
from torchrel.models.gp.likelihood import Sensitivities, Solution
from torchrel.models.gp.parts import Derivatives, Effort, KernelPart, Layout, Slot
from torchrel.models.gp.trends import deviations
from torchrel.models.gp.warps import typical_size

# The prior of a log length scale, for inputs of unit deviation. The scales have a common level
# with this mean and deviation, from which each input strays by the spread.
LOG_LENGTH_MEAN, LOG_LENGTH_DEVIATION, LOG_LENGTH_SPREAD = 1.0, 1.5, 1.2
LOG_LENGTH_BOUNDS = (-3.0, 9.0)
# Tied log length scales stray only this far from a power of the inputs' slopes, so that a few runs
# determine them all.
_TIED_SPREAD = 0.15
# The prior mean and deviation of that power. It is negative, since steep inputs also curve sooner.
_SLOPE_POWER, _SLOPE_POWER_DEVIATION = -0.4, 0.5
# Slopes under this share of the typical one are too uncertain to be told apart.
_LEAST_SLOPE = 0.1
# With fewer inputs, the data can determine each length scale. A kernel that many margins share
# must suit them all, and so needs the tie sooner.
_LEAST_TIED_INPUTS, _LEAST_TIED_IF_SHARED = 20, 8


@dataclass(frozen=True)
class OfFamily(KernelPart):
    """A part built on one of `kernels.FAMILIES`. All such parts of a form have the same one."""

    family: str = "gaussian"


@dataclass(frozen=True)
class Stationary(OfFamily):
    """k(r) with r = |(a − b) / ℓ|. Its parameters are the d log length scales.

    If `tied`, the prior ties them to the inputs' slopes, so that two numbers nearly fix them all.
    """

    tied: bool = False
    slot = Slot.KERNEL

    def phrases(self) -> dict[str, str]:
        tied = " with tied length scales" if self.tied else ""
        return {"kernel": f"{kernels.FAMILIES[self.family]} kernel{tied}"}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        dim, z = training.dim, training.points[form.space]
        spread = _TIED_SPREAD if self.tied else LOG_LENGTH_SPREAD
        # The distance between two points grows with the root of the dimension.
        mean = LOG_LENGTH_MEAN + 0.5 * math.log(dim)
        prior = ParameterPrior.normal(dim, LOG_LENGTH_BOUNDS, mean, spread, LOG_LENGTH_DEVIATION)
        if training.shortest_lengthscale is not None:
            prior = replace(prior, lower=np.full(dim, math.log(training.shortest_lengthscale)))
            return prior.shifted(deviations(z).log().numpy(force=True))
        if form.space == "principal" and training.principal is not None:
            return _following_slopes(prior, training.principal.sizes)
        if self.tied:
            # The asinh keeps a few very large values from deciding the slopes.
            tamed = torch.asinh(training.y / typical_size(training.y))
            return _following_slopes(prior, slopes(z, tamed))
        return prior

    def scaled(self, theta: Tensor, z: Tensor) -> Tensor:
        """The coordinates in which r is the Euclidean distance."""
        return z / theta.exp()

    def _scaled_distances(self, theta: Tensor, a: Tensor, b: Tensor) -> Tensor:
        left = self.scaled(theta, a)
        right = left if a is b else self.scaled(theta, b)
        return kernels.squared_distance(left, right, kernels.RATES[self.family])

    def covariance(self, theta: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return kernels.correlation(self.family, self._scaled_distances(theta, a, b))

    def blocks(self, theta: Tensor, a: Tensor, b: Tensor, rows: int) -> Iterator[Tensor]:
        scaled = self.scaled(theta, a), self.scaled(theta, b)
        left, right = kernels.distance_factors(*scaled, kernels.RATES[self.family])
        return (kernels.correlation(self.family, block @ right) for block in left.split(rows, -2))

    def variances(self, theta: Tensor, a: Tensor) -> Tensor:
        return a.new_ones(a.shape[:-1])

    def smooth_within(self, theta: Tensor) -> Tensor | None:
        return theta.exp() if self.family == "gaussian" else None

    def random_features(self, theta: Tensor, count: int, like: Tensor) -> Features:
        features = kernels.fourier_features(self.family, count, self.scaled(theta, like))
        return lambda z: features(self.scaled(theta.to(z), z))

    def derivatives(self, theta: Tensor, prepared: Tensor, at: Sensitivities) -> Derivatives:
        # For each parameter j, ∂K/∂θⱼ = slope ∘ (aᵢⱼ − aₖⱼ)(bᵢⱼ − bₖⱼ). Multiplying this out
        # leaves a few matrix products, so that none of these n × n matrices is formed.
        distances = self._scaled_distances(theta, prepared, prepared)
        slope = kernels.correlation_slope(self.family, distances).fill_diagonal_(0)
        weighted, driven = at.weights * slope, slope * at.alpha
        a, b = self.metric_derivatives(theta, prepared)
        both, of_b = a * b, driven @ b
        gradient = weighted.sum(0) @ both - (a * (weighted @ b)).sum(0)
        of_a = of_b if a is b else driven @ a
        return gradient, (both * driven.sum(1, True) - a * of_b - b * of_a + driven @ both).T

    def metric_derivatives(self, theta: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """a and b (n × p) such that −½ ∂r²/∂θⱼ between points i and k is (aᵢⱼ − aₖⱼ)(bᵢⱼ − bₖⱼ)."""
        scaled = self.scaled(theta, z)
        return scaled, scaled

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        if not isinstance(form.kernel, Stationary):
            form = form.with_parts(Stationary())
        related = [part for part in form.parts if isinstance(part, OfFamily)]
        for family in kernels.FAMILIES:
            yield form.with_parts(*(replace(part, family=family) for part in related))
        if training.dim >= (_LEAST_TIED_IF_SHARED if training.shared else _LEAST_TIED_INPUTS):
            assert isinstance(form.kernel, Stationary)
            yield form.with_parts(replace(form.kernel, tied=not form.kernel.tied))

    def effort(self, neighbour: Form) -> Effort:
        if not isinstance(neighbour.kernel, Stationary):
            return Effort.GUESSES
        # Many free length scales take many steps to show what they are worth.
        return Effort.PATIENCE if neighbour.kernel.tied and not self.tied else Effort.NONE

    def borrowed(self, default: Tensor, form: Form, neighbour: Solution) -> Tensor:
        other = neighbour.form.kernel
        if not isinstance(other, Stationary):
            return default
        theirs = neighbour.theta_of(self.slot)[: len(default)]
        rotated = (form.space == "principal") != (neighbour.form.space == "principal")
        if rotated or (self.tied and not other.tied):
            # The single length scales mean something else here, so only their level carries over.
            return default + (theirs - default).mean()
        return theirs

    def guesses(self, mean: Tensor, layout: Layout, training: TrainingData) -> list[Tensor]:
        # The kernel has the first slot, and its length scales come first.
        return short_to_long(mean, slice(training.dim))


def short_to_long(theta: Tensor, log_lengths: slice | Tensor) -> list[Tensor]:
    """Copies of `theta` with the length scales at those places shortened or lengthened.

    The likelihood often has one mode for "g is smooth" and another for "g wiggles".
    """
    starts = [theta.clone() for _ in range(5)]
    for start, shift in zip(starts, (-2.5, -1.75, -1.0, 0.0, 1.0), strict=True):
        start[log_lengths] += shift
    return starts


def _following_slopes(prior: ParameterPrior, steepness: Tensor) -> ParameterPrior:
    """`prior`, with the steeper inputs expected to have the shorter length scales."""
    floor = _LEAST_SLOPE * steepness.square().mean().sqrt() + 1e-300
    sizes = (steepness.abs() + floor).log().numpy(force=True)
    sizes = sizes - sizes.mean()
    covariance = prior.covariance + _SLOPE_POWER_DEVIATION**2 * np.outer(sizes, sizes)
    return replace(prior, mean=prior.mean + _SLOPE_POWER * sizes, covariance=covariance)
