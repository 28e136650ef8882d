"""Reads and checks the Pearson correlations that a user gave."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchrel._base.checks import finite

Pairs = dict[tuple[str, str], float]
# Lets through the asymmetry of a matrix that was computed in float32.
_ROUNDING = 1e-6


def read_pairs(
    correlation: Any, random_names: Sequence[str], obstacles: Mapping[str, str]
) -> Pairs:
    """The coefficients that are not zero, each pair once, in the order of the inputs.

    `obstacles` says of each input that cannot be correlated why not.
    """
    if correlation is None:
        return {}
    if not isinstance(correlation, Mapping):
        correlation = _matrix_as_pairs(correlation, random_names)
    position = {name: index for index, name in enumerate(random_names)}
    found: dict[tuple[int, int], float] = {}
    for pair, value in correlation.items():
        _check_pair(pair, position, obstacles)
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
    return {(random_names[i], random_names[j]): r for (i, j), r in sorted(found.items()) if r}


def _check_pair(pair: Any, position: Mapping[str, int], obstacles: Mapping[str, str]) -> None:
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise TypeError(
            f"The keys of correlation must be pairs of names, as in {{('R', 'S'): 0.3}}, "
            f"not {pair!r}."
        )
    for name in pair:
        if name in obstacles:
            raise ValueError(obstacles[name])
        if name not in position:
            raise ValueError(
                f"correlation names the unknown input {name!r}. The random inputs are "
                f"{', '.join(map(repr, position))}."
            )
    if pair[0] == pair[1]:
        raise ValueError(f"correlation pairs {pair[0]!r} with itself. Leave that pair out.")


def _matrix_as_pairs(given: Any, names: Sequence[str]) -> Pairs:
    if isinstance(given, Tensor):
        given = given.detach().cpu().double().numpy()
    elif hasattr(given, "columns") and hasattr(given, "loc"):
        given = _frame_in_order(given, names)
    try:
        matrix = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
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
    """A DataFrame's labels, if it has any, say which entry is which."""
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
