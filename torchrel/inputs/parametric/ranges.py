"""The values that a parameter may take: a continuous range, or the sizes that are in stock.

Searches work on positions from 0 to 1, which a `Range` or a `Stock` maps to values.
"""

import bisect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchrel._base import finite, is_real
from torchrel.inputs.variables.discrete import DiscreteLaw, Label, plain_label

# With more parameters, the search on the surrogate would take minutes a step and not be global.
_MOST_PARAMETERS = 20
# The inputs are built for every value of a parameter before the first run, which takes seconds for
# this many.
_MOST_VALUES = 10_000
# A positive range whose ends differ by at least this factor is scaled logarithmically.
_WIDE = 5.0
# A value that a user names may differ from the listed one by this fraction, and lie beyond a range
# by this fraction of its width, since it may have been computed.
_ROUNDING = 1e-9
_EXAMPLE = "{'t': (8, 14)}"
_LOOK_UP = "its properties in the function that returns the inputs"


@dataclass(frozen=True)
class Choice:
    """The values that a parameter of `design` may take: `Choice([12.3, 15.5, 19.2])`.

    `inputs`, g, the cost and the constraints get them exactly as they are listed.

    Args:
        values: Numbers in any order, or names in the order of their size.
    """

    values: tuple[Any, ...]

    def __post_init__(self) -> None:
        given: Any = self.values
        if isinstance(given, str | bytes) or not isinstance(given, Iterable):
            raise TypeError(f"Choice takes a list, as in Choice([8, 10, 12]), not {given!r:.80}.")
        values = tuple(dict.fromkeys(plain_label(each, "Choice", _LOOK_UP) for each in given))
        names = sum(isinstance(value, str) for value in values)
        if 0 < names < len(values):
            raise TypeError("The values of a Choice must be all numbers or all strings.")
        if names and isinstance(given, set | frozenset):
            raise TypeError("A set has no order. List the names of a Choice in order of size.")
        if len(values) < 2:
            raise ValueError(
                f"A Choice needs at least two values, not {list(values)}. Give a single one as a "
                "constant among the inputs."
            )
        object.__setattr__(self, "values", values)

    def __repr__(self) -> str:
        return f"Choice({list(self.values)})"


class Range(NamedTuple):
    """The range of a continuous parameter."""

    low: float
    high: float

    def value(self, position: Any) -> Any:
        """Returns the parameter's value at a position, or at an array of them."""
        low, high = self
        inner = low * (high / low) ** position if self.is_wide else low + position * (high - low)
        return np.where(np.asarray(position) >= 1, high, np.clip(inner, low, high))

    def position(self, value: Any) -> Any:
        """Returns the position of a value, or of an array of them. This inverts `value`."""
        low, high = self
        value = np.clip(value, low, high)
        if self.is_wide:
            return np.log(value / low) / np.log(high / low)
        return (value - low) / (high - low)

    @property
    def is_wide(self) -> bool:
        """Whether positions are linear in the logarithm of the value."""
        return 0 < _WIDE * self.low <= self.high

    @property
    def given(self) -> tuple[float, float]:
        """The range as users write it."""
        return self.low, self.high

    def argument(self, position: float) -> float:
        """Returns the value that the user's functions get at a position."""
        return float(self.value(position))

    def find(self, name: str, value: Any) -> float:
        """Returns the position of a `value` that a user gives for the parameter `name`."""
        value, rounding = finite(value, name), _ROUNDING * (self.high - self.low)
        if not self.low - rounding <= value <= self.high + rounding:
            raise ValueError(
                f"{name} goes from {self.low:g} to {self.high:g}, which leaves out {value:g}. "
                "Repeat the study with a wider range, and pass this answer as data=."
            )
        return float(self.position(value))


