"""The truncated normal distribution, given by its moments after truncation.

The *parent* is the normal distribution before truncation. Its mean and standard deviation, called
`centre` and `scale` here, have no closed form and are solved for.
"""

import functools
import math
import sys
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel._base.arrays import quietly
from torchrel.inputs.laws.law import Law, normal_cdf, normal_log_density, normal_score

# The support may begin at most this many of the parent's standard deviations from its centre.
# Further out, the probabilities within it would underflow in float64.
_DEEPEST_CUT = 30.0
# Integrals end this many standard deviations from the mean. Even an exponential tail, the heaviest
# that a truncated normal can have, holds nothing beyond.
_SPAN = 50.0
# Within this many of the parent's standard deviations of a bound, the difference of two values of Φ
# loses its digits, and a Taylor series of fourth order is more accurate.
_SERIES_RANGE = 1e-3
# For each way to compute a parent's moments: their accuracy, and the largest scale at which that
# holds or the parent can still be told from an exponential or uniform density.
_QUADRATURE_LIMITS, _RECURRENCE_LIMITS = (1e-13, 2e4), (1e-9, 30.0)
_MOST_STEPS = 60
_legendre = functools.cache(special.roots_legendre)
Array = np.ndarray


class TruncatedNormalLaw(Law):
    """A normal distribution that is truncated to [lower, upper].

    Args:
        mean: The mean after truncation.
        std: The standard deviation after truncation.
        lower: The lower bound, or −∞.
        upper: The upper bound, or ∞.
    """

    def __init__(self, mean: float, std: float, lower: float, upper: float) -> None:
        self._moments, self.lower, self.upper = (mean, std), lower, upper
        low, high = (np.array([[lower], [upper]]) - mean) / std
        centre, scale = (each.item() for each in standard_parents(low, high, precise=True))
        self._centre, self._scale = mean + std * centre, std * scale
        a, b = (lower - self._centre) / self._scale, (upper - self._centre) / self._scale
        if not max(a, -b) < _DEEPEST_CUT:  # This also holds for NaN, where there is no parent.
            raise ValueError(
                f"No truncated normal on [{lower:g}, {upper:g}] has mean {mean:g} and std "
                f"{std:g}: it cannot be as wide as an exponential or uniform variable with that "
                "mean. These are the moments after truncation. Lower the std, widen the bounds, "
                "or use Beta or Gamma."
            )
        mass = special.ndtr(-a) - special.ndtr(-b) if a > 0 else special.ndtr(b) - special.ndtr(a)
        self._mass = float(mass)
        # The upper half is the lower half of the mirrored variable.
        self._lower_half = _Half(lower, self._centre, self._scale, self._mass)
        self._upper_half = _Half(-upper, -self._centre, self._scale, self._mass)

    def moments(self) -> tuple[float, float]:
        return self._moments

    def _from_normal(self, z: Tensor) -> Tensor:
        tail = normal_cdf(torch.where(z > 0, -z, z))
        return torch.where(z > 0, -self._upper_half.quantile(tail), self._lower_half.quantile(tail))

    def _to_normal(self, x: Tensor) -> Tensor:
        return normal_score(self._lower_half.cdf(x), self._upper_half.cdf(-x))

    def _log_density(self, x: Tensor) -> Tensor:
        t = (x - self._centre) / self._scale
        return normal_log_density(t) - math.log(self._scale) - math.log(self._mass)


class _Half:
    """The CDF and quantiles of a truncated normal, accurate from its lower bound to its median.

    `mass` is the parent's probability within the support. In the Taylor series, a is the bound and
    d the distance from it, both in the parent's standard units, and e is the probability divided
    by the density at the bound.
    """

    def __init__(self, bound: float, centre: float, scale: float, mass: float) -> None:
        self._bound, self._centre, self._scale, self._mass = bound, centre, scale, mass
        self._cut = a = (bound - centre) / scale
        # The parent's probabilities are taken from the tail in which the bound lies.
        self._sign = -1.0 if a > 0 else 1.0
        self._outside = float(special.ndtr(-abs(a)))
        self._edge_density = math.exp(-a * a / 2) / math.sqrt(2 * math.pi) / mass

    def quantile(self, p: Tensor) -> Tensor:
        parent_tail = (self._outside + self._sign * self._mass * p).clamp(min=sys.float_info.min)
        x = self._centre + self._sign * self._scale * torch.special.ndtri(parent_tail)
        if self._edge_density == 0:
            return x
        a, e = self._cut, p / self._edge_density
        d = e * (1 + e * (a / 2 + e * ((2 * a * a + 1) / 6 + e * (a * (6 * a * a + 7) / 24))))
        return torch.where(e < _SERIES_RANGE / (1 + abs(a)), self._bound + self._scale * d, x)

    def cdf(self, x: Tensor) -> Tensor:
        parent_tail = normal_cdf(self._sign * (x - self._centre) / self._scale)
        p = self._sign * (parent_tail - self._outside) / self._mass
        if self._edge_density == 0:
            return p
        a, d = self._cut, (x - self._bound) / self._scale
        e = d * (1 - d * (a / 2 - d * ((a * a - 1) / 6 - d * (a * (a * a - 3) / 24))))
        return torch.where(d < _SERIES_RANGE / (1 + abs(a)), self._edge_density * e, p)


