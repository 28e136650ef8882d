"""The answer of `lifetime`: the failure probability up to each year, and in it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchrel._base import is_real
from torchrel.explain.tables import TextTable, note_table, tables_of
from torchrel.inputs import Inputs
from torchrel.moments.estimate import Estimate, failure_probability, read_target, reliability_index
from torchrel.records.points import Array
from torchrel.results.answer import Answer
from torchrel.results.display import probability_text, study_rows
from torchrel.results.evidence import Evidence

# A year's rate is not learnt if the probability of surviving until that year is below this.
FEW_SURVIVORS = 0.01
# A printed lifetime shows the first year, and then at most `_SHOWN_YEARS` more, at the least of
# these steps that allows it.
_STEPS, _SHOWN_YEARS = (1, 2, 5, 10, 20, 50, 100, 200), 6


class Year(int):
    """A year as an int, with its 95 % `interval` from the earliest year to the latest."""

    interval: tuple[int, int]

    @property
    def value(self) -> int:
        """The year as a plain int."""
        return int(self)

    def __repr__(self) -> str:
        return "{} (95 % interval {} to {})".format(self.value, *self.interval)

    def __str__(self) -> str:
        return str(self.value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Lifetime(Answer):
    """The reliability of a structure over the years, given any evidence.

    Attributes:
        inputs: The random variables.
        renewed: The names of those that are drawn anew each year.
        min_pf: An annual rate that is clearly below this has the interval from 0 to this.
        evidence: What `given` has changed, or None without it.

    The other attributes are those of `Result`. `X` has a column for the year t.
    """

    inputs: Inputs
    renewed: tuple[str, ...]
    min_pf: float
    evidence: Evidence | None = None
    _rates: Array

    @property
    def years(self) -> int:
        """The last year."""
        return self._rates.shape[1]

    def at(self, year: int) -> Estimate:
        """Give the probability of failure up to the end of a year.

        Args:
            year: From 1 to `years`.

        Returns:
            The estimate, with `.pf`, `.beta` and `.interval`.
        """
        return self._read(self._cumulative, year)

    def annual(self, year: int) -> Estimate:
        """Give the probability of failure in a year, for a structure that has survived until then.

        Args:
            year: From 1 to `years`.

        Returns:
            The estimate, with `.pf`, `.beta` and `.interval`. If the chance of surviving until
            that year is under 1 %, the interval runs from 0 to 1.
        """
        return self._read(self._annual, year)

    def until(self, *, annual_beta: float | None = None, beta: float | None = None) -> Year:
        """Find the last year before a target is first missed.

        Args:
            annual_beta: The least acceptable β of each single year, as `annual` gives it.
            beta: The least acceptable β up to the year, as `at` gives it. Both may be given.

        Returns:
            That year, as an int that has its 95 % `.interval`. It is 0 if the first year misses the
            target, and `years` if no year does.
        """
        if annual_beta is None and beta is None:
            raise TypeError("until needs a target, as in until(annual_beta=3.8) or until(beta=3).")
        missed = np.zeros((3, self.years), dtype=bool)
        targets = ("annual_beta", annual_beta, self._annual), ("beta", beta, self._cumulative)
        for name, target, table in targets:
            if target is not None:
                missed |= table > failure_probability(read_target(target, name))
        if np.isnan(self._rates).any():
            raise RuntimeError(f"There is no estimate to take a year from. {self.notes[0]}")
        value, latest, earliest = (missed.cumsum(1) == 0).sum(1).tolist()
        year = Year(value)
        year.interval = earliest, latest
        return year

    @cached_property
    def _cumulative(self) -> Array:
        """3 × years. The ends of the interval take the errors of all years as fully correlated."""
        with np.errstate(divide="ignore"):
            table = -np.expm1(np.log1p(-self._rates).cumsum(1)) + 0.0
        # Once survival is very unlikely, the later rates are not known.
        table[1] = np.maximum.accumulate(np.where(_is_unknown(table[0]), 0.0, table[1]))
        table[2, _is_unknown(table[0])] = 1.0
        return table

    @cached_property
    def _annual(self) -> Array:
        table = self._rates.copy()
        table[1:, _is_unknown(self._cumulative[0])] = [[0.0], [1.0]]
        return table

    def _read(self, table: Array, year: Any) -> Estimate:
        year = year.item() if getattr(year, "shape", None) == () else year
        if not (is_real(year) and year in range(1, self.years + 1)):
            raise ValueError(f"year must be a whole number from 1 to {self.years}, not {year!r}.")
        pf, low, high = table[:, int(year) - 1].tolist()
        return Estimate(pf, (low, high))

    def _numbers(self) -> dict[str, Any]:
        numbers = self._attributes("years", "renewed", "min_pf")
        for name, table in (("cumulative", self._cumulative), ("annual", self._annual)):
            numbers[name] = dict(zip(("pf", "low", "high"), table, strict=True))
        return numbers | ({"evidence": self.evidence} if self.evidence else {})

    def _tables(self) -> list[TextTable]:
        step = next(step for step in _STEPS if self.years <= _SHOWN_YEARS * step)
        shown = sorted({1, *range(step, self.years, step), self.years})
        rows = [
            (str(year), *self._cells(self.at(year)), *self._cells(self.annual(year)))
            for year in shown
            if not math.isnan(self.at(year).pf)
        ]
        header = "Year", "Pf up to it", "± %", "Beta", "Pf in it", "± %", "Beta"
        facts = [("Renewed each year", ", ".join(self.renewed) or "no input"), *study_rows(self)]
        seen = tables_of(self.evidence) if self.evidence else []
        return [TextTable(rows, header), TextTable(facts), *seen, note_table(self.notes)]

    def _cells(self, found: Estimate) -> tuple[str, str, str]:
        low, high = found.interval
        if high == 1 and not low:
            return "unknown", "", ""
        if not (low and found.pf):
            return f"below {high:.1e}", "", f"above {reliability_index(high):.1f}"
        error = 100 * max(high / found.pf - 1, 1 - low / found.pf)
        return probability_text(found.pf), f"{error:.{int(error < 10)}f}", f"{found.beta:.3f}"


def _is_unknown(cumulative: Array) -> Any:
    """For each year, whether survival until then is too unlikely for its rate to be learnt."""
    return np.r_[False, cumulative[:-1] > 1 - FEW_SURVIVORS]
