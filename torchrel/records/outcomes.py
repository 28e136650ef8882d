"""What g returned, or a user told, as margins or as the reason why a run failed."""

import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchrel.records.points import labels_of


@dataclass(frozen=True)
class Outcome:
    """One run. A failed one has an `error`, and whatever values it did give."""

    values: tuple[float, ...] = ()
    names: tuple[str, ...] | None = None
    error: str | None = None

    @property
    def default_names(self) -> tuple[str, ...]:
        count = len(self.values)
        return self.names or (("g",) if count == 1 else tuple(f"g{i + 1}" for i in range(count)))

    def by_name(self, margins: tuple[str, ...] | None) -> dict[str, float | None]:
        """The values under the names of the study's margins, None where one is not finite."""
        names = self.default_names
        if margins is not None and self.names is None and len(names) == len(margins):
            names = margins
        if margins is not None and self.error is None and set(names) != set(margins):
            raise ValueError(
                f"Earlier runs gave the margins {', '.join(margins)}, but this one gives "
                f"{', '.join(names)}. Every run must give the same margins; use NaN for a "
                "margin that could not be computed."
            )
        values = (value if math.isfinite(value) else None for value in self.values)
        return dict(zip(names, values, strict=True))


def read_outcomes(y: Any, n: int) -> list[Outcome]:
    """The outcomes of `n` runs, given as a sequence or as named columns."""
    return [read_outcome(output) for output in _split(y, n)]


def read_outcome(output: Any) -> Outcome:
    """One run's output: a number, a vector or dict of margins, None, or an exception."""
    if isinstance(output, BaseException):
        return Outcome(error=f"{type(output).__name__}: {output}".removesuffix(": "))
    output = _plain(output)
    if output is None:
        return Outcome(error="no value (None)")
    names = None
    if isinstance(output, dict):
        names, output = tuple(output), list(output.values())
        if not all(isinstance(name, str) and name for name in names):
            raise TypeError(f"The names of margins must be strings, not {names!r}.")
    elif isinstance(output, list) and len(output) == 1 and isinstance(output[0], list):
        output = output[0]
    values = tuple(map(_number, output if isinstance(output, list) else [output]))
    if not values:
        raise ValueError("A run gave no margin at all. Give NaN or None for a run that failed.")
    labels = Outcome(values, names).default_names
    faults = [f"{k} is {v}" for k, v in zip(labels, values, strict=True) if not math.isfinite(v)]
    return Outcome(values, names, ", ".join(faults) or None)


def _split(y: Any, n: int) -> list[Any]:
    if y is None or isinstance(y, BaseException):
        return [y] * n
    if hasattr(y, "to_list") and len(y) == n:
        return y.to_list()  # A Series of this length is a column, whatever its labels.
    if (named := _by_name(y)) is not None:
        columns = {name: _split(column, n) for name, column in named.items()}
        return [{name: column[i] for name, column in columns.items()} for i in range(n)]
    y = _plain(y)
    if isinstance(y, list) and len(y) == n:
        return y
    if n == 1:
        return [y]
    got = f"{len(y)} entries" if isinstance(y, list) else f"the single value {reprlib.repr(y)}"
    raise ValueError(
        f"Expected an output for each of {n} points, but got {got}. Give {n} values, or for "
        f"several margins an array of {n} rows or a dict of columns."
    )


def _by_name(value: Any) -> Mapping[Any, Any] | None:
    """The parts of a dict, a table, a named tuple, or a row of a table."""
    if isinstance(value, Mapping):
        return value
    if hasattr(value, "_asdict"):
        return value._asdict()
    labels = labels_of(value)
    return None if labels is None else {label: value[label] for label in labels}


def _plain(value: Any) -> Any:
    """Tensors, arrays, tables and tuples as Python's lists, dicts and numbers."""
    if (named := _by_name(value)) is not None:
        return {name: _plain(item) for name, item in named.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return None if type(value).__name__ == "NAType" else value


def _number(value: Any) -> float:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    if value is None:
        return math.nan
    if isinstance(value, bool):
        raise TypeError(
            f"g gave {value}, which is ambiguous: failure is g <= 0, so False would count as "
            "failure. Give a margin such as capacity - demand, or else +1 for pass and -1 for fail."
        )
    if not hasattr(value, "__float__"):
        raise TypeError(
            f"Each margin must be one real number, not {type(value).__name__} "
            f"{reprlib.repr(value)}. g gives a number, or a flat vector or dict of numbers."
        )
    return float(value)
