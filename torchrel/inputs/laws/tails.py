"""Accurate tails for distributions whose own functions lose them.

Many compute an upper tail as 1 - F, or a quantile from 1 - p, which leaves one digit at 8
deviations. Each tail is therefore tested by a round trip, and replaced by a table if it fails.
Throughout, `side` is -1 for the lower tail and 1 for the upper, and `depth` is side · z.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from torchrel.inputs.laws.law import Z_MAX

START = 3.0
_NEAR_DEPTHS = np.arange(START, 9.1, 0.5)
_FAR_DEPTHS = np.arange(9.5, Z_MAX + 0.1, 1.0)
# exp(±t) reaches the ends of float64 about here.
_LAST_T = 670.0


class Source(Protocol):
    """A distribution's own functions."""

    lower: float
    upper: float
    has_density: bool
    trust_round_trip: bool

    def quantile(self, depth: np.ndarray, side: int) -> np.ndarray: ...

    def depth(self, x: np.ndarray, side: int) -> np.ndarray: ...

    def log_pdf(self, x: np.ndarray) -> np.ndarray: ...


def best_tail(source: Source, side: int, slow: bool) -> "OwnTail | TableTail":
    """The tail from `START` outward: the source's own if it is sound and fast, else a table."""
    depths = _NEAR_DEPTHS[:2] if slow else _NEAR_DEPTHS
    x = _attempt(source.quantile, depths, side)
    trusted = source.trust_round_trip and not slow
    if trusted and _round_trips(source, side, depths, x, tolerance=1e-8).all():
        far = _attempt(source.quantile, _FAR_DEPTHS, side)
        sound = _round_trips(source, side, _FAR_DEPTHS, far, tolerance=1e-2)
        depths, x = np.append(depths, _FAR_DEPTHS), np.append(x, np.where(sound, far, math.nan))
    elif side * (x[1] - x[0]) > 0:
        axis = _Axis(x[0], x[1], source.lower if side < 0 else source.upper)
        table = _from_density(source, axis) or _from_quantiles(source, side, axis)
        if table is not None:
            return table
    usable = np.logical_and.accumulate(np.isfinite(x) & (side * np.diff(x, prepend=x[0]) >= 0))
    usable[0] = True
    return OwnTail(source, side, depths[usable], x[usable])


class OwnTail:
    """The source's functions, as far out as they were seen to work."""

    def __init__(self, source: Source, side: int, depths: np.ndarray, x: np.ndarray) -> None:
        self._source, self._side, self._depths, self._x = source, side, depths, x

    def quantile(self, depth: np.ndarray) -> np.ndarray:
        x = _attempt(self._source.quantile, np.minimum(depth, self._depths[-1]), self._side)
        return np.where(np.isfinite(x), x, np.interp(depth, self._depths, self._x))

    def depth(self, x: np.ndarray) -> np.ndarray:
        depth = _attempt(self._source.depth, x, self._side)
        rough = np.interp(self._side * x, self._side * self._x, self._depths)
        return np.where(depth >= START - 1, depth, rough)


class _Axis:
    """A coordinate t ≥ 0 along a tail, in which light, heavy and bounded tails are all smooth."""

    def __init__(self, start: float, further: float, bound: float) -> None:
        self._start, self._bound, self._bounded = start, bound, math.isfinite(bound)
        self._unit = bound - start if self._bounded else further - start
        # The tail's own length in t, which is small if the bound is many deviations away.
        self.scale = min(0.5, (further - start) / self._unit)

    def x(self, t: np.ndarray) -> np.ndarray:
        if self._bounded:
            return self._bound - self._unit * np.exp(-t)
        return self._start + self._unit * np.expm1(t)

    def t(self, x: np.ndarray) -> np.ndarray:
        if self._bounded:
            return -np.log((self._bound - x) / self._unit)
        return np.log1p((x - self._start) / self._unit)

    def log_stretch(self, t: np.ndarray) -> np.ndarray:
        """log |dx/dt|."""
        return math.log(abs(self._unit)) + (-t if self._bounded else t)


class TableTail:
    """Rising cubic interpolation of t against depth and back, constant past the last node."""

    def __init__(self, axis: _Axis, t: np.ndarray, depths: np.ndarray, slopes: np.ndarray) -> None:
        self._axis = axis
        self._depth, self._t = (
            rising_cubic(t, depths, slopes),
            rising_cubic(depths, t, 1 / slopes),
        )

    def quantile(self, depth: np.ndarray) -> np.ndarray:
        return self._axis.x(self._t(np.minimum(depth, self._t.x[-1])))

    def depth(self, x: np.ndarray) -> np.ndarray:
        return self._depth(self._axis.t(x).clip(0.0, self._depth.x[-1]))


