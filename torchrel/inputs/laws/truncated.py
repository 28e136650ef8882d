"""The truncated normal distribution, given by its moments after truncation.

The *parent* is the normal distribution before truncation. Its mean and standard deviation, called
`centre` and `scale` here, have no closed form and are solved for.
"""

import math
import sys
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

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
# The tolerance of `standard_parents`, whose moments are only accurate to about this.
_MOMENT_TOLERANCE, _MOST_STEPS = 1e-9, 60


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
        parent = _standard_parent((lower - mean) / std, (upper - mean) / std)
        if parent is None:
            raise ValueError(
                f"No truncated normal on [{lower:g}, {upper:g}] has mean {mean:g} and std "
                f"{std:g}: it cannot be as wide as an exponential or uniform variable with that "
                "mean. These are the moments after truncation. Lower the std, widen the bounds, "
                "or use Beta or Gamma."
            )
        self._centre, self._scale = mean + std * parent[0], std * parent[1]
        a, b = (lower - self._centre) / self._scale, (upper - self._centre) / self._scale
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


def _standard_parent(lower: float, upper: float) -> tuple[float, float] | None:
    """The centre and scale of the parent that has mean 0 and std 1 once it is truncated.

    The truncated density is proportional to exp(θ₁y + θ₂y²). Matching its moments is a convex
    problem in θ, which Newton's method solves, with the moments from Gauss–Legendre quadrature.
    The result is None if the solution has θ₂ ≥ 0, since it is then no normal density.
    """
    # A truncated normal is narrower than an exponential or a uniform variable with its bounds.
    if min(-lower, upper) <= 1 or upper - lower <= math.sqrt(12):
        return None
    nodes, weights = special.roots_legendre(300)
    start, end = max(lower, -_SPAN), min(upper, _SPAN)
    y = start + (end - start) * (nodes + 1) / 2
    residuals = np.stack([y, y * y - 1])
    theta = np.array([0.0, -0.5])
    for _ in range(200):
        p = special.softmax(theta @ residuals + np.log(weights))
        gradient = residuals @ p
        if np.abs(gradient).max() < 1e-13:
            break
        step = np.linalg.solve(np.cov(residuals, aweights=p, ddof=0), gradient)
        # A step may at most halve θ₂, which so stays negative. It tends to 0 if no parent exists.
        theta = theta - step * min(1.0, 0.5 * theta[1] / step[1] if step[1] < 0 else 1.0)
        if theta[1] > -1e-9:
            return None
    else:
        return None
    scale = math.sqrt(-0.5 / theta[1])
    centre = float(theta[0]) * scale**2
    return (centre, scale) if max(lower - centre, centre - upper) < _DEEPEST_CUT * scale else None


def standard_parents(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finds the parents of many truncated normals at once, each with mean 0 and std 1.

    The method is that of `_standard_parent`, with `linear` for θ₁ and `square` for θ₂. But the
    moments come from a recurrence, which is much faster than quadrature and loses a few digits.

    Args:
        lower: The n lower bounds.
        upper: The n upper bounds.

    Returns:
        The n centres and the n scales, which are NaN where no parent exists.
    """
    # Each problem is mirrored if need be, so that its nearer bound is the lower one.
    sign = np.where(-lower <= upper, 1.0, -1.0)
    low = -np.minimum(-lower, upper).clip(max=_SPAN)
    high = np.maximum(-lower, upper).clip(max=_SPAN)
    centre, scale = np.full_like(low, math.nan), np.full_like(low, math.nan)
    rows = np.flatnonzero((low < -1) & (high - low > math.sqrt(12)))
    linear, square = np.zeros(len(rows)), np.full(len(rows), -0.5)
    for _ in range(_MOST_STEPS):
        c, s = -0.5 * linear / square, np.sqrt(-0.5 / square)
        m1, m2, m3, m4 = _raw_moments(c, s, low[rows], high[rows])
        settled = np.maximum(np.abs(m1), np.abs(m2 - 1)) < _MOMENT_TOLERANCE
        centre[rows[settled]], scale[rows[settled]] = c[settled], s[settled]
        # The Hessian is the covariance matrix of y and y², and is inverted by Cramer's rule.
        v11, v12, v22 = m2 - m1 * m1, m3 - m1 * m2, m4 - m2 * m2
        steps = np.array([v22 * m1 - v12 * (m2 - 1), v11 * (m2 - 1) - v12 * m1])
        steps /= v11 * v22 - v12 * v12
        steps /= np.maximum(1.0, 2 * steps[1] / square)
        going = ~settled & (s < _DEEPEST_CUT)
        rows, linear, square = rows[going], (linear - steps[0])[going], (square - steps[1])[going]
        if not len(rows):
            break
    return sign * centre, scale


def _raw_moments(c: np.ndarray, s: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Any]:
    """E[y] to E[y⁴] of a normal variable with centre c and scale s, truncated to [low, high]."""
    a, b = (low - c) / s, (high - c) / s
    beyond_a, beyond_b = special.log_ndtr(-a), special.log_ndtr(-b)
    log_mass = beyond_a + np.log(-np.expm1(beyond_b - beyond_a)) + math.log(2 * math.pi) / 2
    at_low, at_high = (s * np.exp(-t * t / 2 - log_mass) for t in (a, b))
    moments: list[Any] = [0.0, 1.0]
    for k in range(4):
        edges = low**k * at_low - high**k * at_high
        moments.append(c * moments[-1] + k * s * s * moments[-2] + edges)
    return moments[2:]
