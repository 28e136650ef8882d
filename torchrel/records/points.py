"""Told points: read from users' tables, checked, and recognised when they come back rounded."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrel.inputs import Inputs
from torchrel.inputs.derived.bounds import Limits
from torchrel.inputs.joint.inputs import joint_of
from torchrel.records.sameness import LAST_BITS, THREE_DIGITS, close_pairs, print_error

Array = NDArray[np.float64]

# In standard deviations of an input. A round number such as 300 may be exact, so its zeros count
# as rounding only up to the first. An answer to an ask may be off by the second whatever its
# digits, as after a conversion of units.
_COARSEST_ROUNDING, _ANSWER_SLACK = 0.1, 1e-3


class Space:
    """The points that `inputs` allows, as rows of physical values in the order of its names."""

    def __init__(self, inputs: Inputs, bounds: Mapping[str, Limits] | None = None) -> None:
        self.inputs, self._joint, self._bounds = inputs, joint_of(inputs), bounds or {}
        self.names = tuple(inputs.names)
        self._is_constant = np.array([name in self._joint.constants for name in self.names])
        self.centre = median_point(inputs)
        self.spread = self._joint.spreads()

    def read(self, X: Any) -> Array:
        """`X` as an n × d array. Named columns go by name; constants may be left out."""
        if isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
            return np.concatenate([self.read(row) for row in X])
        if (labels := labels_of(X)) is not None:
            return self._from_columns({str(label).strip(): X[label] for label in labels})
        has_words = any(states.law.has_words for states in self._joint.discrete)
        as_cells = has_words and not isinstance(X, Tensor)
        x = np.array(_plain(X), dtype=object) if as_cells else _numbers(X, "X")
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
        """Coordinates in standard normal space, n × k; not finite outside the support."""
        return self.inputs.to_normal(torch.tensor(x, device="cpu"))

    def may_run(self, point: Sequence[float] | Array) -> bool:
        """Whether g may be called there: within the bounds, and for a field at all its points."""
        if not self._bounds:
            return True
        values = self._joint.arguments(np.asarray(point))
        return all(
            lower <= np.min(values[name]) and np.max(values[name]) <= upper
            for name, (lower, upper) in self._bounds.items()
        )

    def faults(self, x: Array) -> dict[int, str]:
        """For each row that the inputs cannot produce, what is wrong with it."""
        rows = np.flatnonzero(self._impossible(x))
        wrong = self._is_constant & (x[rows] != self.centre)
        scores = self.to_normal(np.where(wrong, self.centre, x[rows]))
        wrong[:, ~self._is_constant] = ~scores.isfinite().numpy()
        return {
            row: ", ".join(self._fault(j, x[row, j]) for j in np.flatnonzero(columns).tolist())
            for row, columns in zip(rows.tolist(), wrong, strict=True)
        }

    def mend(self, told: Array, asked: Array) -> Array:
        """The asked point in place of a told one that rounding pushed over a bound."""
        mended = np.where(self._is_constant, told, asked)
        return mended if self._impossible(told[None])[0] else told

    def scaled(self, x: Array) -> Array:
        """Return the random columns of `x`, each in units of its input's standard deviation."""
        return x[..., ~self._is_constant] / self.spread[~self._is_constant]

    def rounding(self, x: Array) -> Array:
        """Return how far float32 or printing may have moved each entry of `scaled(x)`."""
        coarsest = _COARSEST_ROUNDING * self.spread + THREE_DIGITS * np.abs(x)
        return self.scaled(np.minimum(print_error(x), coarsest) + LAST_BITS * np.abs(x))

    def match(self, told: Array, asked: Array) -> dict[int, int]:
        """Match told points one to one with the asked points that they answer.

        Args:
            told: n × d points, perhaps rounded.
            asked: m × d points.

        Returns:
            For each row of `told` that has a match, its row in `asked`. Closer pairs take
            precedence.
        """
        matches: dict[int, int] = {}
        taken = set()
        reach = self.rounding(told).clip(min=_ANSWER_SLACK)
        for row, candidate in close_pairs(self.scaled(told), reach, self.scaled(asked)).tolist():
            if row not in matches and candidate not in taken:
                matches[row] = candidate
                taken.add(candidate)
        return matches

    def _from_columns(self, table: Mapping[str, Any]) -> Array:
        if missing := [name for name in self.inputs.random_names if name not in table]:
            raise ValueError(
                f"X has no column {', '.join(missing)}; its columns are {', '.join(table)}. "
                "Name them as the inputs, or pass an array in the order of inputs.names."
            )
        given = (name for name in self.names if name in table)
        columns = {name: _numbers(self._joint.encode(name, table[name]), name) for name in given}
        n = columns[self.inputs.random_names[0]].size
        x = np.tile(self.centre, (n, 1))
        for name, column in columns.items():
            j = self.names.index(name)
            if column.size != n and not (self._is_constant[j] and column.size == 1):
                sizes = ", ".join(f"{key}: {values.size}" for key, values in columns.items())
                raise ValueError(f"The columns of X differ in length ({sizes}).")
            x[:, j] = column.ravel()
        # Constants may have been rounded to three digits, like any other column.
        unchanged = self._is_constant & np.isclose(x, self.centre, rtol=THREE_DIGITS, atol=0)
        # But a value that has more digits, and differs in them, is that of another design.
        for j in np.flatnonzero((unchanged & (x != self.centre)).any(0)).tolist():
            values, rows = np.unique(x[:, j], return_inverse=True)
            # Six digits come through float32 as they were.
            printed = np.array([float(f"{value:.6g}") for value in values])
            allowed = print_error(printed) + 1e-6 * np.abs(values)
            unchanged[:, j] &= (np.abs(values - self.centre[j]) <= allowed)[rows]
        return self._with_exact_states(np.where(unchanged, self.centre, x))

    def _with_exact_states(self, x: Array) -> Array:
        """A discrete value may have been through float32."""
        u = self.to_normal(x)
        for states in self._joint.discrete:
            known = u[:, states.column].isfinite()
            exact = states.law.values[states.law.index(u[known, states.column]).numpy()]
            x[known.numpy(), self.names.index(states.name)] = exact
        return x

    def _impossible(self, x: Array) -> NDArray[np.bool_]:
        return ~self.to_normal(x).isfinite().all(dim=-1).numpy()

    def _fault(self, column: int, value: float) -> str:
        stated = f"{self.names[column]} = {value:g}"
        if not np.isfinite(value):
            return f"{stated} is not a finite number"
        if self._is_constant[column]:
            return f"{stated} is not its constant value {self.centre[column]:g}"
        return f"{stated} is outside the support of its distribution"


