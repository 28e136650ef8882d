"""The answer of `sweep`."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special

from torchrel._base.warning import ReliabilityWarning
from torchrel.explain.tables import TextTable, note_table
from torchrel.inputs import Inputs
from torchrel.inputs.parametric.family import Range
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.records.points import Array
from torchrel.results.advice import caller_level
from torchrel.results.display import interval_text, probability_text, study_rows
from torchrel.results.tabled import UNKNOWN, Tabled, one_number

_SHOWN_VALUES = 7
# A parameter's distribution is summed over so many cells, out to this many deviations.
_CELLS, _REACH = 8000, 8.0
# What lies beyond the range gets a warning once it leaves this share of the total open.
_NOTEWORTHY = 0.02
# A curve that changes by less than this share over its last eighth may go either way.
_FLAT = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve(Tabled):
    """The failure probability against a parameter.

    Attributes:
        name: The parameter.
        min_pf: Where Pf is under this, the interval only says so, and `pf` is an extrapolation.

    The other attributes are those of `Result`. `X` has the arguments that g got.
    """

    name: str
    min_pf: float
    _range: Range
    _inputs: tuple[Inputs, ...]
    """At the two ends of the range."""

    @property
    def values(self) -> Array:
        """The parameter's values in the table, rising."""
        return self._range.value(self._x)

    def at(self, value: float) -> Estimate:
        """Pf at that value of the parameter, with `.beta` and `.interval`."""
        low, high = self._range
        rounding = 1e-9 * (high - low)
        if not low - rounding <= one_number(value, self.name) <= high + rounding:
            raise ValueError(
                f"This curve goes from {self.name} = {low:g} to {high:g}, which leaves out "
                f"{value:g}. Sweep a wider range, and pass this curve as data=."
            )
        if self._curve is None:
            return UNKNOWN
        pf, least, most = self._probabilities(self._range.position(value)).tolist()
        return Estimate(pf, (least, most))

    def integrate(self, distribution: Any) -> Estimate:
        """Pf if the parameter is itself random, as a hazard is for a fragility curve.

        `distribution` is any that an input can have. Beyond the range, Pf is taken as at its end,
        and the interval allows for the curve going on to 0 or 1, whichever way it was heading.
        """
        values, weights = _cells(self.name, distribution)
        if self._curve is None:
            return UNKNOWN
        pf, low, high = self._probabilities(self._range.position(values))
        within = float(weights @ (high - low))
        inside = len(self.pf) // 8
        ends = (values < self._range.low, 0, inside), (values > self._range.high, -1, -1 - inside)
        for beyond, end, inner in ends:
            pf_end, change = self.pf[end], self.pf[end] - self.pf[inner]
            if change < _FLAT * pf_end and pf_end < 1 - _FLAT:
                low[beyond] = 0
            if change > -_FLAT * pf_end and pf_end > self.min_pf:
                high[beyond] = 1
        total = Estimate(float(weights @ pf), (float(weights @ low), float(weights @ high)))
        if total.interval[1] - total.interval[0] - within > _NOTEWORTHY * total.pf:
            outside = float(weights @ ((values < self._range.low) | (values > self._range.high)))
            warnings.warn(
                f"{self.name} lies outside the range of this curve with a probability of "
                f"{outside:.2g}, which widens the interval. Sweep a wider range, and pass this "
                "curve as data=.",
                ReliabilityWarning,
                stacklevel=caller_level(),
            )
        return total

    def _probabilities(self, x: Any) -> Array:
        assert self._curve is not None
        pf, low, high = self._curve.probabilities(x)
        # No check stands behind what is under the floor.
        under = high < self.min_pf
        return np.stack([pf, np.where(under, 0.0, low), np.where(under, self.min_pf, high)])

    def _numbers(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "min_pf": self.min_pf,
            "values": self.values,
        } | super()._numbers()

    def _tables(self) -> list[TextTable]:
        rows = []
        for value in self._range.value(np.linspace(0, 1, _SHOWN_VALUES)) if self._curve else ():
            shown = min(max(float(f"{value:.4g}"), self._range.low), self._range.high)
            found = self.at(shown)
            cells = probability_text(found.pf), interval_text(found), f"{found.beta:.3f}"
            if found.interval == (0, self.min_pf):
                cells = f"below {self.min_pf:g}", "", f"above {reliability_index(self.min_pf):.1f}"
            rows.append((f"{shown:g}", *cells))
        points = TextTable(rows, (self.name, "Pf", "95 % interval", "Beta"))
        return [points, TextTable(study_rows(self)), note_table(self.notes)]


def _cells(name: str, distribution: Any) -> tuple[Array, Array]:
    """Values that stand for a distribution, and their probabilities."""
    inputs = Inputs({name: distribution})
    if inputs.names != (name,):
        raise TypeError("integrate takes the distribution of one number, such as Gumbel(...).")
    if hasattr(distribution, "probabilities"):
        states = distribution.probabilities
        return np.array(list(states), dtype=float), np.array(list(states.values()))
    edges = np.linspace(-_REACH, _REACH, _CELLS + 1)
    middles = torch.from_numpy((edges[1:] + edges[:-1]) / 2).unsqueeze(1)
    # Each half is summed from its own tail, where the small probabilities keep their digits.
    half = np.diff(special.ndtr(edges[: _CELLS // 2 + 1]))
    return inputs.to_physical(middles)[:, 0].numpy(), np.concatenate([half, half[::-1]])
