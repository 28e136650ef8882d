"""What is refused or questioned before any run is paid for: sizes, and earlier data."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from torchrel.records.outcomes import Outcome
from torchrel.records.points import Array, Space

# A fit costs the cube of the runs, and the first one needs more runs than there are inputs.
MOST_INPUTS = 1_000
# Each row is a line of the journal, and a resume reads them all.
MOST_ROWS = 100_000
# Each run then takes 8 MB, in memory and on disk.
MOST_MARGINS = 1_000_000
# Rows times margins: 1.6 GB, of which a step holds a few copies.
MOST_VALUES = 200_000_000

# In normal scores. No probe or pool goes beyond the first; no design at all beyond the second.
_FAR, _ABSURD = 9.0, 35.0
# Correlation passes a large score on to other inputs, whose values stay within so many deviations.
_ORDINARY = 2.0
# Fewer rows than this may be failures that the user knows of, however remote.
_LEAST_PATTERN = 3
_ROWS_LISTED = 10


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
    """The numbers in `y`, without copying them. A list that starts with one is taken as flat."""
    if isinstance(y, Mapping):
        return sum(map(_count, y.values()))
    if isinstance(y, list | tuple):
        return len(y) if y and type(y[0]) is float else sum(map(_count, y))
    return math.prod(getattr(y, "shape", ()))


def remote_columns(space: Space, x: Array, *, refuse: bool) -> list[str]:
    """Warnings about columns of `x` that look as if they had other units than their inputs.

    With `refuse`, one that has no plausible value at all raises ValueError.
    """
    found = []
    x = np.where(np.isfinite(x), x, space.centre)  # Refused later, by row.
    # The end of a bounded input has a large score too. A step outwards turns that into NaN.
    outwards = np.nextafter(x + 1e-9 * np.abs(x) * np.sign(x - space.centre), 2 * x - space.centre)
    scores = np.abs(space.to_normal(outwards).numpy())
    for name, score in zip(space.inputs.random_names, scores.T, strict=True):
        j = space.names.index(name)
        far = (score > _FAR) & (np.abs(x[:, j] - space.centre[j]) > _ORDINARY * space.spread[j])
        if far.sum() < max(_LEAST_PATTERN, len(x) / 2):
            far &= score > _ABSURD
        if not far.any():
            continue
        text = (
            f"Column {name} of the data lies implausibly far out in {far.sum()} of {len(x)} rows "
            f"({_listed(np.flatnonzero(far).tolist())}): at about {np.median(x[far, j]):.4g}, "
            f"where the input's median is {space.centre[j]:.4g}. Check the units of that column."
        )
        if refuse and far.all() and len(x) >= _LEAST_PATTERN:
            raise ValueError(f"{text} Nothing was recorded, and g was not run.")
        found.append(text)
    return found


def blank_rows(outcomes: Sequence[Outcome]) -> list[str]:
    """The warning for a study that counts runs without a value as failures."""
    rows = [row for row, outcome in enumerate(outcomes) if outcome.error is not None]
    text = (
        f"{len(rows)} row(s) of the earlier data have no value of g ({_listed(rows)}), and "
        "on_error='failure' counts each as a failure of the structure. If they were not run, or "
        "the cells are merely blank, leave them out, or pass retry_failed=True to run them."
    )
    return [text] if rows else []


def short_budget(max_calls: int, design_size: int) -> list[str]:
    text = (
        f"max_calls={max_calls} is below the initial design: the first estimate needs "
        f"{design_size} runs that succeed. Raise max_calls, well beyond that."
    )
    return [text] if max_calls < design_size else []


def _listed(rows: list[int]) -> str:
    shown = ", ".join([*map(str, rows[:_ROWS_LISTED]), *["…"] * (len(rows) > _ROWS_LISTED)])
    return f"rows {shown}, counting from 0"
