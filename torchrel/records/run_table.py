"""Reads runs from a table that has a row for each, and a column for each input and margin."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrel.inputs import Inputs, joint_of
from torchrel.inputs.joint.transform import Joint
from torchrel.records.bounds import AtLeast, AtMost, Bound
from torchrel.records.margins import MEMBER, UNNAMED, Margins, names_derivative
from torchrel.tables.cells import (
    clean,
    fold,
    is_absent,
    is_error,
    mark_as_text,
    readings,
    split_bound,
)
from torchrel.tables.headings import bare_name, match_headings
from torchrel.tables.search import find_table
from torchrel.tables.table import Table, labels_summary, listed
from torchrel.tables.units import holds_number, names_transform

_CHOOSE = "Keep one, or pick one: with pandas.read_excel(path, sheet_name=...), or by --sheet."
_NO_GRADIENTS = " Gradients are not read from a table: give them as tell(X, y, gradient=G)."
# A column with such a heading holds the runs' durations, so it is never guessed to be a margin.
_TIMING = re.compile(r"duration|elapsed|(run|cpu|wall)?time")
_SINGLE_MARGIN = ("g", "margin", "response")
_TRUTHS = {"true": 1.0, "false": 0.0}
# A last row can be a total only of at least this many rows. Fewer could add up to it by chance.
_LEAST_SUMMED = 3
# A total is rounded as its column is shown, which is usually to four digits or more.
_TOTAL_RTOL = 1e-3


@dataclass(frozen=True)
class Runs:
    """The runs of a table.

    Attributes:
        X: The points, n × d, with columns in the order of the inputs' names.
        y: The n values or arrays under each margin's name, with NaN where a cell has none. An
            array that has a bound is one of objects.
        rows: The row of each run in the file.
        left_out: The warning to give if the table holds numbers that were not used.
        has_other_rows: Whether those include rows, which could be runs.
        assumed: The warning to give if the margins' columns were guessed, for lack of a column g.
    """

    X: np.ndarray
    y: dict[str, np.ndarray]
    rows: tuple[int, ...]
    left_out: str | None
    has_other_rows: bool
    assumed: str | None


def read_runs(
    source: Any,
    inputs: Inputs,
    margins: Sequence[str] | None = None,
    *,
    values: bool = True,
    system: bool = False,
    assume: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Runs:
    """Reads the runs in a table.

    Args:
        source: The path of a CSV or xlsx file, or a DataFrame.
        inputs: The study's inputs, whose random ones the table must have.
        margins: The study's margins. If they are not known yet, they are the column g, or g1,
            g2, ….
        values: Whether to read the margins, or only the points.
        system: Whether the study has several margins. If they are not known yet, all numeric
            columns beside the inputs are then margins.
        assume: Whether to take those columns as the margins even without `system`, if the table
            has no column g.
        decimal, sheet, encoding: As for `Inputs.from_table`.

    Returns:
        The runs, and what the user should be warned of.
    """
    joint = joint_of(inputs)
    required = {name: (name,) for name in joint.random_names}
    table = find_table(source, required, sheet=sheet, encoding=encoding, choose=_CHOOSE)
    columns, found = _select(table, joint, margins or (UNNAMED,))
    assumed, derivatives = None, _derivative_columns(table, joint)
    if values and margins is None:
        found, assumed = _discover_margins(table, found, derivatives, system, assume)
    missing = [name for name in margins or found or [UNNAMED] if name not in found]
    if values and missing:
        cure = " Name the margin's column g or margin, or pass system= for several."
        raise ValueError(
            f"In {table.grid.place}, there is no column {listed(missing)} for the runs' values. "
            f"Its columns are {listed(table.headings.values())}.{cure * (margins is None)}"
        )
    found = found if values else {}
    used = [*columns.values(), *found.values()]
    table.settle_decimal_mark(used, decimal)
    if _ends_with_total(table, used):
        table.explained.add(table.rows.popitem()[0])
    for row, cells in table.rows.items() if table.grid.separator else ():
        if cells.width <= max(used):
            raise table.error(row, max(used), "the row ends before this column. Complete it.")
    X = np.tile([joint.constants.get(name, math.nan) for name in joint.names], (len(table.rows), 1))
    for name, j in columns.items():
        X[:, joint.names.index(name)] = _input_column(table, j, joint, name)
        stated, declared = table.units.get(j), inputs.units.get(name)
        if stated and declared and _unit_key(stated) != _unit_key(declared):
            table.remarks.append(f"the unit of {table.headings[j]!r}, which is read as {declared}")
    y = {name: np.array([_value(table, row, j) for row in table.rows]) for name, j in found.items()}
    is_file = table.grid.separator or table.grid.sheet
    for j in found.values():
        if is_file and all(cells[j] is None for cells in table.rows.values()):
            problem = "the whole column is empty. Fill it in, with NaN for a run without a value."
            raise table.error(min(table.rows), j, problem)
    if assumed:
        # Columns such as stress[0], stress[1] become one array, which needs no option `system`.
        outputs = Margins.of(((name, ()) for name in y), most_listed=0).outputs
        flat = np.column_stack(list(y.values()))
        y = {each.name: flat[:, each.span].reshape(-1, *each.shape) for each in outputs}
    if left_out := table.left_out():
        left_out += " Check that none of it is a run, a margin, or an input that the study lacks."
        left_out += _NO_GRADIENTS if derivatives else ""
    return Runs(X, y, tuple(table.rows), left_out, bool(table.unused_rows()), assumed)


def _select(
    table: Table, joint: Joint, margins: Sequence[str]
) -> tuple[dict[str, int], dict[str, int]]:
    """Selects the table's rows, and returns the columns of the inputs and of the margins."""
    wanted: dict[str, Sequence[str]] = {name: (name,) for name in joint.names}
    keys = {}
    for margin in margins:
        spellings = _SINGLE_MARGIN if margin == UNNAMED else (margin,)
        # If an input is called g, the margin's column must have one of its other names.
        if free := [each for each in spellings if each not in wanted]:
            wanted[free[0]], keys[margin] = free, free[0]
    states = {fold(str(clean(label))) for each in joint.discrete for label in each.law.labels}

    def is_value(cell: Any) -> bool:
        return holds_number(cell) or (cell is not None and fold(str(cell)) in states)

    random = {name: wanted[name] for name in joint.random_names}
    points = [columns[0] for columns in match_headings(table.headings, random).values()]
    table.join_second_header(wanted, lambda row: not any(is_value(row[j]) for j in points))
    located = table.locate(wanted)
    if missing := [name for name in random if name not in located]:
        raise ValueError(f"In {table.grid.place}, {listed(missing)} is transformed. Give it as is.")
    # The command `ask` writes a field's values beside its terms, for the solver.
    members = {j: MEMBER.fullmatch(heading) for j, heading in table.headings.items()}
    table.used.update(j for j, member in members.items() if member and member[1] in joint.fields)
    table.select_rows(
        is_data=lambda row: all(is_value(row[j]) for j in points),
        is_summary=lambda row: any(labels_summary(c) and not is_value(c) for c in row.values()),
    )
    inputs = {name: located[name] for name in joint.names if name in located}
    return inputs, {margin: located[key] for margin, key in keys.items() if key in located}


