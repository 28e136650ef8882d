"""Finds the sheet, the separator and the row in which a source has the wanted header."""

from collections.abc import Sequence
from typing import Any

from torchrel.tables.grid import Grid, Row
from torchrel.tables.headings import Wanted, match_headings
from torchrel.tables.sources import grids
from torchrel.tables.table import Table, listed
from torchrel.tables.units import holds_number

# A title, a solver's banner and the details of an export fit within this many rows.
_HEADER_WITHIN = 200


def find_table(
    source: Any, required: Wanted, *, sheet: str | None, encoding: str | None, choose: str
) -> Table:
    """Opens the table whose header has the required columns.

    Only the first rows of each reading are searched, so the others cost little.

    Args:
        source: The path of a CSV or xlsx file, or a DataFrame.
        required: The columns that the header must have.
        sheet: The one sheet to look at, or None for all.
        encoding: The encoding of a text file, or None to detect it.
        choose: Tells the user how to pick a sheet, if several have such a header.

    Returns:
        The table, with no column or row selected yet.
    """
    matches: list[tuple[Grid, int]] = []
    nearest: tuple[int, str] = (-1, "")
    sheets, with_numbers = [], []
    for grid in grids(source, encoding):
        sheets.append(grid.sheet)
        if sheet is not None and grid.sheet != sheet:
            continue
        rows = grid.read(_HEADER_WITHIN)
        for number, row in rows.items() if sheet or not grid.hidden else ():
            found = match_headings({j: str(cell) for j, cell in row.items()}, required)
            if len(found) == len(required):
                matches.append((grid, number))
                break
            if len(found) > nearest[0]:
                nearest = len(found), _lacks(grid, number, row, sorted(required.keys() - found))
        else:
            if grid.sheet and any(holds_number(c) for row in rows.values() for c in row.values()):
                with_numbers.append(grid.sheet)
        if matches and grid.sheet is None:
            break
    if len(matches) > 1:
        names = " and ".join(repr(grid.sheet) for grid, _ in matches)
        raise ValueError(f"The sheets {names} of {source} each hold such a table. {choose}")
    if matches:
        return Table(*matches[0], other_sheets=with_numbers)
    if sheet is not None and sheet not in sheets:
        there = ", ".join(repr(name) for name in sheets if name) or "none"
        raise ValueError(f"The table has no sheet {sheet!r}; its sheets are {there}.")
    raise ValueError(nearest[1] or f"The table {source} is empty.")


def _lacks(grid: Grid, number: int, row: Row, names: Sequence[str]) -> str:
    header = "Its columns are" if number < 0 else f"The likeliest header, row {number}, has"
    return f"In {grid.place}, there is no column {listed(names)}. {header} {listed(row.values())}."
