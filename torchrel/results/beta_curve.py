"""Estimates at a few nodes, joined into a curve with a band."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from torchrel.moments.estimate import Estimate
from torchrel.records.points import Array

# Points between two nodes, so that straight lines between them lose nothing.
_DENSITY = 16
# β of a Pf that is 1 or 0 to all purposes. Beyond, the nodes would only bend the curve.
_SURE, _NEVER = -8.0, 20.0
# A table is refined to smaller steps in β than this, wherever it matters and can be.
_UNRESOLVED = 2.0


@dataclass(frozen=True, eq=False)
class BetaCurve:
    """At rising `x` (n): the β of Pf, of its interval's low end, and of its high end (3 × n).

    β is nearly straight where Pf spans decades, and a monotone cubic adds no wiggles to it.
    """

    x: Array
    betas: Array

    @staticmethod
    def through(nodes: Mapping[float, Estimate]) -> "BetaCurve":
        x = np.array(sorted(nodes))
        pf = np.array([[nodes[at].pf, *nodes[at].interval] for at in x]).T
        betas = np.clip(-special.ndtri(pf), _SURE, _NEVER)
        if len(x) == 1:
            return BetaCurve(x, betas)
        dense = np.interp(np.arange((len(x) - 1) * _DENSITY + 1) / _DENSITY, np.arange(len(x)), x)
        middle, most, least = PchipInterpolator(x, betas, axis=1)(dense)
        # Across a gap that the nodes have not resolved, the band takes in all between its ends.
        for k in np.flatnonzero(np.abs(np.diff(betas[0])) > _UNRESOLVED).tolist():
            inside = slice(k * _DENSITY + 1, (k + 1) * _DENSITY)
            most[inside], least[inside] = betas[1, k : k + 2].max(), betas[2, k : k + 2].min()
        return BetaCurve(dense, np.stack([middle, most.clip(min=middle), least.clip(max=middle)]))

    def shifted(self, by: float) -> "BetaCurve":
        return replace(self, x=self.x + by)

    def rising(self) -> "BetaCurve":
        """With a β that never falls, as for a tail. The band only widens."""
        middle, most = np.maximum.accumulate(self.betas[:2], axis=1)
        least = np.minimum.accumulate(self.betas[2, ::-1])[::-1]
        return replace(self, betas=np.stack([middle, most, least]))

    def between(self, floor: float | None, ceiling: float | None) -> "BetaCurve":
        """For a tail that is sure to reach `floor`, or never passes `ceiling`.

        From there to the nearest node, nothing is known but that the curve rises.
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
        """Pf and its interval's ends (3 × …), which stay as they are beyond the nodes."""
        betas = np.stack([np.interp(x, self.x, row) for row in self.betas])
        return np.where(betas >= _NEVER, 0.0, special.ndtr(-betas))

    def at(self, x: float) -> Estimate:
        pf, low, high = self.probabilities(x).tolist()
        return Estimate(pf, (low, high))

    def crossings(self, beta: float) -> list[float]:
        """Where the three rows of a rising curve reach `beta`; infinite if that is beyond it."""
        return [float(np.interp(beta, row, self.x, -np.inf, np.inf)) for row in self.betas]