def _derivative_columns(table: Table, joint: Joint) -> set[int]:
    """The unused columns whose headings name derivatives. They are never taken for margins."""
    texts = {j: re.sub(" ?/ ?", "/", heading) for j, heading in table.headings.items()}
    names = ((j, name) for j, text in texts.items() for name in (text, bare_name(text)))
    return {j for j, name in names if names_derivative(name, joint.names)} - table.used


def _discover_margins(
    table: Table, found: dict[str, int], derivatives: set[int], system: bool, assume: bool
) -> tuple[dict[str, int], str | None]:
    """Choose the margins' columns in the first table of a study, whose margins are unknown.

    Returns:
        The column of each margin, and a warning if that choice is only a guess.
    """
    taken = table.used | derivatives
    others = [
        bare_name(heading)
        for j, heading in table.headings.items()
        if j not in taken and _holds_values(table, j) and not table.numbers_rows(j)
        if not _TIMING.fullmatch(fold(bare_name(heading))) and not names_transform(heading)
    ]
    count = sum(bool(re.fullmatch(r"g\d+", fold(name))) for name in others)
    numbered = dict.fromkeys(f"g{k + 1}" for k in range(count))
    named = [name for name in others if fold(name) not in numbered]
    if found and (not system or not others):
        return found, None
    assumed = assume and not (system or numbered)
    names = [*numbered, *named] if system or assumed else list(numbered)
    warning = (
        f"The table has no column g, so the margins are taken from {listed(names)}. To confirm "
        "that, have g return those names, give the pair (X, y), or name a single margin g."
    )
    return found | table.locate({name: (name,) for name in names}), warning if assumed else None


