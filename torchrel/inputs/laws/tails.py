"""Accurate tails for distributions whose own functions lose their digits there.

Many libraries compute an upper tail as 1 − F, or a quantile from 1 − p, which leaves one digit at
8 standard deviations. Each tail is therefore tested by a round trip from normal scores to values
and back. If it fails, an interpolated table takes its place.

Throughout, `side` is −1 for the lower tail and 1 for the upper one. The `depth` of a point is
side · z, so it is positive and grows outward in both tails.
"""

import math

import numpy as np
from scipy import special
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from torchrel._base.arrays import ArrayFunction
from torchrel.inputs.laws.law import Z_MAX, NumpyLaw

# The depth at which a tail begins. Up to here, 1 − F loses only three digits.
TAIL_START = 3.0
# A library's functions must be accurate at the near depths. At the far ones, which hold no
# probability that matters, they are used for as long as they stay roughly right.
_NEAR_DEPTHS = np.arange(TAIL_START, 9.1, 0.5)
_FAR_DEPTHS = np.arange(9.5, Z_MAX + 0.1, 1.0)
# The coordinate t of `_Axis` ends here, where exp(±t) nears the limits of float64.
_LAST_T = 670.0
# A table needs this many nodes for a cubic to be worth fitting.
_LEAST_NODES = 4


class _LibraryTail:
    """The law's own functions, as far out as they gave the finite values `x` at the `depths`.

    Wherever they fail in between, linear interpolation of those values takes over.
    """

    def __init__(self, law: NumpyLaw, side: int, depths: np.ndarray, x: np.ndarray) -> None:
        self._law, self._side, self._depths, self._x = law, side, depths, x

    def value(self, z: np.ndarray) -> np.ndarray:
        x = _attempt(self._law.value, z.clip(-self._depths[-1], self._depths[-1]))
        return np.where(np.isfinite(x), x, np.interp(np.abs(z), self._depths, self._x))

    def score(self, x: np.ndarray) -> np.ndarray:
        z = _attempt(self._law.score, x)
        rough = self._side * np.interp(self._side * x, self._side * self._x, self._depths)
        return np.where(self._side * z >= TAIL_START - 1, z, rough)


class _Axis:
    """A coordinate t ≥ 0 along a tail, in which light, heavy and bounded tails are all smooth.

    t is the logarithm of the distance from the start of the tail, or of the gap to its bound.

    Args:
        start: The value at which the tail begins, where t is 0.
        further: A value a little further out, which sets the unit of length.
        bound: The end of the support on this side, which can be infinite.
    """

    def __init__(self, start: float, further: float, bound: float) -> None:
        self._start, self._bound, self._bounded = start, bound, math.isfinite(bound)
        self._unit = bound - start if self._bounded else further - start
        # The length in t over which the density changes. It is small if the bound is far away.
        self.scale = min(0.5, (further - start) / self._unit)

    def x(self, t: np.ndarray) -> np.ndarray:
        if self._bounded:
            return self._bound - self._unit * np.exp(-t)
        return self._start + self._unit * np.expm1(t)

    def t(self, x: np.ndarray) -> np.ndarray:
        if self._bounded:
            return -np.log((self._bound - x) / self._unit)
        return np.log1p((x - self._start) / self._unit)

    def log_jacobian(self, t: np.ndarray) -> np.ndarray:
        """log |dx/dt|."""
        return math.log(abs(self._unit)) + (-t if self._bounded else t)


# The nodes of a table: their coordinates t, their depths, and the slopes d depth / dt.
_Nodes = tuple[np.ndarray, np.ndarray, np.ndarray]


class _TailTable:
    """Monotone cubic interpolation between t and the depth. It is constant past the last node."""

    def __init__(self, axis: _Axis, side: int, nodes: _Nodes) -> None:
        self._axis, self._side = axis, side
        self._depth, self._t = monotone_cubics(*nodes)

    def value(self, z: np.ndarray) -> np.ndarray:
        return self._axis.x(self._t(np.minimum(np.abs(z), self._t.x[-1])))

    def score(self, x: np.ndarray) -> np.ndarray:
        return self._side * self._depth(self._axis.t(x).clip(0.0, self._depth.x[-1]))


Tail = _LibraryTail | _TailTable


def accurate_tail(law: NumpyLaw, side: int, slow: bool, trust_round_trip: bool) -> Tail:
    """Chooses how to compute one tail of a law, from `TAIL_START` outward.

    Args:
        law: The law, with the library's own functions as `value`, `score` and `log_pdf`.
        side: −1 for the lower tail, and 1 for the upper.
        slow: Whether `law.value` is too slow to be called on many points.
        trust_round_trip: Whether a round trip through the functions would show their errors.

    Returns:
        An object with the methods `value` and `score`. It uses the library's functions if those
        are accurate and fast, or if no table can be built, and otherwise a table.
    """
    depths = _NEAR_DEPTHS[:2] if slow else _NEAR_DEPTHS
    x = _attempt(law.value, side * depths)
    if trust_round_trip and not slow and _round_trips(law, side, depths, x, tol=1e-8).all():
        far = _attempt(law.value, side * _FAR_DEPTHS)
        sound = _round_trips(law, side, _FAR_DEPTHS, far, tol=1e-2)
        depths, x = np.append(depths, _FAR_DEPTHS), np.append(x, np.where(sound, far, math.nan))
    elif side * (x[1] - x[0]) > 0:
        axis = _Axis(x[0], x[1], law.lower if side < 0 else law.upper)
        if nodes := (law.has_density and _from_density(law, axis)) or _from_values(law, side, axis):
            return _TailTable(axis, side, nodes)
    usable = np.logical_and.accumulate(np.isfinite(x) & (side * np.diff(x, prepend=x[0]) >= 0))
    usable[0] = True
    return _LibraryTail(law, side, depths[usable], x[usable])


