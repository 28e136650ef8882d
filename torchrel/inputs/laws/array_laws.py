"""torchrel's families with arrays as parameters, one entry for each point.

Each function takes the family's keywords, and gives a SciPy family with its arguments. Those are
NaN, or rejected by SciPy, where the parameters are impossible.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from torchrel.inputs.laws.foreign import quietly
from torchrel.inputs.laws.truncated import standard_parents

Array = np.ndarray
Arguments = tuple[Array, ...]
# SciPy's quantile functions of these families hold this far out: a probability of 3e-89.
_DEEPEST = 20.0
# The score of a value on a bound of the support, as for laws with fixed parameters.
_ON_BOUND = 8.0
# On logarithms the Weibull shape's equation is nearly linear, and Newton's method needs about five.
_NEWTON_STEPS = 8


class ArrayLaw:
    """One distribution for each of n points, given by its `family`'s name and its keywords."""

    def __init__(self, family: str, keywords: Mapping[str, Array]) -> None:
        self._family, convert = _FAMILIES[family]
        given = dict(keywords)
        with quietly():
            if "cov" in given:
                given["std"] = given.pop("cov") * np.abs(given["mean"])
            arguments, self._given = convert(**given), given
            self._arguments = np.array(np.broadcast_arrays(*arguments), dtype=float)
            self._lower, self._upper = self._family.support(*self._arguments)
            self.possible = self._lower < self._upper
            self.possible &= np.isfinite(self._arguments[-2:]).all(0)
            if "std" in given:
                self.possible &= (given["std"] > 0) & np.isfinite(given["std"])

    def moments(self) -> tuple[Array, Array]:
        if "std" in self._given:
            return self._given["mean"], self._given["std"]
        return self._family.mean(*self._arguments), self._family.std(*self._arguments)

    def from_normal(self, z: Array) -> Array:
        tail = special.ndtr(-np.minimum(np.abs(z), _DEEPEST))
        isf = _truncated_isf if self._family is stats.truncnorm else self._family.isf
        x = self._by_halves(self._family.ppf, isf, tail, z > 0)
        return x.clip(self._lower, self._upper)

    def to_normal(self, x: Array) -> Array:
        with quietly():
            tail = self._family.cdf(x, *self._arguments)
            upper = tail > 0.5
            tail[upper] = self._family.sf(x[upper], *self._arguments[:, upper])
        on_bound = (x == self._lower) | (x == self._upper)
        depth = np.where(on_bound, _ON_BOUND, np.minimum(-special.ndtri(tail), _DEEPEST))
        inside = np.isfinite(x) & (x >= self._lower) & (x <= self._upper)
        return np.where(inside, np.where(upper, depth, -depth), math.nan)

    def log_density(self, x: Array) -> Array:
        with quietly():
            return self._family.logpdf(x, *self._arguments)

    def _by_halves(self, below: Any, above: Any, values: Array, upper: Array) -> Array:
        result = np.empty_like(values)
        with quietly():
            for function, rows in ((below, ~upper), (above, upper)):
                result[rows] = function(values[rows], *self._arguments[:, rows])
        return result


def _normal(mean: Array, std: Array) -> Arguments:
    return mean, std


def _lognormal(mean: Array, std: Array) -> Arguments:
    log_variance = np.log1p((std / mean) ** 2)
    return np.sqrt(log_variance), 0 * mean, mean * np.exp(-log_variance / 2)


def _gumbel(mean: Array, std: Array) -> Arguments:
    scale = std * math.sqrt(6) / math.pi
    return mean - np.euler_gamma * scale, scale


def _weibull(mean: Array, std: Array) -> Arguments:
    target = np.log1p((std / mean) ** 2)
    t = np.sqrt(6 * target) / math.pi  # One over the shape.
    for _ in range(_NEWTON_STEPS):
        value = special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t)
        slope = 2 * (special.digamma(1 + 2 * t) - special.digamma(1 + t))
        t = t * (target / value) ** (value / (slope * t))
    return 1 / t, 0 * mean, mean / special.gamma(1 + t)


def _gamma(mean: Array, std: Array) -> Arguments:
    return (mean / std) ** 2, 0 * mean, std**2 / mean


def _exponential(mean: Array, std: Array | None = None) -> Arguments:
    return (0 * mean, mean) if std is None else (mean - std, std)


def _uniform(**given: Array) -> Arguments:
    if "mean" in given:
        return given["mean"] - math.sqrt(3) * given["std"], math.sqrt(12) * given["std"]
    return given["lower"], given["upper"] - given["lower"]


def _beta(mean: Array, std: Array, lower: Any = 0.0, upper: Any = 1.0) -> Arguments:
    below, above, width = mean - lower, upper - mean, upper - lower
    total = (below / std) * (above / std) - 1
    return total * below / width, total * above / width, lower, width


def _truncated(mean: Array, std: Array, lower: Any = -math.inf, upper: Any = math.inf) -> Arguments:
    a, b = (lower - mean) / std, (upper - mean) / std
    centre, scale = standard_parents(a, b)
    return (a - centre) / scale, (b - centre) / scale, mean + std * centre, std * scale


def _truncated_isf(q: Array, a: Array, b: Array, loc: Array, scale: Array) -> Array:
    """By symmetry, since SciPy's own loses the far tail."""
    return -stats.truncnorm.ppf(q, -b, -a, -loc, scale)


_FAMILIES: dict[str, tuple[Any, Callable[..., Arguments]]] = {
    "Normal": (stats.norm, _normal),
    "LogNormal": (stats.lognorm, _lognormal),
    "Gumbel": (stats.gumbel_r, _gumbel),
    "Weibull": (stats.weibull_min, _weibull),
    "Gamma": (stats.gamma, _gamma),
    "Exponential": (stats.expon, _exponential),
    "Uniform": (stats.uniform, _uniform),
    "Beta": (stats.beta, _beta),
    "TruncatedNormal": (stats.truncnorm, _truncated),
}
