"""The one definition of when two points, or two values, count as the same.

Two points that the study computed itself are the same if they lie within `SAME_POINT` of each
other. Numbers that come from a user have often been rounded, by printing or by float32. Two of
those are the same if one could be a rounded copy of the other.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

Array = NDArray[np.float64]

# A distance in standard normal space. It exceeds the error of mapping to physical units and back.
SAME_POINT = 1e-6
# Twice the relative rounding error of float32. That of a spreadsheet's 15 digits is smaller.
LAST_BITS = 2e-7
# The largest relative error of a number that is printed with three significant digits.
_THREE_DIGITS = 5e-3
# A round coordinate such as 300 may well be exact. So its trailing zeros are taken for rounding
# only up to this many standard deviations of its input.
_COARSEST_ROUNDING = 0.1
# In standard deviations of each input, how far a told point may be from the asked one that it
# answers, whatever its digits. That allows for a conversion of units with a rounded factor.
ANSWER_TOLERANCE = 1e-3
# Half a unit of the last printed digit, plus a little for the error of computing a difference.
_HALF_DIGIT = 0.501
# Printing more digits than this causes a smaller error than `LAST_BITS`.
_MOST_DIGITS = 7
# A larger number than this is a placeholder for a missing value, and would overflow in a search.
_LARGEST = 1e100


def nearest(points: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Find the nearest of `others` to each point.

    Args:
        points: n × k.
        others: m × k, with at least one row.

    Returns:
        The n distances, and the n row numbers in `others`.
    """
    # The faster formula, by a matrix product, loses the digits that `SAME_POINT` needs.
    mode = "donot_use_mm_for_euclid_dist"
    found = [torch.cdist(block, others, compute_mode=mode).min(1) for block in points.split(4096)]
    distances, rows = (torch.cat(part) for part in zip(*found, strict=True))
    return distances, rows


def close_pairs(points: Array, reach: Array, others: Array) -> NDArray[np.intp]:
    """Find all pairs (i, j) with |points[i] − others[j]| ≤ reach[i] in every column.

    Args:
        points: n × k. A row that is not finite is in no pair.
        reach: The largest difference to allow in each entry of `points`, n × k.
        others: m × k. A row that is not finite is in no pair.

    Returns:
        One row for each pair, the closest pairs first.
    """
    left, right = (np.flatnonzero((abs(x) < _LARGEST).all(axis=1)) for x in (points, others))
    if not (len(left) and len(right)):
        return np.empty((0, 2), dtype=np.intp)
    # The tree can only search cubes, so each column is divided by its median reach. The cubes are
    # large enough to hold each point's box, and the pairs outside the box are removed afterwards.
    unit = np.median(reach[left], axis=0).clip(min=1 / _LARGEST)
    radii = (reach[left] / unit).max(axis=1) * (1 + 1e-6)
    found = KDTree(others[right] / unit).query_ball_point(points[left] / unit, radii, p=np.inf)
    i, j = left.repeat(list(map(len, found))), right[np.concatenate(list(found)).astype(np.intp)]
    gaps = np.abs(points[i] - others[j])
    order = gaps.max(axis=1).argsort(kind="stable")
    return np.column_stack([i, j])[order[np.all(gaps[order] <= reach[i[order]], axis=1)]]


def print_error(values: Array) -> Array:
    """Bound the error that printing may have left in each value.

    Args:
        values: Numbers of any shape.

    Returns:
        Half of each value's last digit that is not zero: 0.05 for 12.3, and 50 for 1200. It is 0
        for a value that shows more than seven digits.
    """
    size = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    step = 10.0 ** np.floor(np.log10(np.where(size > 1e-290, size, 1.0)))
    last_digit = np.zeros_like(size)
    for _ in range(_MOST_DIGITS):
        steps = size / step
        ends_here = (last_digit == 0) & (np.abs(steps - steps.round()) <= 1e-14 * steps)
        last_digit, step = np.where(ends_here, step, last_digit), step / 10
    return _HALF_DIGIT * last_digit


def coordinate_error(x: Array, deviations: Array) -> Array:
    """Bound the error that printing or float32 may have left in the coordinates of points.

    Args:
        x: Points in physical units, … × d.
        deviations: The standard deviation of each of the d inputs.

    Returns:
        A bound for each entry of `x`, in physical units.
    """
    coarsest = _COARSEST_ROUNDING * deviations + _THREE_DIGITS * np.abs(x)
    return np.minimum(print_error(x), coarsest) + LAST_BITS * np.abs(x)


def same_constant(told: Array, constant: float) -> NDArray[np.bool_]:
    """Say which told values could be a constant input, printed with three or more digits.

    Args:
        told: The input's value in each of n runs.
        constant: Its declared value.

    Returns:
        A mask of n entries. For 9.80665, it is true for 9.81, but not for 9.8123: that has more
        digits, and differs in them.
    """
    same = np.isclose(told, constant, rtol=_THREE_DIGITS, atol=0)
    values, rows = np.unique(told[same], return_inverse=True)
    # A printed value may since have been through float32, which leaves six digits as they were.
    printed = np.array([float(f"{value:.6g}") for value in values])
    same[same] = (np.abs(values - constant) <= print_error(printed) + 1e-6 * np.abs(values))[rows]
    return same


def value_error(values: Array) -> Array:
    """Bound the error that printing or float32 may have left in values of g.

    Args:
        values: Numbers of any shape.

    Returns:
        A bound for each value. Unlike in `print_error`, the trailing zeros of a value that shows
        fewer than three digits count as exact: the bound is 0.5 for 1200, but 5e4 for 1.23e+07.
    """
    error = print_error(values)
    has_three_digits = error < 1.01 * _THREE_DIGITS * np.abs(values)
    return np.where(has_three_digits, error, error.clip(max=_HALF_DIGIT)) + LAST_BITS * abs(values)


def same_values(older: Array, newer: Array, slack: Array | float = 0.0) -> NDArray[np.bool_]:
    """Say whether runs that are told again have the values that they had before.

    Args:
        older: The margins of n runs as first told, n × m, with NaN for a failed run.
        newer: The margins as told again.
        slack: A further difference to allow, for all margins or for each.

    Returns:
        For each run, whether in every margin one value could be a rounded copy of the other. An
        older value is taken to have at least three digits, so that 12.3 is a correction of 12.
    """
    excess = np.abs(older - newer) - slack
    same = (excess <= 0) | (np.isnan(older) & np.isnan(newer))
    older, newer = older[~same], newer[~same]
    of_older = np.minimum(value_error(older), 1.01 * _THREE_DIGITS * np.abs(older))
    same[~same] = excess[~same] <= np.maximum(of_older, value_error(newer))
    return np.asarray(same.all(axis=1))
