"""Evaluations as users give them, read and not yet recorded."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchrel.records.data import Evaluations
from torchrel.records.ledger import Ledger
from torchrel.records.margins import SINGLE
from torchrel.records.outcomes import Outcome, read_outcomes
from torchrel.records.points import Array, check_aligned
from torchrel.records.run_table import read_runs
from torchrel.study.limits import check_data_size
from torchrel.tables.sources import is_table

_ROWS_LISTED = 10


class _Omitted:
    """The default of `y`, for which None means that a run failed."""

    def __repr__(self) -> str:
        return "..."


OMITTED: Any = _Omitted()


@dataclass(frozen=True)
class Rows:
    x: Array
    outcomes: list[Outcome]
    in_file: Sequence[int] | None = None

    @classmethod
    def read(cls, X: Any, y: Any, ledger: Ledger, *, system: bool) -> "Rows":
        """Points and their values, or without `y` a table that has both."""
        is_file, in_file = isinstance(X, str | os.PathLike), None
        if y is OMITTED and not is_table(X):
            raise TypeError(
                f"Give a pair (X, y), or a table with both: a DataFrame, or the path of a CSV or "
                f"xlsx file. Got a {type(X).__name__} alone."
            )
        if y is OMITTED or is_file:
            margins = None if ledger.margins is None else list(ledger.margins)
            runs = read_runs(X, ledger.space.inputs, margins, values=y is OMITTED, system=system)
            X, y, in_file = runs.X, runs.y if y is OMITTED else y, runs.rows if is_file else None
        check_aligned(X, y)
        x = ledger.space.read(X)
        check_data_size(len(x), y)
        return cls(x, read_outcomes(y, len(x)), in_file)

    def take(self, rows: Sequence[int]) -> "Rows":
        in_file = None if self.in_file is None else [self.in_file[row] for row in rows]
        return Rows(self.x[list(rows)], [self.outcomes[row] for row in rows], in_file)

    def listed(self, rows: Sequence[int]) -> str:
        """Some of the rows, as their user finds them."""
        numbers = [row if self.in_file is None else self.in_file[row] for row in rows]
        shown = ", ".join(map(str, numbers[:_ROWS_LISTED])) + ", …" * (len(rows) > _ROWS_LISTED)
        return f"rows {shown}{', counting from 0' if self.in_file is None else ' of the file'}"


def values_of(data: Evaluations) -> Tensor | dict[str, Tensor]:
    """The runs' values as `Rows.read` takes them."""
    if data.margins == SINGLE:
        return data.y[:, 0]
    if data.margins.is_vector:
        return dict(zip(data.margins, data.y.unbind(dim=1), strict=True))
    return {o.name: data.y[:, o.span].reshape(-1, *o.shape) for o in data.outputs}
