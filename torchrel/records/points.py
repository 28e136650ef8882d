"""Reads the points that a user tells, checks them, and matches them to those that were asked."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrel.inputs import TURN, Inputs, Limits, check_moves, joint_of
from torchrel.records import sameness
from torchrel.records.sameness import Array

_Key = TypeVar("_Key")


class Space:
    """The points that a study's inputs can produce, as rows of values in physical units.

    Args:
        inputs: The study's inputs.
        bounds: For some inputs, the limits within which g may be called.

    Attributes:
        names: The names of the d columns.
        centre: The median of each column.
        spread: The standard deviation of each column.
    """

    def __init__(self, inputs: Inputs, bounds: Mapping[str, Limits] | None = None) -> None:
        self.inputs, self._joint, self._bounds = inputs, joint_of(inputs), bounds or {}
        self.names = tuple(inputs.names)
        self._is_constant = np.array([name in self._joint.constants for name in self.names])
        self.centre, self.spread = median_point(inputs), self._joint.spreads()
        self._angles = [self.names.index(name) for name in inputs.periodic]
        self._periods = np.array(list(inputs.periodic.values()))
        # The column of physical space behind each of those that `scaled` returns.
        self._compared = [*np.flatnonzero(~self._is_constant).tolist(), *self._angles]

    def read(self, X: Any) -> Array:
        """Read points in any form that `Study.tell` takes, apart from a file.

        Args:
            X: Named columns, or an array with its columns in order. Constants may be left out.

        Returns:
            The points, n × d. Constants and discrete values that were rounded are exact again,
            and a periodic input that lay outside its range is moved into it by whole periods.
        """
        if _is_list_of_dicts(X):
            return np.concatenate([self.read(row) for row in X])
        if (columns := columns_of(X)) is not None:
            return self._from_columns(columns)
        has_words = any(states.law.has_words for states in self._joint.discrete)
        as_cells = has_words and not isinstance(X, Tensor)
        x = np.array(_plain(X), dtype=object) if as_cells else read_numbers(X, "X")
        widths = (len(self.names), self.inputs.dim)
        if x.size == 0:
            return np.empty((0, len(self.names)))
        if x.ndim < 2:
            x = x.reshape(1, -1) if x.size in widths or 1 not in widths else x.reshape(-1, 1)
        if x.ndim != 2 or x.shape[1] not in widths:
            raise ValueError(
                f"X must have one row a point and the columns {', '.join(self.names)}, "
                f"but its shape is {x.shape}."
            )
        names = self.names if x.shape[1] == len(self.names) else self.inputs.random_names
        return self._from_columns(dict(zip(names, x.T, strict=True)))

    def to_normal(self, x: Array) -> Tensor:
        """Map the points `x` (n × d) to standard normal space (n × k). Impossible ones get NaN."""
        return self.inputs.to_normal(torch.tensor(x, device="cpu"))

    def may_run(self, point: Sequence[float] | Array) -> bool:
        """Whether g may be called at `point`.

        It must lie within the bounds, which for a random field hold at each of its points. In a
        design with a `Choice`, it must also have one of the listed values.
        """
        listed = self._joint.listed.items()
        if any(point[self.names.index(name)] not in law.values for name, law in listed):
            return False
        if not self._bounds:
            return True
        values = self._joint.arguments(np.asarray(point))
        return all(
            lower <= np.min(values[name]) and np.max(values[name]) <= upper
            for name, (lower, upper) in self._bounds.items()
        )

    def faults(self, x: Array) -> dict[int, str]:
        """Find the points that the inputs cannot produce.

        Args:
            x: Points in physical units, n × d.

        Returns:
            For the row of each such point, a clause that names the impossible values.
        """
        rows = np.flatnonzero(self._impossible(x))
        wrong = self._is_constant & (x[rows] != self.centre)
        scores = self.to_normal(np.where(wrong, self.centre, x[rows]))
        wrong[:, ~self._is_constant] = ~scores.isfinite().numpy()
        return {
            row: ", ".join(self._fault(j, x[row, j]) for j in np.flatnonzero(columns).tolist())
            for row, columns in zip(rows.tolist(), wrong, strict=True)
        }

    def mend(self, told: Array, asked: Array) -> Array:
        """Undo a rounding that has moved an asked point out of its distribution's support.

        Args:
            told: The point as it was told.
            asked: The point as it was asked.

        Returns:
            `told` if the inputs can produce it. Otherwise `asked`, with the constants as told.
        """
        mended = np.where(self._is_constant, told, asked)
        return mended if self._impossible(told[None])[0] else told

    def scaled(self, x: Array) -> Array:
        """Return the random columns of `x`, each in units of its input's standard deviation.

        A periodic input has two, on a circle of the same length, so that 370° is the same as 10°.
        """
        radii, placed = self._periods / TURN, x.copy()
        phases = np.where(np.isfinite(x), x, np.nan)[..., self._angles] / radii
        placed[..., self._angles] = radii * np.sin(phases)
        columns = [placed[..., ~self._is_constant], radii * np.cos(phases)]
        return np.concatenate(columns, axis=-1) / self.spread[self._compared]

    def rounding(self, x: Array) -> Array:
        """Return how far float32 or printing may have moved each entry of `scaled(x)`."""
        error = sameness.coordinate_error(x, self.spread)
        return error[..., self._compared] / self.spread[self._compared]

    def match(self, told: Array, asked: Mapping[_Key, Sequence[float]]) -> dict[int, _Key]:
        """Match told points one to one with the asked points that they answer.

        Args:
            told: n × d points, perhaps rounded.
            asked: Points by any keys, such as the ids of their asks.

        Returns:
            For each row of `told` that has a match, its key in `asked`. Closer pairs take
            precedence.
        """
        matches: dict[int, _Key] = {}
        free = dict(enumerate(asked))
        others = self.scaled(np.reshape(list(asked.values()), (-1, len(self.names))))
        reach = self.rounding(told).clip(min=sameness.ANSWER_TOLERANCE)
        for row, position in sameness.close_pairs(self.scaled(told), reach, others).tolist():
            if row not in matches and position in free:
                matches[row] = free.pop(position)
        return matches

    def _from_columns(self, table: Mapping[str, Any]) -> Array:
        if missing := [name for name in self.inputs.random_names if name not in table]:
            raise ValueError(
                f"X has no column {', '.join(missing)}; its columns are {', '.join(table)}. "
                "Name them as the inputs, or pass an array in the order of inputs.names."
            )
        given = (name for name in self.names if name in table)
        columns = {key: read_numbers(self._joint.encode(key, table[key]), key) for key in given}
        n = columns[self.inputs.random_names[0]].size
        x = np.tile(self.centre, (n, 1))
        for name, column in columns.items():
            j = self.names.index(name)
            if column.size != n and not (self._is_constant[j] and column.size == 1):
                sizes = ", ".join(f"{key}: {values.size}" for key, values in columns.items())
                raise ValueError(f"The columns of X differ in length ({sizes}).")
            x[:, j] = column.ravel()
            if self._is_constant[j]:
                x[sameness.same_constant(x[:, j], self.centre[j]), j] = self.centre[j]
        told, x = x, self._joint.wrapped(torch.from_numpy(x)).numpy()
        for j, period in zip(self._angles, self._periods, strict=True):
            check_moves(self.names[j], period, told[:, j], x[:, j])
        # A discrete value may have been rounded to float32, so each is replaced by its state's.
        u = self.to_normal(x)
        for states in self._joint.discrete:
            known = u[:, states.column].isfinite()
            exact = states.law.values[states.law.index(u[known, states.column]).numpy()]
            x[known.numpy(), self.names.index(states.name)] = exact
        return x

    def _impossible(self, x: Array) -> NDArray[np.bool_]:
        """Return a mask of the rows of `x` that the inputs cannot produce."""
        return ~self.to_normal(x).isfinite().all(dim=-1).numpy()

    def _fault(self, column: int, value: float) -> str:
        stated = f"{self.names[column]} = {value:g}"
        if not np.isfinite(value):
            return f"{stated} is not a finite number"
        if self._is_constant[column]:
            return f"{stated} is not its constant value {self.centre[column]:g}"
        return f"{stated} is outside the support of its distribution"


def median_point(inputs: Inputs) -> Array:
    """Return the point, in physical units, at which each of the `inputs` has its median."""
    return inputs.to_physical(torch.zeros(inputs.dim, dtype=torch.float64, device="cpu")).numpy()


def named_parts(value: Any) -> Mapping[Any, Any] | None:
    """Split a value into its named parts.

    Args:
        value: Anything that a user gives as points or as margins.

    Returns:
        The entries of a dict, the columns of a table or structured array, or the cells of a pandas
        row, by their labels. None if the parts of `value` go by position.
    """
    if isinstance(value, Mapping):
        return value
    labels = getattr(value, "columns", getattr(getattr(value, "dtype", None), "names", None))
    # A pandas Series is one row with named cells, unless its labels merely count its entries.
    if labels is None and hasattr(value, "keys") and all(isinstance(k, str) for k in value.keys()):  # noqa: SIM118
        labels = value.keys()
    return None if labels is None else {label: value[label] for label in labels}


def columns_of(X: Any) -> dict[str, Any] | None:
    """Return the columns of the points `X` by name, or None if they go by position."""
    is_list = _is_list_of_dicts(X)
    parts = {name: [row.get(name) for row in X] for name in X[0]} if is_list else named_parts(X)
    return None if parts is None else {str(name).strip(): part for name, part in parts.items()}


def _is_list_of_dicts(X: Any) -> bool:
    return isinstance(X, list | tuple) and bool(X) and all(isinstance(row, Mapping) for row in X)


def _plain(item: Any) -> Any:
    """Replace tensors and masked arrays by lists, at any depth, so that NumPy can read them."""
    if isinstance(item, Tensor | np.ma.MaskedArray):
        return item.tolist()
    return [_plain(part) for part in item] if isinstance(item, list | tuple) else item


def read_numbers(values: Any, name: str) -> Array:
    """Copy nested lists, arrays and tensors into one array. An error calls them `name`."""
    try:
        return np.array(_plain(values), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers only, in rows of equal length: {error}"
        ) from None
