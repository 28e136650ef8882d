"""torchrel's nine families with parameters that differ from point to point.

Conditional inputs need these. SciPy's families take arrays as parameters, so each family is
computed by its SciPy counterpart.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from torchrel._base.arrays import quietly
from torchrel.inputs.laws.law import Z_ON_BOUND
from torchrel.inputs.laws.truncated import standard_parents

Array = np.ndarray
# SciPy's quantile functions of these families are accurate up to this normal score, at which the
# tail probability is 3e-89.
_LARGEST_SCORE = 20.0
# The equation for the Weibull shape is nearly linear in logarithms, and needs about five steps.
_NEWTON_STEPS = 8


class ArrayLaw:
    """One distribution of a family for each of n points. The methods map n values to n values.

    They are those of a `Law`, for NumPy arrays.

    Args:
        family: The name of torchrel's class, such as "LogNormal".
        keywords: The keywords of that class, with n values each.

    Attributes:
        valid: For each point, whether the family has a distribution with those parameters.
    """

    @quietly()
    def __init__(self, family: str, keywords: Mapping[str, Array]) -> None:
        self._given = given = dict(keywords)
        if "cov" in given:
            given["std"] = given.pop("cov") * np.abs(given["mean"])
        self._family, *arguments = _in_scipy(family, given)
        self._arguments = np.array(np.broadcast_arrays(*arguments), dtype=float)
        # SciPy marks invalid parameters by a support of NaN.
        self._lower, self._upper = self._family.support(*self._arguments)
        self.valid = (self._lower < self._upper) & np.isfinite(self._arguments[-2:]).all(0)
        if "std" in given:
            self.valid &= (given["std"] > 0) & np.isfinite(given["std"])

    def moments(self) -> tuple[Array, Array]:
        if "std" in self._given:
            return self._given["mean"], self._given["std"]
        return self._family.mean(*self._arguments), self._family.std(*self._arguments)

    @quietly()
    def from_normal(self, z: Array) -> Array:
        tail, upper = special.ndtr(-np.minimum(np.abs(z), _LARGEST_SCORE)), z > 0
        isf = _truncated_isf if self._family is stats.truncnorm else self._family.isf
        x = np.empty_like(z)
        for quantile, rows in ((self._family.ppf, ~upper), (isf, upper)):
            x[rows] = quantile(tail[rows], *self._arguments[:, rows])
        return x.clip(self._lower, self._upper)

    @quietly()
    def to_normal(self, x: Array) -> Array:
        tail = self._family.cdf(x, *self._arguments)
        upper = tail > 0.5
        tail[upper] = self._family.sf(x[upper], *self._arguments[:, upper])
        on_bound = (x == self._lower) | (x == self._upper)
        size = np.where(on_bound, Z_ON_BOUND, np.minimum(-special.ndtri(tail), _LARGEST_SCORE))
        inside = np.isfinite(x) & (x >= self._lower) & (x <= self._upper)
        return np.where(inside, np.where(upper, size, -size), math.nan)

    @quietly()
    def log_density(self, x: Array) -> Array:
        return self._family.logpdf(x, *self._arguments)


def _in_scipy(family: str, given: Mapping[str, Array]) -> tuple[Any, ...]:
    """SciPy's counterpart of a family, followed by its shapes, `loc` and `scale`.

    Where the given parameters are invalid, those come out as NaN or as values that SciPy rejects.
    """
    if "mean" not in given:
        return stats.uniform, given["lower"], given["upper"] - given["lower"]
    # Only an Exponential can lack a std. It then starts at 0, so its std equals its mean.
    mean, std = given["mean"], given.get("std", given["mean"])
    match family:
        case "LogNormal":
            log_variance = np.log1p((std / mean) ** 2)
            return stats.lognorm, np.sqrt(log_variance), 0, mean * np.exp(-log_variance / 2)
        case "Gumbel":
            scale = std * math.sqrt(6) / math.pi
            return stats.gumbel_r, mean - np.euler_gamma * scale, scale
        case "Weibull":
            t = _inverse_weibull_shape(std / mean)
            return stats.weibull_min, 1 / t, 0, mean / special.gamma(1 + t)
        case "Gamma":
            return stats.gamma, (mean / std) ** 2, 0, std**2 / mean
        case "Exponential":
            return stats.expon, mean - std, std
        case "Uniform":
            return stats.uniform, mean - math.sqrt(3) * std, math.sqrt(12) * std
        case "Beta":
            lower, upper = given.get("lower", 0.0), given.get("upper", 1.0)
            return stats.beta, *beta_shapes(mean, std, lower, upper), lower, upper - lower
        case "TruncatedNormal":
            a = (given.get("lower", -math.inf) - mean) / std
            b = (given.get("upper", math.inf) - mean) / std
            centre, scale = standard_parents(a, b)
            cuts = (a - centre) / scale, (b - centre) / scale
            return stats.truncnorm, *cuts, mean + std * centre, std * scale
    return stats.norm, mean, std


def beta_shapes(mean: Any, std: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """Returns the two shapes of the beta distribution with these moments and bounds.

    The arguments are numbers or arrays. The shapes are not positive if `std` is too large.
    """
    below, above, width = mean - lower, upper - mean, upper - lower
    total = (below / std) * (above / std) - 1
    return total * below / width, total * above / width


def _inverse_weibull_shape(cov: Array) -> Array:
    """Solves 1 + cov² = Γ(1 + 2t) / Γ(1 + t)² for t = 1 / shape, by Newton's method in log t."""
    target = np.log1p(cov**2)
    t = np.sqrt(6 * target) / math.pi  # This is exact in the limit of a small cov.
    for _ in range(_NEWTON_STEPS):
        value = special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t)
        slope = 2 * (special.digamma(1 + 2 * t) - special.digamma(1 + t))
        t = t * (target / value) ** (value / (slope * t))
    return t


def _truncated_isf(q: Array, a: Array, b: Array, loc: Array, scale: Array) -> Array:
    """The upper quantiles of a truncated normal, by symmetry. SciPy's `isf` loses the far tail."""
    return -stats.truncnorm.ppf(q, -b, -a, -loc, scale)
