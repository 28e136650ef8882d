"""Reads what g returned, or a user told, as margins or as the reason why a run failed."""

import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchrel._base import Kind
from torchrel.records.bounds import AtLeast, Bound
from torchrel.records.margins import UNNAMED, Margins, Shape
from torchrel.records.points import Array, named_parts

# The error of a run names at most this many margins that are not finite.
_FAULTS_LISTED = 10


class RunGradient(NamedTuple):
    """The `columns` of c margins, and their derivatives in the k random inputs as c `rows`."""

    columns: np.ndarray
    rows: Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one run gave.

    Attributes:
        values: All its margins, as one flat array. A failed run has whatever values it did give.
        margins: The names and shapes of those, or None if it gave no values at all.
        named: Whether the names came with the values, as the keys of a dict do.
        error: Why the run failed, or None if it succeeded.
        kinds: The `Kind` of each of `values`, or None unless some are bounds.
        gradient: The derivatives of some or all of `values`, if it gave any.
    """

    values: Array = field(default_factory=lambda: np.empty(0))
    margins: Margins | None = None
    named: bool = False
    error: str | None = None
    kinds: np.ndarray | None = None
    gradient: RunGradient | None = None

    def arranged(self, margins: Margins | None) -> "Outcome":
        """Express the outcome in terms of the study's margins.

        Values with names are matched by name, and others by position.

        Args:
            margins: The study's margins, or None if no run has succeeded yet.

        Returns:
            The outcome with those margins. That of a failed run is unchanged if it does not fit.

        Raises:
            ValueError: The run succeeded, but gave other margins.
        """
        if margins is None or self.margins is None or self.margins == margins:
            return self
        if not self.named and len(self.margins) == len(margins):
            return replace(self, margins=margins)
        if (positions := margins.positions_in(self.margins)) is not None:
            kinds = None if self.kinds is None else self.kinds[positions]
            if (gradient := self.gradient) is not None:
                gradient = RunGradient(positions.argsort()[gradient.columns], gradient.rows)
            values = self.values[positions]
            return replace(self, values=values, margins=margins, kinds=kinds, gradient=gradient)
        if self.error is None:
            raise ValueError(
                f"Earlier runs gave the margins {margins}, but this one gives {self.margins}. "
                "Every run must give the same margins; use NaN for a margin that could not be "
                "computed. If a mesh changes from run to run, give values at fixed places."
            )
        return self


def read_outcomes(y: Any, n: int) -> list[Outcome]:
    """Read the outcomes of several runs.

    Args:
        y: A sequence with an entry for each run, or named columns. A single None or exception
            means that all the runs failed.
        n: The number of runs.

    Returns:
        The n outcomes.
    """
    if y is None or isinstance(y, BaseException):
        return [read_outcome(y)] * n
    if hasattr(y, "to_list") and len(y) == n:
        y = y.to_list()  # A Series of this length is a column, whatever its labels.
    if (named := _by_name(y)) is not None:
        return _from_columns({name: _column(cells, n) for name, cells in named.items()}, True)
    if isinstance(y, Tensor):
        y = y.detach().cpu()
    if _length(y) != n:
        y = _as_one_run(y, n)
    return [read_outcome(output) for output in y]


def read_outcome(output: Any) -> Outcome:
    """Read the outcome of one run.

    Args:
        output: A number or a bound, an array, a dict of those, None, or an exception.

    Returns:
        The outcome. It has an error for None, an exception, or any value that is not finite.
    """
    if isinstance(output, BaseException):
        return Outcome(error=f"{type(output).__name__}: {output}".removesuffix(": "))
    if _is_missing(output):
        return Outcome(error="no value (None)")
    named = _by_name(output)
    parts = {UNNAMED: output} if named is None else named
    columns = {name: _numbers(part)[None] for name, part in parts.items()}
    return _from_columns(columns, named is not None)[0]


def _from_columns(columns: Mapping[Any, Array], named: bool) -> list[Outcome]:
    """Split named arrays, each of which has one row for each run, into outcomes."""
    if not all(isinstance(name, str) and name for name in columns):
        raise TypeError(
            f"The names of margins must be strings, not {reprlib.repr(tuple(columns))}."
        )
    if not columns or any(0 in column.shape[1:] for column in columns.values()):
        raise ValueError("A run gave no margin at all. Give NaN or None for a run that failed.")
    margins = Margins.of((name, _squeezed(column.shape[1:])) for name, column in columns.items())
    flat = [column.reshape(-1, math.prod(column.shape[1:])) for column in columns.values()]
    # This copies, as it must: g may fill the same array again.
    entries = np.concatenate(flat, axis=1)
    has_bounds = np.iscomplexobj(entries)  # See `_numbers`.
    kinds = entries.imag.astype(np.int8) if has_bounds else np.zeros((len(entries), 0))
    return [
        Outcome(row, margins, named, _faults(row, margins), own if own.any() else None)
        for row, own in zip(np.ascontiguousarray(entries.real), kinds, strict=True)
    ]


def _faults(values: Array, margins: Margins) -> str | None:
    """Name the margins that are not finite, or return None if all are."""
    columns = np.flatnonzero(~np.isfinite(values))
    listed = ", ".join(f"{margins[k]} is {values[k]}" for k in columns[:_FAULTS_LISTED].tolist())
    more = len(columns) - _FAULTS_LISTED
    return f"{listed}, and {more} more" if more > 0 else listed or None


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _column(cells: Any, n: int) -> Array:
    """Read one named output of `n` runs, as an array with a row for each run."""
    if cells is None:
        return np.full(n, math.nan)
    return _numbers(cells if _length(cells) == n else _as_one_run(cells, n))


def _as_one_run(y: Any, n: int) -> list[Any]:
    """Take a `y` that has not `n` entries as the output of a single run, or refuse it."""
    if n == 1:
        return [y]
    got = f"the single value {reprlib.repr(y)}" if _length(y) is None else f"{len(y)} entries"
    raise ValueError(
        f"Expected an output for each of {n} points, but got {got}. Give {n} values, or for "
        f"several margins an array of {n} rows or a dict of columns."
    )


def _length(value: Any) -> int | None:
    is_sequence = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    return len(value) if is_sequence else None


def _by_name(value: Any) -> Mapping[Any, Any] | None:
    """Return the parts of a dict, a table, a named tuple or a row of a table, and else None."""
    return value._asdict() if hasattr(value, "_asdict") else named_parts(value)


def _is_missing(value: Any) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def _numbers(value: Any) -> Array:
    """Convert numbers of any shape to float64, with NaN for those that are missing.

    A bound becomes a complex number whose imaginary part is its `Kind`. So it keeps its place
    through all stacking and reshaping, and runs without bounds pay nothing.
    """
    if isinstance(value, Tensor):
        tensor = value.detach().cpu()
        value = (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    elif hasattr(value, "__array__") and not isinstance(value, np.ndarray):
        value = np.asarray(value)
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "fiu":
            return np.asarray(np.ma.filled(value.astype(np.float64, copy=False), math.nan))
        value = value.tolist()
    if not isinstance(value, list | tuple | range):
        return np.array(_number(value))
    if set(map(type, value)) <= {float, int, np.float64}:
        return np.array(value, dtype=np.float64)
    parts = [np.squeeze(_numbers(item)) for item in value]
    # One NaN may stand for the whole array of a run that failed.
    if len({part.shape for part in parts if part.ndim or not np.isnan(part)}) > 1:
        raise TypeError(
            f"The parts of {reprlib.repr(value)} differ in size. Give arrays of one size, or a "
            "dict with a name for each number and array."
        )
    return np.stack(np.broadcast_arrays(*parts))


def _number(value: Any) -> float | complex:
    if isinstance(value, Bound):
        return complex(value.value, Kind.ABOVE if isinstance(value, AtLeast) else Kind.AT_MOST)
    if _is_missing(value):
        return math.nan
    if isinstance(value, bool):
        raise TypeError(
            f"g gave {value}, which is ambiguous: failure is g <= 0, so False would count as "
            "failure. Give a margin such as capacity - demand, or else +1 for pass and -1 for fail."
        )
    if not hasattr(value, "__float__"):
        raise TypeError(
            f"Each margin must be one real number, not {type(value).__name__} "
            f"{reprlib.repr(value)}. g gives a number, AtLeast or AtMost, an array, or a flat "
            "dict of those."
        )
    return float(value)
