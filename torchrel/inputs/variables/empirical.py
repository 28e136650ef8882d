"""A smooth distribution from measured values.

The quantile function is built over the logit w = log(F / (1 − F)), in which an exponential tail is
a straight line. The sorted values are placed at the expected order statistics of w, joined by
lines, extrapolated at both ends, and smoothed with a Gaussian kernel.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, special, stats
from scipy.interpolate import PchipInterpolator

from torchrel._base import finite, is_real
from torchrel.inputs.laws.law import NumpyLaw
from torchrel.inputs.variables.declared import Scalar, read_measured

_LEAST_VALUES, _LEAST_DISTINCT = 5, 3
# At most this share of the values may equal the smallest or the largest one. Smoothing would move
# half of them beyond it, so that the zeros of a snow load would become negative loads.
_MOST_AT_AN_END = 0.2
# The kernel's standard deviation in w is `_BANDWIDTH` / ∛n for n values, the optimal rate for
# estimating a CDF. It is kept wide enough for the table in `PhysicalFeatures` to resolve.
_BANDWIDTH, _LEAST_BANDWIDTH = 1.3, 0.1
# The grid has this many nodes per bandwidth, and the kernel is cut off after this many bandwidths.
_NODES_PER_BANDWIDTH, _KERNEL_REACH = 16, 8
# The quantile function is inverted by bisection within one cell of the grid, down to rounding.
_BISECTIONS = 48


@dataclass(frozen=True)
class _Tail:
    """The extrapolation beyond the value `start`, as a function of the distance d in w from there.

    Without a bound, x changes by `rate` per unit of d, which is an exponential tail. With a finite
    `bound`, the logarithm of the gap to it does, so the probability is a power of that gap.
    """

    start: float
    rate: float
    bound: float

    def value(self, d: np.ndarray) -> np.ndarray:
        if math.isfinite(self.bound):
            return self.bound + (self.start - self.bound) * np.exp(self.rate * d)
        return self.start + self.rate * d

    def distance(self, x: np.ndarray) -> np.ndarray:
        if math.isfinite(self.bound):
            return np.log(np.abs((x - self.bound) / (self.start - self.bound))) / self.rate
        return (x - self.start) / self.rate

    def slope(self, x: np.ndarray) -> np.ndarray:
        """|dx/dw|."""
        return np.abs(self.rate * (x - self.bound if math.isfinite(self.bound) else 1.0))


def _fit_tail(x: np.ndarray, w: np.ndarray, counts: np.ndarray, bound: float) -> _Tail:
    """Fits a tail to the mean excess of the outer √n values over the next one.

    `x` holds the distinct values from the outermost inward, with their logits `w` and `counts`.
    """
    outer = max(2.0, math.sqrt(counts.sum()))
    k = min(int(np.searchsorted(counts.cumsum(), outer)) + 1, len(x) - 1)
    y = np.log(np.abs(bound - x[: k + 1])) if math.isfinite(bound) else x
    rate = (counts[:k] @ (y[:k] - y[k])) / (counts[:k] @ np.abs(w[:k] - w[k]))
    return _Tail(float(x[0]), float(rate), bound)


class EmpiricalLaw(NumpyLaw):
    """The smoothed distribution of sorted `values` between the bounds `lower` and `upper`.

    Attributes:
        count: The number of values.
        smallest: The smallest of them. Below it, the law is an extrapolation.
        largest: The largest of them, above which the same holds.
    """

    def __init__(self, values: np.ndarray, lower: float, upper: float) -> None:
        self.lower, self.upper, n = lower, upper, len(values)
        x, first, counts = np.unique(values, return_index=True, return_counts=True)
        self.count, self.smallest, self.largest = n, float(x[0]), float(x[-1])
        # Equal values, as from a rounded reading, share their middle rank.
        rank = first + (counts + 1) / 2
        w = special.digamma(rank) - special.digamma(n + 1 - rank)
        low, high = _fit_tail(x, w, counts, lower), _fit_tail(x[::-1], w[::-1], counts[::-1], upper)
        bandwidth = max(_BANDWIDTH / n ** (1 / 3), _LEAST_BANDWIDTH)
        reach = _KERNEL_REACH * bandwidth
        grid = np.arange(w[0] - 2 * reach, w[-1] + 2 * reach, bandwidth / _NODES_PER_BANDWIDTH)
        rough = np.interp(grid, w, x)
        rough[grid < w[0]] = low.value(w[0] - grid[grid < w[0]])
        rough[grid > w[-1]] = high.value(grid[grid > w[-1]] - w[-1])
        smooth = ndimage.gaussian_filter1d(rough, _NODES_PER_BANDWIDTH, truncate=_KERNEL_REACH)
        # The filter is wrong near the ends of the grid, and values near a bound may round to it.
        kept = (grid > w[0] - reach) & (grid < w[-1] + reach) & (smooth > lower) & (smooth < upper)
        self._x, rising = np.unique(smooth[kept], return_index=True)
        self._w = grid[kept][rising]
        self._curve = PchipInterpolator(self._w, self._x)
        self._low, self._high = replace(low, start=self._x[0]), replace(high, start=self._x[-1])

    def value(self, z: np.ndarray) -> np.ndarray:
        w = special.log_ndtr(z) - special.log_ndtr(-z)
        below, above = self._w[0] - w, w - self._w[-1]
        tails = self._low.value(below), self._high.value(above)
        return np.select([below > 0, above > 0], tails, self._curve(w))

    def score(self, x: np.ndarray) -> np.ndarray:
        w = self._logits(x)
        return -np.sign(w) * special.ndtri_exp(special.log_expit(-np.abs(w)))

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        w, tails = self._logits(x), (self._low.slope(x), self._high.slope(x))
        slope = np.select([x < self._x[0], x > self._x[-1]], tails, self._curve(w, 1))
        return np.where(np.isfinite(w), stats.logistic.logpdf(w) - np.log(slope), -math.inf)

    def _logits(self, x: np.ndarray) -> np.ndarray:
        """The w at which the quantile function has each value."""
        cell = (np.searchsorted(self._x, x) - 1).clip(0, len(self._x) - 2)
        c3, c2, c1, c0 = self._curve.c[:, cell]
        t, step = np.zeros_like(x), np.diff(self._w)[cell]
        for _ in range(_BISECTIONS):
            trial = t + (step := step / 2)
            t = np.where(c0 + trial * (c1 + trial * (c2 + trial * c3)) <= x, trial, t)
        tails = self._w[0] - self._low.distance(x), self._w[-1] + self._high.distance(x)
        return np.select([x < self._x[0], x > self._x[-1]], tails, self._w[cell] + t)


class Empirical(Scalar):
    """A smooth distribution that follows measured values.

    Beyond the data each tail is exponential, fitted to the mean excess of the outer √n values.
    Towards a bound, the probability falls as a power of the distance to that bound instead.

    Args:
        values: The measurements, at least five.
        lower: A bound below all values. By default it is 0 if all values are positive, and
            otherwise there is none. Give `-math.inf` to have none in any case.
        upper: A bound above all values. By default there is none.
    """

    values: np.ndarray
    lower: float
    upper: float

    def __init__(
        self, values: Any, *, lower: float | None = None, upper: float | None = None
    ) -> None:
        data = _read_values(values)
        lower = (0.0 if data[0] > 0 else -math.inf) if lower is None else _bound(lower, "lower")
        upper = math.inf if upper is None else _bound(upper, "upper")
        if not (lower < data[0] and data[-1] < upper):
            raise ValueError(
                f"The values of an Empirical, {data[0]:g} to {data[-1]:g}, must lie strictly "
                f"between lower={lower:g} and upper={upper:g}. Move the bound a little outward."
            )
        law = EmpiricalLaw(data, lower, upper)
        mean, std = law.moments()
        self._set(_law=law, values=data, lower=lower, upper=upper, mean=mean, std=std)

    def __repr__(self) -> str:
        return f"Empirical({len(self.values)} values, {self.values[0]:g} to {self.values[-1]:g})"


def _bound(value: Any, keyword: str) -> float:
    if is_real(value) and math.isinf(value):
        return float(value)
    return finite(value, f"The {keyword} bound of an Empirical")


def _read_values(values: Any) -> np.ndarray:
    """Checks the measured values, and sorts them."""
    data = read_measured(values, "an Empirical")
    if len(data) < _LEAST_VALUES or len(np.unique(data)) < _LEAST_DISTINCT:
        raise ValueError(
            f"An Empirical needs at least {_LEAST_VALUES} values, of which {_LEAST_DISTINCT} "
            "differ. With fewer, choose a family such as LogNormal, or use Discrete."
        )
    for end in (data.min(), data.max()):
        if (count := int((data == end).sum())) > max(_LEAST_VALUES, _MOST_AT_AN_END * len(data)):
            raise ValueError(
                f"{count} of the {len(data)} values of an Empirical are {end:g}, which no smooth "
                "distribution can follow. Use Discrete, or a Discrete switch for that value with "
                "an Empirical of the others."
            )
    return data
