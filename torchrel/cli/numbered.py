"""Reads a table that gives each run by its number, as `ask --number` wrote it, and no inputs.

A run's number is the id of its ask in the journal, plus 1.
"""

from collections import Counter
from pathlib import Path
from typing import Any

from torchrel.inputs import Inputs, Normal
from torchrel.records.outcomes import read_outcomes
from torchrel.records.retold import classify_rows
from torchrel.records.rows import Rows
from torchrel.records.run_table import read_runs
from torchrel.study.loop import Loop
from torchrel.tables.headings import match_headings
from torchrel.tables.search import find_table

RUN = "run"


def is_numbered(
    loop: Loop, path: Path, sheet: str | None = None, encoding: str | None = None
) -> bool:
    """Whether the table at `path` has the column of numbers, and none of the inputs."""
    try:
        table = find_table(path, {RUN: (RUN,)}, sheet=sheet, encoding=encoding, choose="")
    except ValueError:
        return False
    return not match_headings(table.headings, {name: (name,) for name in loop.inputs.names})


def read_numbered(loop: Loop, path: Path, **reading: Any) -> Rows:
    """Read a table of runs' numbers and margins.

    Args:
        loop: The study that asked for the runs.
        path: The table.
        reading: Its `decimal` mark, `sheet` or `encoding`.

    Returns:
        The runs, at the points that were asked under their numbers.

    Raises:
        ValueError: A number was never asked, occurs twice, or was told with another value. Without
            its point, such a row cannot be told from one that was numbered by another count.
    """
    ledger, options = loop.ledger, loop.options
    margins = None if ledger.margins is None else list(ledger.margins)
    has_several = options.system is not None or bool(options.given)
    # The numbers are read as if they were the study's only input.
    column = Inputs({RUN: Normal(mean=0, std=1)})
    runs = read_runs(path, column, margins, system=has_several, **reading)
    asked = {run.id: run.x for run in ledger.runs} | ledger.pending
    numbers = runs.X[:, 0].tolist()
    for number, count in Counter(numbers).items():
        if count > 1 or number - 1 not in asked:
            fault = "is there twice" if count > 1 else "was never asked"
            raise ValueError(
                f"In {path.name}, run {number:g} {fault}. Give each run once, with the number that "
                "`torchrel ask --number` wrote."
            )
    x, outcomes = ledger.array(asked[n - 1] for n in numbers), read_outcomes(runs.y, len(numbers))
    rows = Rows(x, outcomes, runs.rows, path.name, runs.left_out, runs.has_other_rows)
    if changed := classify_rows(ledger, rows).unasked:
        raise ValueError(
            f"In {path.name}, run {numbers[changed[0]]:g} was told before with another value. "
            "Check its number. To correct a value, tell it in a table with the inputs' columns."
        )
    return rows
