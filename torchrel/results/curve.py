"""The answer of `sweep` over one parameter: the failure probability as a function of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special

from torchrel._base import warn
from torchrel.explain.tables import TextTable, note_table
from torchrel.inputs import Inputs, Range
from torchrel.moments.estimate import Estimate
from torchrel.records.points import Array
from torchrel.results.beta_curve import UNKNOWN, CurveAnswer, one_number
from torchrel.results.display import estimate_cells, study_rows
from torchrel.results.surface import Extremum

# A printed curve lists this many values of the parameter.
_SHOWN_VALUES = 7
# Above this Pf a curve is flat, and the place of its largest value means nothing.
_NEARLY_SURE = 0.99
# The parameter's distribution is integrated over `_CELLS` equal cells of its normal score, from
# −`_REACH` to `_REACH`.
_CELLS, _REACH = 8000, 8.0
# Values beyond the range get a warning once they widen the interval by this fraction of Pf.
_NOTEWORTHY = 0.02
# If Pf changes by less than this fraction over the last eighth of the range, it may go either up or
# down beyond it.
_FLAT = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve(CurveAnswer):
    """The failure probability against a parameter.

    Attributes:
        name: The parameter.
        min_pf: Where Pf is below this, the interval is just 0 to `min_pf`, and `pf` is an
            extrapolation.
        worst: The largest Pf in the range, with `.pf`, `.beta`, `.interval`, `.parameters` and
            `.inputs`.
        best: The smallest, likewise.

    The other attributes are those of `Result`. `X` has the arguments that g got.
    """

    name: str
    min_pf: float
    worst: Extremum
    best: Extremum

    @property
    def values(self) -> Array:
        """The parameter's values in the table, in increasing order."""
        return self._range.value(self._x)

    def at(self, value: float) -> Estimate:
        """Read the curve at one value of the parameter.

        Args:
            value: A value within the range that was swept.

        Returns:
            The estimate there, with `.pf`, `.beta` and `.interval`.
        """
        position = self._range.find(self.name, one_number(value, self.name))
        return UNKNOWN if self._curve is None else self._curve.at(position)

    def integrate(self, distribution: Any) -> Estimate:
        """Compute Pf if the parameter is itself random, as the hazard is for a fragility curve.

        Beyond the range, Pf is taken to be as at its end. The interval allows for the curve going
        on to 0 or to 1 there, whichever way it was heading.

        Args:
            distribution: The parameter's distribution. It can be any that an input can have.

        Returns:
            The total failure probability, with `.pf`, `.beta` and `.interval`.
        """
        values, weights = _cells(self.name, distribution)
        if self._curve is None:
            return UNKNOWN
        pf, low, high = self._curve.probabilities(self._range.position(values))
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
            warn(
                f"{self.name} lies outside the range of this curve with a probability of "
                f"{outside:.2g}, which widens the interval. Sweep a wider range, and pass this "
                "curve as data=."
            )
        return total

    @property
    def _range(self) -> Range:
        return Range(*self._record.ends)

    def _numbers(self) -> dict[str, Any]:
        return self._attributes("name", "min_pf", "values", "pf", "low", "high", "worst", "best")

    def _tables(self) -> list[TextTable]:
        rows = []
        for value in self._range.value(np.linspace(0, 1, _SHOWN_VALUES)) if self._curve else ():
            shown = min(max(float(f"{value:.4g}"), self._range.low), self._range.high)
            rows.append((f"{shown:g}", *estimate_cells(self.at(shown), self.min_pf)))
        # An extreme at an end of the range is in the table already.
        for label, each in (("worst", self.worst), ("best", self.best)):
            inside = self._range.low < (value := each.parameters[self.name]) < self._range.high
            if inside and self.min_pf < each.pf < _NEARLY_SURE:
                rows.append((f"{value:.4g} ({label})", *estimate_cells(each, self.min_pf)))
        points = TextTable(rows, (self.name, "Pf", "95 % interval", "Beta"))
        return [points, TextTable(study_rows(self)), note_table(self.notes)]


def _cells(name: str, distribution: Any) -> tuple[Array, Array]:
    """Discretise the `distribution` of the parameter `name` into values and their probabilities."""
    inputs = Inputs({name: distribution})
    if inputs.names != (name,):
        raise TypeError("integrate takes the distribution of one number, such as Gumbel(...).")
    if hasattr(distribution, "probabilities"):
        states = distribution.probabilities
        return np.array(list(states), dtype=float), np.array(list(states.values()))
    edges = np.linspace(-_REACH, _REACH, _CELLS + 1)
    middles = torch.from_numpy((edges[1:] + edges[:-1]) / 2).unsqueeze(1)
    # The upper half mirrors the lower one, because Φ loses the digits of small probabilities there.
    half = np.diff(special.ndtr(edges[: _CELLS // 2 + 1]))
    return inputs.to_physical(middles)[:, 0].numpy(), np.concatenate([half, half[::-1]])
