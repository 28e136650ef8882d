"""The answer of `exceedance`."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from torchrel._base.warning import ReliabilityWarning
from torchrel.explain.tables import TextTable, note_table
from torchrel.inputs import Inputs
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.records.points import Array
from torchrel.results.advice import caller_level
from torchrel.results.display import probability_text, study_rows
from torchrel.results.tabled import UNKNOWN, Tabled, one_number


@dataclass(frozen=True)
class Quantile:
    """A level of the response, and its 95 % interval."""

    value: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tail(Tabled):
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
        """The probability of reaching `level`. Beyond the table, only a bound of it is known."""
        x = self._sign * one_number(level, "level")
        if self._curve is None:
            return UNKNOWN
        found = self._curve.at(x)
        if self._x[0] <= x <= self._x[-1]:
            return found
        rarer, (low, high) = x > self._x[-1], found.interval
        bound = f"below {probability_text(high)}" if rarer else f"above {probability_text(low)}"
        warnings.warn(
            f"The level {level:g} lies beyond those learnt, {self.levels[0]:.4g} to "
            f"{self.levels[-1]:.4g}, so its probability is only known to be {bound}. Widen "
            "probabilities, and pass this tail as data=.",
            ReliabilityWarning,
            stacklevel=caller_level(),
        )
        return Estimate(found.pf, (0.0, high) if rarer else (low, 1.0))

    def quantile(self, probability: float) -> Quantile:
        """The level that is reached with that probability, with `.value` and `.interval`."""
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
        # A rough surrogate may not get that far. A sound one does not only if no level does.
        value = value if self.converged else min(max(value, first), last)
        return Quantile(self._sign * value, (min(ends), max(ends)))

    @property
    def _sign(self) -> int:
        return 1 if self.side == "upper" else -1

    def _probabilities(self, x: Any) -> Array:
        assert self._curve is not None
        return self._curve.probabilities(x)

    def _numbers(self) -> dict[str, Any]:
        own = {"side": self.side, "probabilities": self.probabilities, "levels": self.levels}
        return own | super()._numbers()

    def _tables(self) -> list[TextTable]:
        largest, rarest = self.probabilities
        decades = (0.9, 0.5, *(10.0**-k for k in range(1, 16)))
        shown = [
            largest,
            *(p for p in decades if 1.2 * rarest < p < largest / (1.2 if p < 0.5 else 1)),
            rarest,
        ]
        rows = []
        for probability in dict.fromkeys(shown) if self._curve else ():
            level = self.quantile(probability)
            digits = _digits(level)
            ends = " to ".join(f"{end:.{digits}g}" for end in level.interval)
            rows.append((f"{probability:.3g}", f"{level.value:.{digits}g}", ends))
        title = "Chance to exceed" if self.side == "upper" else "Chance to fall below"
        levels = TextTable(rows, (title, "Level", "95 % interval"))
        return [levels, TextTable(study_rows(self)), note_table(self.notes)]


def _digits(level: Quantile) -> int:
    """Enough to tell the interval's ends apart."""
    width = level.interval[1] - level.interval[0]
    ratio = abs(level.value) / width if 0 < width < math.inf else 1.0
    return min(max(math.ceil(math.log10(max(ratio, 1.0))) + 2, 4), 12)
