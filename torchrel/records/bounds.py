"""A bound that a run gives in place of a value, and how bounds are kept beside plain numbers.

Inside the package, the entries of a run are an array of numbers and an array of their `Kind`. The
second is None if all are values.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrel._base import Kind, finite
from torchrel.records.points import Array


@dataclass(frozen=True, repr=False)
class Bound:
    """The base of `AtLeast` and `AtMost`. As text, it is written as in a table: >0.4 or <=0."""

    value: float

    def __post_init__(self) -> None:
        what = f"The bound of {type(self).__name__}, which stands for one margin of one run,"
        object.__setattr__(self, "value", finite(self.value, what))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value!r})"

    def __str__(self) -> str:
        return (">" if isinstance(self, AtLeast) else "<=") + repr(self.value).removesuffix(".0")


class AtLeast(Bound):
    """In place of a margin: the run was ended once the margin was known to exceed `value`.

    `AtLeast(0)` says only that the margin is safe.

    Args:
        value: The bound, in the units of the margin.
    """


class AtMost(Bound):
    """In place of a margin: the run was ended once the margin was known to be `value` or less.

    `AtMost(0)` says only that the margin fails.

    Args:
        value: The bound, in the units of the margin.
    """


BY_KIND: dict[int, type[Bound]] = {Kind.ABOVE: AtLeast, Kind.AT_MOST: AtMost}


def with_bounds(numbers: Array, kinds: np.ndarray) -> np.ndarray:
    """Return `numbers` as an array of objects, with a `Bound` wherever `kinds` has one."""
    entries: Any = numbers.astype(object)
    for kind, bound in BY_KIND.items():
        entries[kinds == kind] = [bound(value) for value in numbers[kinds == kind].tolist()]
    return entries


def extent(numbers: Array, kinds: np.ndarray | None) -> tuple[Array, Array]:
    """Return the least and the largest true value that each of a run's entries allows."""
    if kinds is None:
        return numbers, numbers
    least = np.where(kinds == Kind.ABOVE, np.nextafter(numbers, np.inf), numbers)
    most = np.where(kinds == Kind.ABOVE, np.inf, numbers)
    return np.where(kinds == Kind.AT_MOST, -np.inf, least), most


def least_change(old: tuple[Any, Any], new: tuple[Any, Any]) -> Any:
    """The smallest difference between two runs that their bounds allow, for arrays or tensors.

    Args:
        old: The least and the largest values that the first run allows.
        new: Those that the second allows.

    Returns:
        The new values less the old ones, or 0 where the two ranges overlap.
    """
    return (new[0] - old[1]).clip(min=0) - (old[0] - new[1]).clip(min=0)
