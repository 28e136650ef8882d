"""Runs from a table with one row a run: the inputs' columns, and g's or the margins'."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrel.inputs import Inputs
from torchrel.inputs.joint.inputs import joint_of
from torchrel.inputs.joint.transform import Joint
from torchrel.records.margins import UNNAMED
from torchrel.tables.cells import (
    clean,
    fold,
    is_absent,
    is_error,
    mark_as_text,
    readings,
    split_unit,
)
from torchrel.tables.table import Table, find_table

_CHOOSE = "Keep one, or pick one: with pandas.read_excel(path, sheet_name=...), or by --sheet."
# Columns that count or time the runs, and are never taken for margins unless a study names them.
_BOOKKEEPING = re.compile(
    r"|unnamed:\d+|(run|case|sample|job|point|row)?(id|no|nr|number|index)?"
    r"|duration|(run|cpu|wall)?time"
)
_SPELLINGS = {"g": ("g", "margin", "response")}
_TRUTHS = {"true": 1.0, "false": 0.0}
# Fewer rows could add up to the last one, or count upwards, by chance.
_LEAST_PATTERN = 3
# A total is rounded as its column is shown.
_TOTAL_RTOL = 1e-3


@dataclass(frozen=True)
class Runs:
    """The runs of a table.

    Attributes:
        X: n × d, in the order of the inputs' names.
        y: n values under each margin's name, NaN where a cell has none.
        rows: Each run's row in the file.
    """

    X: np.ndarray
    y: dict[str, np.ndarray]
    rows: tuple[int, ...]


def read_runs(
    source: Any,
    inputs: Inputs,
    margins: Sequence[str] | None = None,
    *,
    values: bool = True,
    system: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Runs:
    """The runs in a CSV or xlsx file or a DataFrame; without `values`, their points alone.

    If the `margins` are not known yet, they are the column g, or g1, g2, …. Failing that, and only
    for a declared `system`, they are all other numeric columns.
    """
    joint = joint_of(inputs)
    required = {name: (name,) for name in joint.random_names}
    table = find_table(source, required, sheet=sheet, encoding=encoding, choose=_CHOOSE)
    wanted = (margins or (UNNAMED,)) if values else ()
    columns, found = _locate(table, joint, wanted)
    used = [*columns.values(), *found.values()]
    words = {fold(str(clean(label))) for states in joint.discrete for label in states.labels}
    table.drop_notes(
        lambda row: (
            len(used) == 1 or any(readings(row[j]) or fold(str(row[j])) in words for j in used)
        )
    )
    if len(found) < len(wanted):
        taken = {*columns.values(), *_field_columns(table, joint)}
        found = _margin_columns(table, margins, found, taken, system)
    used = [*columns.values(), *found.values()]
    table.settle_decimal_mark(used, decimal)
    _drop_totals(table, used, words)
    for row in table.rows if table.grid.separator else ():
        if len(table.grid.rows[row]) <= max(used):
            raise table.error(row, max(used), "the row ends before this column. Complete it.")
    X = np.tile([joint.constants.get(name, math.nan) for name in joint.names], (len(table.rows), 1))
    for name, j in columns.items():
        X[:, joint.names.index(name)] = [_input(table, row, j, joint, name) for row in table.rows]
    y = {name: np.array([_value(table, row, j) for row in table.rows]) for name, j in found.items()}
    is_file = table.grid.separator or table.grid.sheet
    for j in found.values():
        if is_file and all(cells[j] is None for cells in table.rows.values()):
            problem = "the whole column is empty. Fill it in, with NaN for a run without a value."
            raise table.error(min(table.rows), j, problem)
    return Runs(X, y, tuple(table.rows))


def _locate(
    table: Table, joint: Joint, margins: Sequence[str]
) -> tuple[dict[str, int], dict[str, int]]:
    """The columns of the inputs and of the margins. Beside an input g, the margin is `margin`."""
    wanted: dict[str, Sequence[str]] = {name: (name,) for name in joint.names}
    keys = {}
    for margin in margins:
        if free := [each for each in _SPELLINGS.get(margin, (margin,)) if each not in joint.names]:
            wanted[free[0]], keys[margin] = free, free[0]
    found = table.locate(wanted)
    inputs = {name: found[name] for name in joint.names if name in found}
    return inputs, {margin: found[key] for margin, key in keys.items() if key in found}


def _field_columns(table: Table, joint: Joint) -> list[int]:
    """A field's values at its points, which the command `ask` writes beside its terms."""
    stems = (re.sub(r"\[\d+\]$", "", heading) for heading in table.headings)
    return [j for j, stem in enumerate(stems) if stem in joint.fields]


