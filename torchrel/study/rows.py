"""Runs that a user gives to a study, after they are read and before they are recorded."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchrel._base.warning import ReliabilityWarning, caller_level
from torchrel.records.data import Evaluations
from torchrel.records.ledger import Ledger
from torchrel.records.margins import SINGLE
from torchrel.records.outcomes import Outcome, read_outcomes
from torchrel.records.points import Array, check_aligned
from torchrel.records.run_table import read_runs
from torchrel.study.limits import check_data_size
from torchrel.tables.sources import is_frame, is_table
from torchrel.tables.table import listed

_ROWS_LISTED = 10


class _Omitted:
    """The default of the argument `y`. None cannot be the default, as it marks a failed run."""

    def __repr__(self) -> str:
        return "..."


OMITTED: Any = _Omitted()


@dataclass(frozen=True)
class Rows:
    """Points with their outcomes.

    Attributes:
        x: The points in physical units, n × d.
        outcomes: The margins or the error of each run.
        in_file: The row of each run in its file, if they come from one.
    """

    x: Array
    outcomes: list[Outcome]
    in_file: Sequence[int] | None = None

    @classmethod
    def read(cls, X: Any, y: Any, ledger: Ledger, *, system: bool) -> "Rows":
        """Reads the arguments of `Study.tell`, and warns of numbers that a table leaves unused.

        Args:
            X: The points; or, if `y` is `OMITTED`, a table that has the values too.
            y: The values.
            ledger: The study's record, which knows its inputs and perhaps its margins.
            system: Whether the study was declared to have several margins.
        """
        is_file, in_file = isinstance(X, str | os.PathLike), None
        if y is OMITTED and not is_table(X):
            raise TypeError(
                f"Give a pair (X, y), or a table with both: a DataFrame, or the path of a CSV or "
                f"xlsx file. Got a {type(X).__name__} alone."
            )
        check_aligned(X, y)
        inputs = ledger.space.inputs
        # A DataFrame may have units in its headings, or inputs in its index.
        is_loose = is_frame(X) and not set(inputs.random_names) <= set(X.columns)
        if y is OMITTED or is_file or is_loose:
            margins = None if ledger.margins is None else list(ledger.margins)
            runs = read_runs(X, inputs, margins, values=y is OMITTED, system=system, assume=True)
            doubts = [runs.left_out] if runs.left_out else []
            if runs.assumed:
                doubts.append(
                    f"The table has no column g, so the margins are taken from {listed(runs.y)}. "
                    "To confirm that, give the pair (X, y), or name a single margin g."
                )
            if doubts:
                warnings.warn(" ".join(doubts), ReliabilityWarning, stacklevel=caller_level())
            X, y, in_file = runs.X, runs.y if y is OMITTED else y, runs.rows if is_file else None
        x = ledger.space.read(X)
        check_data_size(len(x), y)
        return cls(x, read_outcomes(y, len(x)), in_file)

    def take(self, rows: Sequence[int]) -> "Rows":
        """The runs at these positions."""
        in_file = None if self.in_file is None else [self.in_file[row] for row in rows]
        return Rows(self.x[list(rows)], [self.outcomes[row] for row in rows], in_file)

    def listed(self, rows: Sequence[int]) -> str:
        """Names the runs at these positions in a message, by their rows in the file if any."""
        numbers = [row if self.in_file is None else self.in_file[row] for row in rows]
        shown = ", ".join(map(str, numbers[:_ROWS_LISTED])) + ", …" * (len(rows) > _ROWS_LISTED)
        return f"rows {shown}{', counting from 0' if self.in_file is None else ' of the file'}"


def values_of(data: Evaluations) -> Tensor | dict[str, Tensor]:
    """The values of the runs, in the form that `Rows.read` takes as `y`."""
    if data.margins == SINGLE:
        return data.y[:, 0]
    if data.margins.is_vector:
        return dict(zip(data.margins, data.y.unbind(dim=1), strict=True))
    return {o.name: data.y[:, o.span].reshape(-1, *o.shape) for o in data.outputs}