@quietly()
def standard_parents(lower: Array, upper: Array, precise: bool = False) -> tuple[Array, Array]:
    """Finds the parents of truncated normals that have mean 0 and std 1 after truncation.

    The truncated density is proportional to exp(θ₁y + θ₂y²). Matching its moments is a convex
    problem in θ, which Newton's method solves. A parent exists if the solution has θ₂ < 0.

    Args:
        lower: The n lower bounds.
        upper: The n upper bounds.
        precise: Whether to compute the moments by quadrature. Otherwise they come from a
            recurrence, which is much faster, but loses digits as the parent gets wider.

    Returns:
        The n centres and the n scales, which are NaN where no parent was found.
    """
    moments = _moments_by_quadrature if precise else _moments_by_recurrence
    tolerance, widest = _QUADRATURE_LIMITS if precise else _RECURRENCE_LIMITS
    # Each problem is mirrored if need be, so that its nearer bound is the lower one.
    sign = np.where(-lower <= upper, 1.0, -1.0)
    low = -np.minimum(-lower, upper).clip(max=_SPAN)
    high = np.maximum(-lower, upper).clip(max=_SPAN)
    centre, scale = np.full_like(low, math.nan), np.full_like(low, math.nan)
    # A truncated normal is narrower than an exponential or a uniform variable with its bounds.
    rows = np.flatnonzero((low < -1) & (high - low > math.sqrt(12)))
    theta1, theta2 = np.zeros(len(rows)), np.full(len(rows), -0.5)
    for _ in range(_MOST_STEPS):
        c, s = -0.5 * theta1 / theta2, np.sqrt(-0.5 / theta2)
        m1, m2, m3, m4 = moments(c, s, low[rows], high[rows])
        solved = np.maximum(np.abs(m1), np.abs(m2 - 1)) < tolerance
        centre[rows[solved]], scale[rows[solved]] = c[solved], s[solved]
        # The Hessian is the covariance matrix of y and y², and is inverted by Cramer's rule.
        v11, v12, v22 = m2 - m1 * m1, m3 - m1 * m2, m4 - m2 * m2
        steps = np.array([v22 * m1 - v12 * (m2 - 1), v11 * (m2 - 1) - v12 * m1])
        steps /= v11 * v22 - v12 * v12
        # A step may at most halve θ₂, which so stays negative. It tends to 0 if no parent exists.
        steps /= np.maximum(1.0, 2 * steps[1] / theta2)
        going = ~solved & (s < widest)
        rows, theta1, theta2 = rows[going], (theta1 - steps[0])[going], (theta2 - steps[1])[going]
        if not len(rows):
            break
    return sign * centre, scale


def _moments_by_quadrature(c: Array, s: Array, low: Array, high: Array) -> list[Any]:
    """E[y] to E[y⁴] of a normal variable with centre c and scale s, truncated to [low, high]."""
    nodes, weights = _legendre(300)
    y = low + (high - low) * (nodes[:, None] + 1) / 2
    p = special.softmax(y * (c - y / 2) / s**2 + np.log(weights[:, None]), axis=0)
    return [(p * y**k).sum(0) for k in range(1, 5)]


def _moments_by_recurrence(c: Array, s: Array, low: Array, high: Array) -> list[Any]:
    """The same moments, each from the two before it by integration by parts."""
    a, b = (low - c) / s, (high - c) / s
    beyond_a, beyond_b = special.log_ndtr(-a), special.log_ndtr(-b)
    log_mass = beyond_a + np.log(-np.expm1(beyond_b - beyond_a)) + math.log(2 * math.pi) / 2
    at_low, at_high = (s * np.exp(-t * t / 2 - log_mass) for t in (a, b))
    moments: list[Any] = [0.0, 1.0]
    for k in range(4):
        edges = low**k * at_low - high**k * at_high
        moments.append(c * moments[-1] + k * s * s * moments[-2] + edges)
    return moments[2:]