def _from_density(source: Source, axis: _Axis) -> TableTail | None:
    """Integrates the density from the far end inward, which involves no cancellation."""
    if not source.has_density:
        return None

    def log_density(t: np.ndarray) -> np.ndarray:
        value = _attempt(source.log_pdf, axis.x(t).ravel()).reshape(t.shape) + axis.log_stretch(t)
        return np.where(np.isfinite(value), value, -math.inf)

    edges = axis.scale * np.expm1(np.arange(0.0, math.log(_LAST_T / axis.scale), 0.01))
    t, half_widths = edges[:-1], np.diff(edges)[:, None] / 2
    nodes, weights = special.roots_legendre(6)
    samples = log_density(t[:, None] + half_widths * (nodes + 1))
    cells = special.logsumexp(samples + np.log(half_widths * weights), axis=1)
    # A density may end in rounding noise, which the growing cells would blow up.
    cells[1 + np.argmin(cells) :] = -math.inf
    log_tail = np.logaddexp.accumulate(cells[::-1])[::-1]
    mismatch = log_tail[0] - special.log_ndtr(-START)
    if not abs(mismatch) < 1e-3:
        return None
    depths = -special.ndtri_exp(log_tail - mismatch)
    slopes = math.sqrt(2 * math.pi) * np.exp(log_density(t) - mismatch + depths**2 / 2)
    kept = _rising(depths)
    return TableTail(axis, t[kept], depths[kept], slopes[kept]) if kept.sum() > 3 else None


def _from_quantiles(source: Source, side: int, axis: _Axis) -> TableTail | None:
    """Asks only for tail probabilities p whose 1 - p is exact, and interpolates between them."""
    p = 1 - (1 - special.ndtr(-np.arange(START, 8.25, 1 / 32)))
    depths = np.unique(-special.ndtri(p))
    t = axis.t(_attempt(source.quantile, depths, side))
    kept = _rising(t)
    if kept.sum() <= 3:
        return None
    t, depths = t[kept], depths[kept]
    slopes = 1 / CubicSpline(depths, t)(depths, 1)
    # Nothing is known further out. A straight line keeps the map one to one.
    end = t[-1] + (Z_MAX - depths[-1]) * (t[-1] - t[-2]) / (depths[-1] - depths[-2])
    return TableTail(
        axis, np.append(t, end), np.append(depths, Z_MAX), np.append(slopes, slopes[-1])
    )


def _round_trips(
    source: Source, side: int, depths: np.ndarray, x: np.ndarray, tolerance: float
) -> np.ndarray:
    """Whether each quantile maps back to its depth, as nearly as the rounding of x allows."""
    rounding = side * (4 * np.spacing(np.abs(x)) + 1e-300)
    inner, outer = (
        _attempt(source.depth, (x + step).clip(source.lower, source.upper), side)
        for step in (-rounding, rounding)
    )
    return (inner <= depths + tolerance) & (outer >= depths - tolerance)


def _rising(values: np.ndarray) -> np.ndarray:
    """Marks the leading run of finite, strictly rising values."""
    steps = np.diff(values, prepend=-math.inf)
    return np.logical_and.accumulate(np.isfinite(values) & (steps > 0))


def rising_cubic(x: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> CubicHermiteSpline:
    """The cubic through the points with those slopes, reduced where it would fail to rise."""
    # Slopes within three times the secants on both sides cannot overshoot.
    secants = np.pad(np.diff(y) / np.diff(x), 1, mode="edge")
    limit = 3 * np.minimum(secants[:-1], secants[1:])
    return CubicHermiteSpline(x, y, np.nan_to_num(slopes).clip(0.0, limit))


def _attempt(function: Callable[..., np.ndarray], values: np.ndarray, *rest: int) -> np.ndarray:
    """The function's values, with NaN at the points where its numerics give up."""
    try:
        return np.asarray(function(values, *rest), dtype=float)
    except (ArithmeticError, RuntimeError, ValueError):
        if len(values) <= 1:
            return np.full_like(values, math.nan)
        return np.concatenate(
            [_attempt(function, part, *rest) for part in np.array_split(values, 2)]
        )
