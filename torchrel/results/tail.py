"""The answer of `exceedance`: the probability that a response reaches each level."""

import math
from dataclasses import dataclass
from typing import Any

from torchrel._base import warn
from torchrel.explain.tables import TextTable, note_table
from torchrel.inputs import Inputs
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.records.points import Array
from torchrel.results.beta_curve import UNKNOWN, CurveAnswer, one_number
from torchrel.results.display import probability_text, study_rows


@dataclass(frozen=True)
class Quantile:
    """A level of the response, and its 95 % interval."""

    value: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tail(CurveAnswer):
    """The tail of a response: how likely it is to reach each level.

    Attributes:
        inputs: The random variables.
        side: "upper" for P[response ≥ level], or "lower" for P[response ≤ level].
        probabilities: The largest and the least that were asked for. The table goes somewhat
            beyond them, where its band may be wider.

    The other attributes are those of `Result`, with the response as `y`.
    """

    inputs: Inputs
    side: str
    probabilities: tuple[float, float]

    @property
    def levels(self) -> Array:
        """The levels of the table, from the likeliest to the rarest."""
        return self._sign * self._x

    def at(self, level: float) -> Estimate:
        """Read the tail at one level.

        Args:
            level: A value of the response.

        Returns:
            The probability of reaching it, with `.pf`, `.beta` and `.interval`. For a level beyond
            the table, the interval is only a bound, and a warning says so.
        """
        x = self._sign * one_number(level, "level")
        if self._curve is None:
            return UNKNOWN
        found = self._curve.at(x)
        if self._x[0] <= x <= self._x[-1]:
            return found
        rarer, (low, high) = x > self._x[-1], found.interval
        bound = f"below {probability_text(high)}" if rarer else f"above {probability_text(low)}"
        warn(
            f"The level {level:g} lies beyond those learnt, {self.levels[0]:.4g} to "
            f"{self.levels[-1]:.4g}, so its probability is only known to be {bound}. Widen "
            "probabilities, and pass this tail as data=."
        )
        return Estimate(found.pf, (0.0, high) if rarer else (low, 1.0))

    def quantile(self, probability: float) -> Quantile:
        """Find the level that is reached with a given probability.

        Args:
            probability: A probability in or near the range that was learnt.

        Returns:
            The level as `.value`, with its 95 % `.interval`.
        """
        if not 0 < one_number(probability, "probability") < 1:
            raise ValueError(f"probability must lie between 0 and 1, not {probability!r}.")
        if self._curve is None:
            return Quantile(math.nan, (-math.inf, math.inf))
        value, least, most = self._curve.crossings(reliability_index(probability))
        largest, rarest = self.probabilities
        if math.isinf(value) and not rarest <= probability <= largest:
            raise ValueError(
                f"This tail was learnt for probabilities from {largest:g} to {rarest:g}, and "
                f"{probability:g} lies too far beyond. Widen probabilities, and pass it as data=."
            )
        first, last = float(self._x[0]), float(self._x[-1])
        ends = self._sign * min(least, last), self._sign * max(most, first)
        # An infinite value means that no level in the table has this probability. That is believed
        # only after convergence. Before it, the surrogate may just be too rough.
        value = value if self.converged else min(max(value, first), last)
        return Quantile(self._sign * value, (min(ends), max(ends)))

    @property
    def _sign(self) -> int:
        """The factor that turns a level into the curve's x, along which Pf decreases."""
        return 1 if self.side == "upper" else -1

    def _numbers(self) -> dict[str, Any]:
        return self._attributes("side", "probabilities", "levels", "pf", "low", "high")

    def _tables(self) -> list[TextTable]:
        largest, rarest = self.probabilities
        decades = (0.9, 0.5, *(10.0**-k for k in range(1, 16)))
        # A round probability is left out if it would stand close beside an end of the range.
        inner = (p for p in decades if 1.2 * rarest < p < largest / (1.2 if p < 0.5 else 1))
        rows = []
        for probability in dict.fromkeys([largest, *inner, rarest]) if self._curve else ():
            level = self.quantile(probability)
            digits = _digits(level)
            ends = " to ".join(f"{end:.{digits}g}" for end in level.interval)
            rows.append((f"{probability:.3g}", f"{level.value:.{digits}g}", ends))
        title = "Chance to exceed" if self.side == "upper" else "Chance to fall below"
        levels = TextTable(rows, (title, "Level", "95 % interval"))
        return [levels, TextTable(study_rows(self)), note_table(self.notes)]


def _digits(level: Quantile) -> int:
    """The number of significant digits that tells the ends of the level's interval apart."""
    width = level.interval[1] - level.interval[0]
    ratio = abs(level.value) / width if 0 < width < math.inf else 1.0
    return min(max(math.ceil(math.log10(max(ratio, 1.0))) + 2, 4), 12)