class Stock:
    """The listed values of a parameter. Any position stands for the value that lies nearest.

    Attributes:
        given: The `Choice` or `range` that lists them.
        law: The values as the states of a discrete law. Numbers are sorted, and words are numbered
            from 0 in the order in which they are listed.
        span: The range from the first state's number to the last one's.
        positions: The position of each value in that range.
    """

    def __init__(self, given: Choice | range) -> None:
        labels: Any = given.values if isinstance(given, Choice) else given
        self.given, self.law = given, listing(labels)
        self.span = Range(*self.law.values[[0, -1]].tolist())
        self.positions: list[float] = self.span.position(self.law.values).tolist()
        self._edges = np.convolve(self.positions, [0.5, 0.5], "valid").tolist()

    def index(self, position: float) -> int:
        """Returns the index of the listed value that is nearest to a position."""
        return bisect.bisect_left(self._edges, position)

    def position(self, value: Any) -> Any:
        """Returns the position of a number in a row of `X`, or of an array of them."""
        return self.span.position(value)

    def value(self, position: float) -> float:
        """Returns the entry of `X` at a position: the listed number, or the index of a word."""
        return float(self.law.values[self.index(position)])

    def argument(self, position: float) -> Label:
        """Returns the value that the user's functions get at a position."""
        return self.law.labels[self.index(position)]

    def find(self, name: str, value: Any) -> float:
        """Returns the position of a `value` that a user gives for the parameter `name`."""
        for label, position in zip(self.law.labels, self.positions, strict=True):
            if is_real(label) and is_real(value):
                if math.isclose(value, label, rel_tol=_ROUNDING):  # type: ignore[arg-type]
                    return position
            elif isinstance(value, str | bool) and value == label:
                return position
        raise ValueError(f"{name} must be one of {self.given!r:.200}, not {value!r:.80}.")


def listing(labels: Iterable[Any]) -> DiscreteLaw:
    """Returns the `labels` as the equally likely states of a discrete law. Numbers are sorted."""
    labels = list(labels)
    ordered = labels if isinstance(labels[0], str) else sorted(labels)
    return DiscreteLaw(ordered, np.ones(len(labels)))


def position_of(
    ranges: Mapping[str, Range | Stock], values: Mapping[str, Any]
) -> tuple[float, ...]:
    """Checks the `values` that a user gives for all parameters, and returns their position."""
    if values.keys() != ranges.keys():
        raise TypeError(
            f"The parameters are {', '.join(ranges)}, and each takes a value by keyword. Got "
            f"{', '.join(values) or 'none'}."
        )
    return tuple(each.find(name, values[name]) for name, each in ranges.items())


def parameter_text(values: Mapping[str, object]) -> str:
    """Formats the `values` of some parameters, as "t = 10.2, n = 8"."""
    texts = (f"{value:.6g}" if isinstance(value, float) else value for value in values.values())
    return ", ".join(f"{name} = {text}" for name, text in zip(values, texts, strict=True))


def read_ranges(ranges: Any) -> dict[str, Range | Stock]:
    """Checks the argument `ranges` of a sweep or a design, and returns it."""
    if not (isinstance(ranges, Mapping) and all(isinstance(name, str) for name in ranges)):
        raise TypeError(f"Give the ranges as a dict by name, as in {_EXAMPLE}, not {ranges!r:.80}.")
    if not 0 < len(ranges) <= _MOST_PARAMETERS:
        raise ValueError(f"Give ranges of 1 to {_MOST_PARAMETERS} parameters, not {len(ranges)}.")
    return {name: _read_range(name, given) for name, given in ranges.items()}


def _read_range(name: str, given: Any) -> Range | Stock:
    if isinstance(given, Choice | range):
        values = given.values if isinstance(given, Choice) else given
        if len(values[:2]) < 2:
            raise ValueError(
                f"{name!r} needs at least two values, but {given!r} has {len(values)}. A range "
                "leaves out its upper end, so range(4, 13) goes from 4 to 12."
            )
        if values[_MOST_VALUES:]:
            raise ValueError(
                f"{name!r} has over {_MOST_VALUES:,} values. Give such fine steps as a pair "
                "(lower, upper), and round the answer up."
            )
        return Stock(given)
    ends = given.tolist() if hasattr(given, "tolist") else given
    if not (isinstance(ends, list | tuple) and len(ends) == 2 and all(map(is_real, ends))):
        raise TypeError(
            f"The range of {name!r} must be a pair (lower, upper), as in {_EXAMPLE}. A design also "
            f"takes Choice([8, 10, 14]) and range(4, 13). Got {given!r:.80}."
        )
    if not -math.inf < ends[0] < ends[1] < math.inf:
        raise ValueError(
            f"The range of {name!r} must be finite, with the lower end first. Got {given!r}."
        )
    return Range(float(ends[0]), float(ends[1]))