def _holds_values(table: Table, column: int) -> bool:
    """Whether a column has numbers, or nothing but the marks of runs that failed."""
    cells = [row[column] for row in table.rows.values()]
    failed = (is_error(cell) or "nan" in str(cell).lower() for cell in cells)
    return any(map(holds_number, cells)) or all(failed)


def _ends_with_total(table: Table, used: list[int]) -> bool:
    """Whether the last row is the sum of the others, as a total without a label is."""
    *rows, last = table.rows

    def adds_up(j: int) -> bool:
        total = sum(table.number(row, j) or 0 for row in rows if readings(table.rows[row][j]))
        shown = table.number(last, j) if readings(table.rows[last][j]) else None
        return bool(shown and math.isclose(total, shown, rel_tol=_TOTAL_RTOL))

    return len(rows) >= _LEAST_SUMMED and len(used) > 1 and all(map(adds_up, used))


def _unit_key(unit: str) -> str:
    """A key that is the same for the usual spellings of a unit, such as MPa and N/mm^2."""
    return re.sub(r"[\^*·]", "", fold(unit)).replace("n/mm2", "mpa").replace("kn/m2", "kpa")


def _input_column(table: Table, column: int, joint: Joint, name: str) -> list[float]:
    """Read an input's column. A word of a discrete input becomes the number of its state."""
    law = next((each.law for each in joint.discrete if each.name == name), None)
    labels = [clean(mark_as_text(str(label))) for label in law.labels] if law else []

    def value(row: int, cell: Any) -> float:
        if law is not None and law.has_words and cell is not None:
            if labels.count(str(cell)) == 1:
                return float(labels.index(str(cell)))
            try:
                return float(joint.encode(name, str(cell)))
            except ValueError as error:
                raise table.error(row, column, str(error)) from None
        if law is not None and str(cell).lower() in _TRUTHS:
            return _TRUTHS[str(cell).lower()]
        number = table.number(row, column)
        if number is None and name in joint.constants:
            return joint.constants[name]
        if number is None or not math.isfinite(number):
            problem = "it is empty" if cell is None else f"it holds {cell!r}"
            cure = "Fill it in, or remove the row."
            raise table.error(row, column, f"a run needs every input, but {problem}. {cure}")
        return number

    return [value(row, cells[column]) for row, cells in table.rows.items()]


def _value(table: Table, row: int, column: int) -> float | Bound:
    """The value of a margin or a bound on it, or NaN for a run that failed."""
    cell = table.rows[row][column]
    if is_absent(cell) or is_error(cell):
        return math.nan
    bound = split_bound(cell)
    if bound and math.isfinite(value := table.number(row, column, bound[1]) or 0):
        return AtLeast(value) if bound[0] else AtMost(value)
    if not readings(cell) and not str(cell).startswith("="):
        raise table.error(
            row,
            column,
            f"{cell!r} is not a number. Give the margin, which is at most 0 for failure, or a "
            "bound such as >0.4 or <=0, or leave the cell empty for a run that gave no value.",
        )
    number = table.number(row, column)
    return math.nan if number is None else number