def _margin_columns(
    table: Table,
    margins: Sequence[str] | None,
    found: dict[str, int],
    taken: set[int],
    system: bool,
) -> dict[str, int]:
    names = [split_unit(heading)[0] for heading in table.headings]
    others = [
        j
        for j, name in enumerate(names)
        if j not in taken and not _BOOKKEEPING.fullmatch(fold(name)) and _holds_values(table, j)
    ]
    numbered = [j for j in others if re.fullmatch(r"g\d+", fold(names[j]))]
    if margins is None and numbered:
        return table.locate({f"g{k + 1}": (f"g{k + 1}",) for k in range(len(numbered))})
    if margins is None and others and system:
        return table.locate({names[j]: (names[j],) for j in others})
    missing = ", ".join(repr(name) for name in margins or (UNNAMED,) if name not in found)
    cure = " Name the margin's column g or margin, or pass system= for several." * (margins is None)
    raise ValueError(
        f"In {table.grid.place}, there is no column {missing} for the runs' values. Its columns "
        f"are {', '.join(repr(heading) for heading in table.headings if heading)}.{cure}"
    )


def _holds_values(table: Table, column: int) -> bool:
    """Numbers, and not ones that count the rows."""
    numbers = [found.get(".") for row in table.rows.values() if (found := readings(row[column]))]
    counts = any(numbers == list(range(first, first + len(numbers))) for first in (0, 1))
    return bool(numbers) and not (counts and len(numbers) >= _LEAST_PATTERN)


def _drop_totals(table: Table, used: list[int], words: set[str]) -> None:
    while len(table.rows) > 1 and table.is_total(last := max(table.rows), but=words):
        del table.rows[last]
    if _adds_up(table, used):
        del table.rows[max(table.rows)]


def _adds_up(table: Table, used: list[int]) -> bool:
    """Whether the last row is the sum of the others, as a total without a label is."""
    *rows, last = table.rows
    if len(rows) < _LEAST_PATTERN or len(used) < 2:
        return False
    for j in used:
        if not readings(table.rows[last][j]):
            return False
        total = sum(table.number(row, j) or 0 for row in rows if readings(table.rows[row][j]))
        if not total or not math.isclose(total, table.number(last, j) or 0, rel_tol=_TOTAL_RTOL):
            return False
    return True


def _input(table: Table, row: int, column: int, joint: Joint, name: str) -> float:
    cell = table.rows[row][column]
    states = next((each for each in joint.discrete if each.name == name), None)
    if states is not None and states.law.has_words and cell is not None:
        labels = [clean(mark_as_text(str(label))) for label in states.law.labels]
        if labels.count(cell) == 1:
            return float(labels.index(cell))
        try:
            return float(joint.encode(name, str(cell)))
        except ValueError as error:
            raise table.error(row, column, str(error)) from None
    if states is not None and str(cell).lower() in _TRUTHS:
        return _TRUTHS[str(cell).lower()]
    value = table.number(row, column)
    if value is None and name in joint.constants:
        return joint.constants[name]
    if value is None or not math.isfinite(value):
        problem = "it is empty" if cell is None else f"it holds {cell!r}"
        raise table.error(
            row, column, f"a run needs every input, but {problem}. Fill it in, or remove the row."
        )
    return value


def _value(table: Table, row: int, column: int) -> float:
    cell = table.rows[row][column]
    if is_absent(cell) or is_error(cell):
        return math.nan
    if not readings(cell) and not str(cell).startswith("="):
        raise table.error(
            row,
            column,
            f"{cell!r} is not a number. Give the margin, which is at most 0 for failure, or leave "
            "the cell empty for a run that gave no value.",
        )
    value = table.number(row, column)
    return math.nan if value is None else value
