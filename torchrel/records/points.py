"""Told points: read from users' tables, checked, and recognised when they come back rounded."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrel.inputs import Inputs
from torchrel.inputs.derived.bounds import Limits
from torchrel.inputs.joint.inputs import joint_of

Array = NDArray[np.float64]

# Twice what float32 loses, relative to the value. A spreadsheet's 15 digits lose less.
LAST_BITS = 2e-7
# Half a printed digit, and a little for the rounding of the difference itself.
HALF_DIGIT = 0.501
# The most that a print with three digits changes a value by, relative to it.
_THREE_DIGITS = 5e-3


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

    def match(self, told: Array, asked: Array) -> dict[int, int]:
        """Pair rows of `told` with the rows of `asked` that they are, closest pairs first."""
        if not len(asked):
            return {}
        random = ~self._is_constant
        told, asked, spread = told[:, random], asked[:, random], self.spread[random]
        pairs = []
        for i, point in enumerate(told):
            gap = np.abs(asked - point)
            for j in np.flatnonzero((gap <= _tolerance(point, spread)).all(axis=1)):
                pairs.append((float((gap[j] / spread).max()), i, int(j)))
        matches: dict[int, int] = {}
        for _, row, candidate in sorted(pairs):
            if row not in matches and candidate not in matches.values():
                matches[row] = candidate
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
        unchanged = self._is_constant & np.isclose(x, self.centre, rtol=_THREE_DIGITS, atol=0)
        # But a value that has more digits, and differs in them, is that of another design.
        for j in np.flatnonzero((unchanged & (x != self.centre)).any(0)).tolist():
            values, rows = np.unique(x[:, j], return_inverse=True)
            allowed = _rounding(values, 6) + 1e-6 * np.abs(values)
            unchanged[:, j] &= (np.abs(values - self.centre[j]) <= allowed)[rows]
        return self._with_exact_states(np.where(unchanged, self.centre, x))

    def _with_exact_states(self, x: Array) -> Array:
        """A discrete value may have been through float32."""
        u = self.to_normal(x)
        for states in self._joint.discrete:
            known = u[:, states.column].isfinite()
            exact = states.values[states.index(u[known, states.column]).numpy()]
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


def _tolerance(point: Array, spread: Array) -> Array:
    """How far the original of `point` may be, after float32 or a print with few digits."""
    # A round number such as 300 may be exact, so its zeros alone do not widen the match.
    printed = np.minimum(_rounding(point), 0.1 * spread + _THREE_DIGITS * np.abs(point))
    return np.maximum(printed, 1e-3 * spread) + LAST_BITS * np.abs(point)


def _rounding(values: Array, digits: int | None = None) -> Array:
    """Half of each value's last digit, of at most `digits`, which float32 leaves as they were."""
    finite = np.nan_to_num(values, posinf=0, neginf=0).tolist()
    texts = (repr(v) if digits is None else f"{v:.{digits}g}" for v in finite)
    exponents = np.array([Decimal(text).normalize().as_tuple().exponent for text in texts])
    return HALF_DIGIT * 10.0**exponents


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
