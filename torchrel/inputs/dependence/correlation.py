"""Reads and checks the Pearson correlations that a user gave."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from torchrel._base import finite, float_array

Pairs = dict[tuple[str, str], float]
# A matrix may be asymmetric by this much, as one that was computed in float32 can be.
_ROUNDING = 1e-6


def read_pairs(correlation: Any, names: Sequence[str], refusals: Mapping[str, str]) -> Pairs:
    """Checks the argument `correlation` of `Inputs`, and brings it into one form.

    Args:
        correlation: None, a dict by pairs of names, or a matrix as an array, tensor or DataFrame.
        names: The names of the k random inputs, in the order of a matrix.
        refusals: For each input that cannot be correlated, the error message that says why.

    Returns:
        The coefficients that are not zero. Each pair occurs once, in the order of `names`.
    """
    if correlation is None:
        return {}
    if not isinstance(correlation, Mapping):
        correlation = _matrix_as_pairs(correlation, names)
    position = {name: index for index, name in enumerate(names)}
    found: dict[tuple[int, int], float] = {}
    for pair, value in correlation.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            example = "pairs of names, as in {('R', 'S'): 0.3}"
            raise TypeError(f"The keys of correlation must be {example}, not {pair!r}.")
        for name in pair:
            check_member(name, position, refusals, "correlation")
        if pair[0] == pair[1]:
            raise ValueError(f"correlation pairs {pair[0]!r} with itself. Leave that pair out.")
        what = f"The correlation of {pair[0]!r} and {pair[1]!r}"
        rho = finite(value, what)
        if abs(rho) >= 1:
            raise ValueError(
                f"{what} must lie strictly between -1 and 1, not {rho:g}. If one input fixes "
                "the other, keep one and compute the other inside g."
            )
        i, j = sorted(position[name] for name in pair)
        if found.setdefault((i, j), rho) != rho:
            raise ValueError(f"{what} is given twice, as {found[i, j]} and {rho}. Keep one.")
    return {(names[i], names[j]): r for (i, j), r in sorted(found.items()) if r}


def check_member(name: str, names: Collection[str], refusals: Mapping[str, str], what: str) -> None:
    """Raises a ValueError unless `name` is an input that `what`, a correlation or copula, can join.

    `names` and `refusals` are as for `read_pairs`.
    """
    if name in refusals:
        raise ValueError(refusals[name])
    if name not in names:
        known = ", ".join(repr(each) for each in names if each not in refusals)
        raise ValueError(f"{what} names the unknown input {name!r}. It can join {known}.")


def _matrix_as_pairs(given: Any, names: Sequence[str]) -> Pairs:
    if hasattr(given, "columns") and hasattr(given, "loc"):
        given = _frame_in_order(given, names)
    try:
        matrix = float_array(given, "correlation")
    except TypeError:
        raise TypeError(
            "correlation must be a dict such as {('R', 'S'): 0.3}, or a square matrix of numbers."
        ) from None
    k = len(names)
    if matrix.shape != (k, k):
        raise ValueError(
            f"The correlation matrix must be {k} × {k}, over the random inputs "
            f"{', '.join(map(repr, names))} and no constants, but has shape {matrix.shape}. "
            "Pairs also work: {('R', 'S'): 0.3}."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("The correlation matrix must be finite, but holds NaN or infinity.")
    if np.abs(matrix.diagonal() - 1).max() > _ROUNDING:
        raise ValueError(
            "The correlation matrix must have ones on its diagonal. If it is a covariance "
            "matrix, divide each entry by the two standard deviations."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING):
        raise ValueError(
            f"The correlation matrix must be symmetric, but has both {matrix[i, j]:g} and "
            f"{matrix[j, i]:g} for {names[i]!r} and {names[j]!r}."
        )
    return {(names[i], names[j]): matrix[i, j] for i, j in np.argwhere(np.triu(matrix, 1))}


def _frame_in_order(frame: Any, names: Sequence[str]) -> Any:
    """Sorts a DataFrame's rows and columns by their labels, if it has any, into `names`' order."""
    if not any(isinstance(column, str) for column in frame.columns):
        return frame
    if set(frame.columns) != set(names):
        raise ValueError(
            f"The correlation table has the columns {list(frame.columns)}, but the random "
            f"inputs are {list(names)}."
        )
    if set(frame.index) != set(names):
        frame = frame.set_axis(frame.columns, axis=0)
    return frame.loc[list(names), list(names)]