def _from_density(law: NumpyLaw, axis: _Axis) -> _Nodes | None:
    """Tabulates a tail by integrating its density, or gives None if that fails.

    The integral runs from the far end inward, so it adds small numbers first and subtracts none.
    """

    def log_density(t: np.ndarray) -> np.ndarray:
        value = _attempt(law.log_pdf, axis.x(t).ravel()).reshape(t.shape) + axis.log_jacobian(t)
        return np.where(np.isfinite(value), value, -math.inf)

    # Each cell is 1 % wider than the one before, and is integrated by Gauss–Legendre quadrature.
    edges = axis.scale * np.expm1(np.arange(0.0, math.log(_LAST_T / axis.scale), 0.01))
    t, half_widths = edges[:-1], np.diff(edges)[:, None] / 2
    nodes, weights = special.roots_legendre(6)
    samples = log_density(t[:, None] + half_widths * (nodes + 1))
    cells = special.logsumexp(samples + np.log(half_widths * weights), axis=1)
    # Far out, a density may be mere rounding noise, which the wide cells would make count.
    cells[1 + np.argmin(cells) :] = -math.inf
    log_tail = np.logaddexp.accumulate(cells[::-1])[::-1]
    # The whole tail must hold the probability Φ(−TAIL_START). A small mismatch is scaled away.
    mismatch = log_tail[0] - special.log_ndtr(-TAIL_START)
    if not abs(mismatch) < 1e-3:
        return None
    depths = -special.ndtri_exp(log_tail - mismatch)
    slopes = math.sqrt(2 * math.pi) * np.exp(log_density(t) - mismatch + depths**2 / 2)
    kept = _while_rising(depths)
    return (t[kept], depths[kept], slopes[kept]) if kept.sum() >= _LEAST_NODES else None


def _from_values(law: NumpyLaw, side: int, axis: _Axis) -> _Nodes | None:
    """Tabulates a tail from its quantile function, or gives None if that fails.

    It asks only for tail probabilities p for which 1 − p is exact in float64, so a library that
    works from 1 − p loses nothing.
    """
    p = 1 - (1 - special.ndtr(-np.arange(TAIL_START, 8.25, 1 / 32)))
    depths = np.unique(-special.ndtri(p))
    t = axis.t(_attempt(law.value, side * depths))
    kept = _while_rising(t)
    if kept.sum() < _LEAST_NODES:
        return None
    t, depths = t[kept], depths[kept]
    slopes = 1 / CubicSpline(depths, t)(depths, 1)
    # Nothing is known further out. Extrapolating linearly keeps the map one to one.
    end = t[-1] + (Z_MAX - depths[-1]) * (t[-1] - t[-2]) / (depths[-1] - depths[-2])
    return np.append(t, end), np.append(depths, Z_MAX), np.append(slopes, slopes[-1])


def _round_trips(
    law: NumpyLaw, side: int, depths: np.ndarray, x: np.ndarray, tol: float
) -> np.ndarray:
    """Whether each value maps back to its depth, as nearly as the rounding of x allows."""
    rounding = side * (4 * np.spacing(np.abs(x)) + 1e-300)
    inner = side * _attempt(law.score, (x - rounding).clip(law.lower, law.upper))
    outer = side * _attempt(law.score, (x + rounding).clip(law.lower, law.upper))
    return (inner <= depths + tol) & (outer >= depths - tol)


def _while_rising(values: np.ndarray) -> np.ndarray:
    """A mask of the values up to the first one that is not finite or does not rise."""
    steps = np.diff(values, prepend=-math.inf)
    return np.logical_and.accumulate(np.isfinite(values) & (steps > 0))


def monotone_cubics(x: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> list[CubicHermiteSpline]:
    """Interpolates an increasing function and its inverse by cubics that also increase.

    Args:
        x: The nodes, strictly increasing.
        y: The function's values there, strictly increasing.
        slopes: Its derivatives dy/dx there. They are reduced wherever a cubic would overshoot.

    Returns:
        The spline from x to y, and the one from y to x.
    """
    splines = []
    for nodes, values, derivatives in ((x, y, slopes), (y, x, 1 / slopes)):
        # A cubic is monotone if its end slopes are at most three times its secant's slope.
        secants = np.pad(np.diff(values) / np.diff(nodes), 1, mode="edge")
        limited = np.nan_to_num(derivatives).clip(0.0, 3 * np.minimum(secants[:-1], secants[1:]))
        splines.append(CubicHermiteSpline(nodes, values, limited))
    return splines


def _attempt(function: ArrayFunction, values: np.ndarray) -> np.ndarray:
    """Calls a library's function, and gives NaN at just those points at which it raises."""
    try:
        return np.asarray(function(values), dtype=float)
    except (ArithmeticError, RuntimeError, ValueError):
        if len(values) <= 1:
            return np.full_like(values, math.nan)
        return np.concatenate([_attempt(function, half) for half in np.array_split(values, 2)])
