"""A smooth distribution from measured values.

The sorted values are placed at the expected order statistics of w = logit F, joined, continued
beyond the data and smoothed. A straight line in w is an exponential tail.
"""

import math
from typing import Any

import numpy as np
from scipy import ndimage, special, stats
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from torchrel._base.checks import finite, float_array, is_real
from torchrel.inputs.laws.foreign import through_numpy
from torchrel.inputs.laws.law import Law
from torchrel.inputs.variables.declared import Scalar

_LEAST_VALUES, _LEAST_DISTINCT = 5, 3
# Half of the values at either end would be spread beyond it, as for the zeros of a snow load.
_MOST_AT_AN_END = 0.2
# The smoothing kernel's deviation in w is this over the cube root of the number of values, the
# rate that is best for a distribution function. The least is what the surrogate's table resolves.
_BANDWIDTH, _LEAST_BANDWIDTH = 1.3, 0.1
_NODES_PER_BANDWIDTH, _KERNEL_REACH = 16, 8
# Each halves the bracket of an inverse, which starts as one cell of the table.
_BISECTIONS = 48


class _Tail:
    """Distance d in w beyond `start` to x: exponential, or a power of the gap to a finite bound."""

    def __init__(self, start: float, rate: float, bound: float) -> None:
        self._start, self._rate, self._bound = start, rate, bound
        self._bounded = math.isfinite(bound)

    @classmethod
    def fit(cls, x: np.ndarray, w: np.ndarray, counts: np.ndarray, bound: float) -> "_Tail":
        """From the mean excess of the outer √n values, which come first, over the next one."""
        outer = max(2.0, math.sqrt(counts.sum()))
        k = min(int(np.searchsorted(counts.cumsum(), outer)) + 1, len(x) - 1)
        y = np.log(np.abs(bound - x[: k + 1])) if math.isfinite(bound) else x
        rate = (counts[:k] @ (y[:k] - y[k])) / (counts[:k] @ np.abs(w[:k] - w[k]))
        return cls(float(x[0]), float(rate), bound)

    def moved_to(self, start: float) -> "_Tail":
        return _Tail(start, self._rate, self._bound)

    def value(self, d: np.ndarray) -> np.ndarray:
        if self._bounded:
            return self._bound + (self._start - self._bound) * np.exp(self._rate * d)
        return self._start + self._rate * d

    def distance(self, x: np.ndarray) -> np.ndarray:
        if self._bounded:
            return np.log(np.abs((x - self._bound) / (self._start - self._bound))) / self._rate
        return (x - self._start) / self._rate

    def slope(self, x: np.ndarray) -> np.ndarray:
        return np.abs(self._rate * (x - self._bound if self._bounded else np.ones_like(x)))


class EmpiricalLaw(Law):
    """The law of sorted values: `count` of them, from `smallest` to `largest`."""

    def __init__(self, values: np.ndarray, lower: float, upper: float) -> None:
        self.lower, self.upper, n = lower, upper, len(values)
        x, first, counts = np.unique(values, return_index=True, return_counts=True)
        self.count, self.smallest, self.largest = n, float(x[0]), float(x[-1])
        # Equal values, as from a rounded reading, share their middle rank.
        rank = first + (counts + 1) / 2
        w = special.digamma(rank) - special.digamma(n + 1 - rank)
        low = _Tail.fit(x, w, counts, lower)
        high = _Tail.fit(x[::-1], w[::-1], counts[::-1], upper)
        bandwidth = max(_BANDWIDTH / n ** (1 / 3), _LEAST_BANDWIDTH)
        reach = _KERNEL_REACH * bandwidth
        grid = np.arange(w[0] - 2 * reach, w[-1] + 2 * reach, bandwidth / _NODES_PER_BANDWIDTH)
        rough = np.interp(grid, w, x)
        rough[grid < w[0]] = low.value(w[0] - grid[grid < w[0]])
        rough[grid > w[-1]] = high.value(grid[grid > w[-1]] - w[-1])
        smooth = ndimage.gaussian_filter1d(rough, _NODES_PER_BANDWIDTH, truncate=_KERNEL_REACH)
        # The filter's own ends are spoilt, and next to a bound float64 runs out of values.
        kept = (grid > w[0] - reach) & (grid < w[-1] + reach) & (smooth > lower) & (smooth < upper)
        self._x, rising = np.unique(smooth[kept], return_index=True)
        self._w = grid[kept][rising]
        self._curve = PchipInterpolator(self._w, self._x)
        self._low, self._high = low.moved_to(self._x[0]), high.moved_to(self._x[-1])

    def moments(self) -> tuple[float, float]:
        z = np.linspace(-10.0, 10.0, 4001)
        x, weights = self.quantiles(z), special.softmax(-z * z / 2)
        mean = float(weights @ x)
        return mean, math.sqrt(weights @ (x - mean) ** 2)

    def _from_normal(self, z: Tensor) -> Tensor:
        return through_numpy(self._values, z)

    def _to_normal(self, x: Tensor) -> Tensor:
        return through_numpy(self._scores, x)

    def _log_density(self, x: Tensor) -> Tensor:
        return through_numpy(self._log_pdf, x)

    def _values(self, z: np.ndarray) -> np.ndarray:
        w = special.log_ndtr(z) - special.log_ndtr(-z)
        below, above = self._w[0] - w, w - self._w[-1]
        tails = self._low.value(below), self._high.value(above)
        return np.select([below > 0, above > 0], tails, self._curve(w))

    def _logits(self, x: np.ndarray) -> np.ndarray:
        cell = (np.searchsorted(self._x, x) - 1).clip(0, len(self._x) - 2)
        c3, c2, c1, c0 = self._curve.c[:, cell]
        t, step = np.zeros_like(x), np.diff(self._w)[cell]
        for _ in range(_BISECTIONS):
            trial = t + (step := step / 2)
            t = np.where(c0 + trial * (c1 + trial * (c2 + trial * c3)) <= x, trial, t)
        tails = self._w[0] - self._low.distance(x), self._w[-1] + self._high.distance(x)
        return np.select([x < self._x[0], x > self._x[-1]], tails, self._w[cell] + t)

    def _scores(self, x: np.ndarray) -> np.ndarray:
        w = self._logits(x)
        return -np.sign(w) * special.ndtri_exp(special.log_expit(-np.abs(w)))

    def _log_pdf(self, x: np.ndarray) -> np.ndarray:
        w, tails = self._logits(x), (self._low.slope(x), self._high.slope(x))
        slope = np.select([x < self._x[0], x > self._x[-1]], tails, self._curve(w, 1))
        return np.where(np.isfinite(w), stats.logistic.logpdf(w) - np.log(slope), -math.inf)


class Empirical(Scalar):
    """A smooth distribution that follows measured values.

    Beyond the data each tail is exponential, with the mean excess of the outer √n values. Towards
    a bound it is a power of the distance to that bound instead.

    Args:
        values: The measurements, at least five.
        lower: A bound below all values. None is 0 if all values are positive, and otherwise no
            bound, which `-math.inf` asks for outright.
        upper: A bound above all values. None is no bound.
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
        data.flags.writeable = False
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
    data = np.atleast_1d(float_array(values, "The values of an Empirical").squeeze())
    if data.ndim != 1:
        raise ValueError(f"An Empirical takes one column of values, not the shape {data.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(data))):
        raise ValueError(
            f"{len(bad)} of the values of an Empirical are blank or not finite, the first at "
            f"position {bad[0]}. Leave them out, as with column.dropna()."
        )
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
    return np.sort(data) + 0.0
