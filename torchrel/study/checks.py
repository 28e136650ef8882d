"""Checks of given data and of the budget, which are made before any run."""

import numpy as np

from torchrel.records.points import Space
from torchrel.study.rows import Rows

# In standard normal deviations. No probe or pool goes beyond the first, so it is suspicious if most
# rows do. No design of experiments goes beyond the second, so there one row is enough.
_FAR, _ABSURD = 9.0, 35.0
# Correlation passes a large normal score on to other inputs. So a column is blamed only if its own
# value also lies more than this many standard deviations from its median.
_ORDINARY = 2.0
# Fewer remote rows than this may be known failures, and are no evidence of wrong units.
_LEAST_PATTERN = 3


def remote_columns(space: Space, rows: Rows, *, refuse: bool) -> list[str]:
    """Warnings about columns that look as if they had other units than their inputs.

    With `refuse`, one that has no plausible value at all raises ValueError.
    """
    found = []
    x = np.where(np.isfinite(rows.x), rows.x, space.centre)  # NaN is refused elsewhere.
    # A valid value at the end of a bounded input has a large score too. Moving each value slightly
    # outwards gives such a one the score NaN, so that it is not counted.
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
            f"({rows.listed(np.flatnonzero(far).tolist())}): at about "
            f"{np.median(x[far, j]):.4g}, where the input's median is {space.centre[j]:.4g}. "
            "Check the units of that column."
        )
        if refuse and far.all() and len(x) >= _LEAST_PATTERN:
            raise ValueError(f"{text} Nothing was recorded, and g was not run.")
        found.append(text)
    return found


def blank_rows(rows: Rows) -> list[str]:
    """The warning for a study that counts runs without a value as failures."""
    blank = [row for row, outcome in enumerate(rows.outcomes) if outcome.error is not None]
    text = (
        f"{len(blank)} row(s) of the data have no value of g ({rows.listed(blank)}), and "
        "on_error='failure' counts each as a failure of the structure. If they were not run, or "
        "the cells are merely blank, leave them out, or pass retry_failed=True to run them."
    )
    return [text] if blank else []


def short_budget(max_calls: int, design_size: int) -> list[str]:
    """The warning for a budget that cannot pay for the initial design."""
    text = (
        f"max_calls={max_calls} is below the initial design: the first estimate needs "
        f"{design_size} runs that succeed. Raise max_calls, well beyond that."
    )
    return [text] if max_calls < design_size else []
