"""The largest problems that a study takes on. Each limit is far above real use."""

import math
from collections.abc import Mapping

# The time of a fit grows with the cube of the number of runs, which must exceed that of the inputs.
MOST_INPUTS = 1_000
# Each row is a line of the journal, and a resume reads them all.
MOST_ROWS = 100_000
# With this many margins, each run takes 8 MB, in memory and on disk.
MOST_MARGINS = 1_000_000
# The limit on rows times margins. That is 1.6 GB, of which a step holds a few copies.
MOST_VALUES = 200_000_000


def check_input_count(count: int) -> None:
    if count > MOST_INPUTS:
        raise ValueError(
            f"There are {count:,} random inputs, and the limit is {MOST_INPUTS:,}. Fix those that "
            "hardly matter as constants, or describe a property that varies in space or time as "
            "a RandomField with fewer terms."
        )


def check_margin_count(count: int) -> None:
    if count > MOST_MARGINS:
        raise ValueError(
            f"g gives {count:,} margins, and the limit is {MOST_MARGINS:,}. Leave out those that "
            "are far from failing, or take the least over small groups of neighbours."
        )


def check_data_size(rows: int, y: object) -> None:
    if rows > MOST_ROWS:
        excess = f"{rows:,} rows of data"
    elif (values := _count(y)) > MOST_VALUES:
        excess = f"{values:,} values in the data"
    else:
        return
    raise ValueError(
        f"There are {excess}, and the limits are {MOST_ROWS:,} rows and {MOST_VALUES:,} values. "
        "Nothing was recorded. Give the rows nearest to g = 0, and a few hundred of the others."
    )


def _count(y: object) -> int:
    """Count the numbers in `y` without copying. A list that starts with a float counts as flat."""
    if isinstance(y, Mapping):
        return sum(map(_count, y.values()))
    if isinstance(y, list | tuple):
        return len(y) if y and type(y[0]) is float else sum(map(_count, y))
    return math.prod(getattr(y, "shape", ()))
