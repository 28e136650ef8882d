"""Looks for likely mistakes in the runs that a user gives, before any run is paid for."""

import numpy as np

from torchrel.records.points import Space
from torchrel.records.rows import Rows

# Distances along one axis of standard normal space. A study's own points never lie beyond the
# first, so it is suspicious if most rows do. No design of experiments goes beyond the second, so
# there a single row is suspicious.
_FAR, _ABSURD = 9.0, 35.0
# With correlated inputs, one wrong value gives the others large standard normal coordinates too. So
# a column is blamed only if its own value lies this many standard deviations from its median.
_ORDINARY = 2.0
# A few far rows may be known failures. It takes this many to suggest wrong units.
_LEAST_PATTERN = 3


def data_warnings(space: Space, rows: Rows, *, refuse: bool, blanks: bool) -> list[str]:
    """Find what a user should check in runs that were given.

    That is numbers that were not used, columns that seem to have other units than their inputs,
    and runs without a value.

    Args:
        space: The study's inputs.
        rows: The runs.
        refuse: Whether to raise ValueError for a column that has no plausible value at all.
        blanks: Whether runs without a value count as structural failures, and so need a warning.

    Returns:
        The texts of the warnings.
    """
    found = [rows.left_out] if rows.left_out else []
    x = np.where(np.isfinite(rows.x), rows.x, space.centre)  # NaN is refused elsewhere.
    # A valid value on the bound of its distribution also has a large standard normal coordinate.
    # Moved slightly away from the median, it leaves the support and gets NaN, which is not counted.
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
            f"({rows.listed(np.flatnonzero(far))}): at about "
            f"{np.median(x[far, j]):.4g}, where the input's median is {space.centre[j]:.4g}. "
            "Check the units of that column."
        )
        if refuse and far.all() and len(x) >= _LEAST_PATTERN:
            raise ValueError(f"{text} Nothing was recorded, and g was not run.")
        found.append(text)
    if blanks and (blank := rows.without_value):
        found.append(
            f"{len(blank)} row(s) of the data have no value of g ({rows.listed(blank)}), and "
            "on_error='failure' counts each as a failure of the structure. If they were not run, "
            "or the cells are merely blank, leave them out, or pass retry_failed=True to run them."
        )
    return found
