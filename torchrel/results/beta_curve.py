"""Estimates of Pf at a few nodes, interpolated to a curve with a 95 % band.

`Tail` and `Curve` are both such curves, and `CurveAnswer` is their base.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from torchrel._base import is_real
from torchrel.moments.estimate import Estimate
from torchrel.records.points import Array
from torchrel.results.answer import Answer

# What a curve gives while its study has too few runs.
UNKNOWN = Estimate(math.nan, (0.0, 1.0))

# The table has this many points from one node to the next, so that linear interpolation between
# them loses nothing.
_DENSITY = 16
# β is clamped to this range, whose ends stand for a Pf of 1 and of 0. Nodes beyond it would only
# distort the interpolation.
_SURE, _NEVER = -8.0, 20.0
# A change of β by more than this between two nodes may hide a jump. The questions add nodes until
# the changes are smaller, wherever that matters and is possible.
_UNRESOLVED = 2.0


@dataclass(frozen=True, eq=False)
class BetaCurve:
    """Pf as a function of x, stored as β.

    β is nearly linear where Pf spans decades, and a monotone cubic interpolates it without
    overshoot.

    Attributes:
        x: n increasing abscissae.
        betas: 3 × n: the β of Pf, of its interval's lower end, and of its upper end.
        floor: Where the interval lies wholly below this Pf, it is reported as 0 to `floor`, because
            no check was made there.
    """

    x: Array
    betas: Array
    floor: float = 0.0

    @staticmethod
    def through(nodes: Mapping[float, Estimate]) -> "BetaCurve":
        """Return the curve that interpolates the estimates `nodes`, which are keyed by x."""
        x = np.array(sorted(nodes))
        pf = np.array([[nodes[at].pf, *nodes[at].interval] for at in x]).T
        betas = np.clip(-special.ndtri(pf), _SURE, _NEVER)
        if len(x) == 1:
            return BetaCurve(x, betas)
        dense = np.interp(np.arange((len(x) - 1) * _DENSITY + 1) / _DENSITY, np.arange(len(x)), x)
        middle, most, least = PchipInterpolator(x, betas, axis=1)(dense)
        # Across a step that the nodes have not resolved, the band covers all values between its
        # ends.
        for k in np.flatnonzero(np.abs(np.diff(betas[0])) > _UNRESOLVED).tolist():
            inside = slice(k * _DENSITY + 1, (k + 1) * _DENSITY)
            most[inside], least[inside] = betas[1, k : k + 2].max(), betas[2, k : k + 2].min()
        return BetaCurve(dense, np.stack([middle, most.clip(min=middle), least.clip(max=middle)]))

    def rising(self) -> "BetaCurve":
        """Return the curve with a β that never decreases, as in a tail. The band only widens."""
        middle, most = np.maximum.accumulate(self.betas[:2], axis=1)
        least = np.minimum.accumulate(self.betas[2, ::-1])[::-1]
        return replace(self, betas=np.stack([middle, most, least]))

    def between(self, floor: float | None, ceiling: float | None) -> "BetaCurve":
        """Extend the tail of a bounded response to its bounds.

        Between a bound and the nearest node, all that is known is that β increases.

        Args:
            floor: A level that the response always reaches, or None.
            ceiling: A level that it never exceeds, or None.

        Returns:
            The curve with Pf = 1 at `floor`, and Pf = 0 beyond `ceiling`.
        """
        x, columns = self.x.tolist(), self.betas.T.tolist()
        if floor is not None and floor < x[0]:
            edge = [*columns[0][:2], _SURE]
            x = [floor, np.nextafter(floor, x[0]), np.nextafter(x[0], floor), *x]
            columns = [[_SURE] * 3, edge, edge, *columns]
        if ceiling is not None and ceiling > x[-1]:
            edge = [columns[-1][0], _NEVER, columns[-1][2]]
            x = [*x, np.nextafter(x[-1], ceiling), ceiling, np.nextafter(ceiling, np.inf)]
            columns = [*columns, edge, edge, [_NEVER] * 3]
        return BetaCurve(np.array(x), np.array(columns).T)

    def probabilities(self, x: Any) -> Array:
        """Return Pf and its interval's ends at `x` (3 × …). They are constant beyond the nodes."""
        betas = np.stack([np.interp(x, self.x, row) for row in self.betas])
        pf, low, high = np.where(betas >= _NEVER, 0.0, special.ndtr(-betas))
        return np.stack([pf, low * (high >= self.floor), np.maximum(high, self.floor)])

    def at(self, x: float) -> Estimate:
        """Return the estimate at one `x`."""
        pf, low, high = self.probabilities(x).tolist()
        return Estimate(pf, (low, high))

    def crossings(self, beta: float) -> list[float]:
        """Return the x at which each row of a rising curve reaches `beta`, or ±∞ if it does not."""
        return [float(np.interp(beta, row, self.x, -np.inf, np.inf)) for row in self.betas]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveAnswer(Answer):
    """An answer that is a table of Pf with its band.

    The table is empty if there are too few runs.
    """

    _curve: BetaCurve | None = None

    @property
    def pf(self) -> Array:
        """The probabilities in the table."""
        return self._table[0]

    @property
    def low(self) -> Array:
        """The lower ends of their 95 % intervals."""
        return self._table[1]

    @property
    def high(self) -> Array:
        """The upper ends of their 95 % intervals."""
        return self._table[2]

    @property
    def _x(self) -> Array:
        return np.empty(0) if self._curve is None else self._curve.x

    @property
    def _table(self) -> Array:
        return np.empty((3, 0)) if self._curve is None else self._curve.probabilities(self._x)


def one_number(value: Any, name: str) -> float:
    """Return `value` as a float, or raise a TypeError that calls it `name`."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if not is_real(value) or math.isnan(value):
        raise TypeError(
            f"{name} must be one number, not {value!r:.80}. The whole curve is in .pf, .low and "
            ".high."
        )
    return float(value)
