"""Runs that a user gives to a study, after they are read and before they are recorded."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchrel._base import float_array
from torchrel.records.gradients import with_gradients
from torchrel.records.limits import check_size, count_values
from torchrel.records.margins import Margins
from torchrel.records.outcomes import Outcome, read_outcomes
from torchrel.records.points import Array, Space, columns_of
from torchrel.records.run_table import read_runs
from torchrel.tables.sources import is_frame, is_table
from torchrel.tables.table import listed

# A message names at most this many rows.
ROWS_LISTED = 10


@dataclass(frozen=True)
class Rows:
    """Points with their outcomes, and what the user should be told about how they were read.

    Attributes:
        x: The points in physical units, n × d.
        outcomes: The margins or the error of each run.
        numbers: The number by which the user knows each run: its row in the file, or else its
            position from 0 among the runs that were given.
        file: The name of the file that the runs come from, if any.
        left_out: A warning that names the numbers that were given and not used, if there are any.
        has_other_rows: Whether those unused numbers include whole rows, which could be runs.
        assumption: A warning that the margins' columns were guessed, if the table has no column g.
    """

    x: Array
    outcomes: list[Outcome]
    numbers: Sequence[int]
    file: str | None = None
    left_out: str | None = None
    has_other_rows: bool = False
    assumption: str | None = None

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any,
        space: Space,
        margins: Margins | None,
        gradient: Any = None,
        **options: Any,
    ) -> "Rows":
        """Read the arguments of `Study.tell`.

        Args:
            X: The points; or, if `y` is `...`, a table that has the values too.
            y: The values, or `...`.
            space: The study's inputs.
            margins: The study's margins, if a run has already shown what they are.
            gradient: The derivatives of the values, or None.
            options: How to read a table, as for `read_runs`.

        Returns:
            The runs. Nothing checks yet whether the inputs can produce their points.
        """
        if y is ... and not is_table(X):
            raise TypeError(
                f"Give a pair (X, y), or a table with both: a DataFrame, or the path of a CSV or "
                f"xlsx file. Got a {type(X).__name__} alone."
            )
        # Rows are paired by position, which must be wrong if pandas' labels show another order.
        for name, part in {"y": y, "gradient": gradient}.items() if is_frame(X) else ():
            labels = list(part.index) if hasattr(part, "iloc") else []
            if labels != list(X.index) and set(labels) == set(X.index):
                raise ValueError(
                    f"X and {name} list their rows in different orders. Pass {name}.loc[X.index]."
                )
        file = os.path.basename(X) if isinstance(X, str | os.PathLike) else None
        # A DataFrame may have units in its headings, or inputs in its index.
        is_loose = is_frame(X) and not set(space.inputs.random_names) <= set(X.columns)
        runs = None
        if y is ... or file or is_loose:
            names = None if margins is None else list(margins)
            runs = read_runs(X, space.inputs, names, values=y is ..., **options)
            X, y = runs.X, runs.y if y is ... else y
        x = space.read(X)
        check_size(len(x), "rows of data")
        check_size(count_values(y), "values in the data")
        outcomes, numbers = read_outcomes(y, len(x)), runs.rows if runs and file else range(len(x))
        outcomes = with_gradients(outcomes, gradient, x, space.inputs)
        if runs:
            return cls(x, outcomes, numbers, file, runs.left_out, runs.has_other_rows, runs.assumed)
        unused = listed(_unused_columns(X, space, outcomes))
        left_out = (
            f"These columns of X were left out: {unused}. Check that none of them is a margin, or "
            "an input that the study lacks."
        )
        return cls(x, outcomes, numbers, left_out=left_out if unused else None)

    @property
    def without_value(self) -> list[int]:
        """The positions of the runs that failed, or whose cells are blank."""
        return [k for k, outcome in enumerate(self.outcomes) if outcome.error is not None]

    def take(self, positions: Sequence[int]) -> "Rows":
        """Return the runs at these `positions`. They keep their `numbers`."""
        outcomes = [self.outcomes[k] for k in positions]
        numbers = [self.numbers[k] for k in positions]
        return replace(self, x=self.x[list(positions)], outcomes=outcomes, numbers=numbers)

    def listed(self, positions: Any) -> str:
        """Return words that name the runs at these `positions`, such as "rows 2, 5 of the file"."""
        shown = ", ".join(str(self.numbers[k]) for k in positions[:ROWS_LISTED])
        more = ", …" * (len(positions) > ROWS_LISTED)
        return f"rows {shown}{more}{' of the file' if self.file else ', counting from 0'}"


def _unused_columns(X: Any, space: Space, outcomes: list[Outcome]) -> Iterator[str]:
    """Yield the names of the columns of `X` that hold numbers, and are neither input nor margin.

    A column that repeats a margin is no loss, as in `data=(table, table["g"])`. Nor is one that
    counts the rows, or one with a field's values, which follow from the field's terms.
    """
    columns, succeeded = columns_of(X) or {}, [outcome.error is None for outcome in outcomes]
    others = [name for name in columns if name.partition("[")[0] not in space.inputs.variables]
    if others := [name for name in others if name not in space.names]:
        margins = set(zip(*(each.values for each in outcomes if each.error is None), strict=False))
    for name in others:
        with contextlib.suppress(TypeError, ValueError):  # The column holds text or objects.
            values = np.broadcast_to(float_array(columns[name], name), len(outcomes))
            counts_rows = any((values == start + np.arange(len(values))).all() for start in (0, 1))
            if not (np.isnan(values).all() or counts_rows or tuple(values[succeeded]) in margins):
                yield name