def median_point(inputs: Inputs) -> Array:
    return inputs.to_physical(torch.zeros(inputs.dim, dtype=torch.float64, device="cpu")).numpy()


def check_aligned(X: Any, y: Any) -> None:
    """Rows pair by position, which is surely wrong for two pandas objects sorted differently."""
    if hasattr(X, "columns") and hasattr(X, "iloc") and hasattr(y, "iloc"):
        first, second = list(X.index), list(y.index)
        if first != second and set(first) == set(second):
            raise ValueError("X and y list their rows in different orders. Pass y.loc[X.index].")


def labels_of(X: Any) -> Sequence[Any] | None:
    """The names of the columns of a table, or None if `X` goes by position."""
    if hasattr(X, "columns"):
        return list(X.columns)
    if hasattr(X, "keys"):
        labels = list(X.keys())
        # A pandas Series is one named point, unless it merely counts its entries.
        named = isinstance(X, Mapping) or all(isinstance(label, str) for label in labels)
        return labels if named else None
    return getattr(getattr(X, "dtype", None), "names", None)


def _plain(item: Any) -> Any:
    if isinstance(item, Tensor | np.ma.MaskedArray):
        return item.tolist()
    return [_plain(part) for part in item] if isinstance(item, list | tuple) else item


def _numbers(values: Any, name: str) -> Array:
    try:
        return np.array(_plain(values), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers only, in rows of equal length: {error}"
        ) from None
