"""The largest problems that a study accepts. Each limit is far above real use."""

import math
from collections.abc import Mapping

_FEWER_ROWS = "Nothing was recorded. Give the rows nearest to g = 0, and a few hundred others."

# For each quantity, its limit and what a user can do about exceeding it.
_LIMITS = {
    # A study needs more runs than inputs, and the time of a fit grows with the cube of the runs.
    "random inputs": (
        1_000,
        "Fix those that hardly matter as constants, or describe a property that varies in space "
        "or time as a RandomField with fewer terms.",
    ),
    # At this limit, each run takes 8 MB, in memory and on disk.
    "margins of g": (
        1_000_000,
        "Leave out those that are far from failing, or take the least over small groups of "
        "neighbours.",
    ),
    # Each row becomes a line of the journal, and every resume reads all lines.
    "rows of data": (100_000, _FEWER_ROWS),
    # This counts rows times margins. It amounts to 1.6 GB, of which a step holds a few copies.
    "values in the data": (200_000_000, _FEWER_ROWS),
}


def check_size(count: int, quantity: str) -> None:
    """Refuse a problem that is too large.

    Args:
        count: How many there are of `quantity`.
        quantity: "random inputs", "margins of g", "rows of data" or "values in the data".

    Raises:
        ValueError: `count` exceeds the limit. The message gives the limit and a cure.
    """
    limit, cure = _LIMITS[quantity]
    if count > limit:
        raise ValueError(f"There are {count:,} {quantity}, and the limit is {limit:,}. {cure}")


def count_values(y: object) -> int:
    """Count the numbers in nested lists, dicts and arrays, without copying any of them.

    Args:
        y: The values of some runs, as a user gives them.

    Returns:
        The count. To save time, a list that starts with a float is taken to hold only numbers.
    """
    if isinstance(y, Mapping):
        return sum(map(count_values, y.values()))
    if isinstance(y, list | tuple):
        return len(y) if y and type(y[0]) is float else sum(map(count_values, y))
    return math.prod(getattr(y, "shape", ()))
