"""The answers of `exceedance` and `sweep`."""

import math
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special

from torchrel.explain.tables import Table, note_table
from torchrel.inputs import Inputs
from torchrel.inputs.checks import is_real
from torchrel.inputs.family import Range
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.records.points import Array
from torchrel.results.advice import caller_level
from torchrel.results.answer import Answer, ReliabilityWarning
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.display import interval_text, probability_text, study_rows

_UNKNOWN = Estimate(math.nan, (0.0, 1.0))
_SHOWN_VALUES = 7
# A parameter's distribution is summed over so many cells, out to this many deviations.
_CELLS, _REACH = 8000, 8.0
# What lies beyond the range gets a warning once it leaves this share of the total open.
_NOTEWORTHY = 0.02
# A curve that changes by less than this share over its last eighth may go either way.
_FLAT = 0.01


@dataclass(frozen=True)
class Quantile:
    """A level of the response, and its 95 % interval."""

    value: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Tabled(Answer):
    _curve: BetaCurve | None = None

    @property
    def pf(self) -> Array:
        """The curve as a table, with its 95 % band from `low` to `high`."""
        return self._table[0]

    @property
    def low(self) -> Array:
        return self._table[1]

    @property
    def high(self) -> Array:
        return self._table[2]

    @property
    def _x(self) -> Array:
        return np.empty(0) if self._curve is None else self._curve.x

    @property
    def _table(self) -> Array:
        return np.empty((3, 0)) if self._curve is None else self._probabilities(self._curve.x)

    @abstractmethod
    def _probabilities(self, x: Any) -> Array: ...

    def _numbers(self) -> dict[str, Any]:
        return {"pf": self.pf, "low": self.low, "high": self.high}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tail(_Tabled):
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
        x = self._sign * _number(level, "level")
        if self._curve is None:
            return _UNKNOWN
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
        if not 0 < _number(probability, "probability") < 1:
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

    def _tables(self) -> list[Table]:
        largest, rarest = self.probabilities
        decades = (10.0**-k for k in range(1, 16))
        shown = [largest, *(p for p in decades if 1.2 * rarest < p < largest / 1.2), rarest]
        rows = []
        for probability in dict.fromkeys(shown) if self._curve else ():
            level = self.quantile(probability)
            digits = _digits(level)
            ends = " to ".join(f"{end:.{digits}g}" for end in level.interval)
            rows.append((f"{probability:.3g}", f"{level.value:.{digits}g}", ends))
        title = "Chance to exceed" if self.side == "upper" else "Chance to fall below"
        levels = Table(rows, (title, "Level", "95 % interval"))
        return [levels, Table(study_rows(self)), note_table(self.notes)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve(_Tabled):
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
        if not low - 1e-9 * (high - low) <= _number(value, self.name) <= high + 1e-9 * (high - low):
            raise ValueError(
                f"This curve goes from {self.name} = {low:g} to {high:g}, which leaves out "
                f"{value:g}. Sweep a wider range, and pass this curve as data=."
            )
        if self._curve is None:
            return _UNKNOWN
        pf, least, most = self._probabilities(self._range.position(value)).tolist()
        return Estimate(pf, (least, most))

    def integrate(self, distribution: Any) -> Estimate:
        """Pf if the parameter is itself random, as a hazard is for a fragility curve.

        `distribution` is any that an input can have. Beyond the range, Pf is taken as at its end,
        and the interval allows for the curve going on to 0 or 1, whichever way it was heading.
        """
        values, weights = _cells(self.name, distribution)
        if self._curve is None:
            return _UNKNOWN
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

    def _tables(self) -> list[Table]:
        rows = []
        for value in self._range.value(np.linspace(0, 1, _SHOWN_VALUES)) if self._curve else ():
            shown = min(max(float(f"{value:.4g}"), self._range.low), self._range.high)
            found = self.at(shown)
            cells = probability_text(found.pf), interval_text(found), f"{found.beta:.3f}"
            if found.interval == (0, self.min_pf):
                cells = f"below {self.min_pf:g}", "", f"above {reliability_index(self.min_pf):.1f}"
            rows.append((f"{shown:g}", *cells))
        points = Table(rows, (self.name, "Pf", "95 % interval", "Beta"))
        return [points, Table(study_rows(self)), note_table(self.notes)]


def _number(value: Any, name: str) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if not is_real(value) or math.isnan(value):
        raise TypeError(
            f"{name} must be one number, not {value!r:.80}. The whole curve is in .pf, .low and "
            ".high."
        )
    return float(value)


def _digits(level: Quantile) -> int:
    """Enough to tell the interval's ends apart."""
    width = level.interval[1] - level.interval[0]
    ratio = abs(level.value) / width if 0 < width < math.inf else 1.0
    return min(max(math.ceil(math.log10(max(ratio, 1.0))) + 2, 4), 12)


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
