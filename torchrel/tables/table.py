"""The table within a grid: its header, its rows of data, and their numbers."""

import itertools
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

from torchrel.tables.cells import fold, is_absent, is_error, readings, split_unit
from torchrel.tables.sources import Grid, grids

# A title, a solver's banner and the details of an export fit above this many rows.
_HEADER_WITHIN = 200
_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "average"}
_SHOWN_COLUMNS = 20

# For each column that is wanted, the headings that it can have, best first.
Wanted = Mapping[str, Sequence[str]]


class DecimalMarkError(ValueError):
    """A cell such as 1,234, in a table that does not show which mark is the decimal one."""


class Table:
    """The rows of `grid` below the header in row `start`.

    Attributes:
        headings, units: Of every column; "" and None where there is none.
        rows: The rows that are not empty, by their numbers, and as wide as the header.
    """

    def __init__(self, grid: Grid, start: int) -> None:
        self.grid, header = grid, grid.rows[start]
        self.headings = [_heading(cell) for cell in header]
        self.units = [split_unit(heading)[1] for heading in self.headings]
        self.rows = {
            number: row + [None] * (len(header) - len(row))
            for number, row in grid.rows.items()
            if number > start and any(cell is not None for cell in row) and row != header
        }
        self._marks: set[str] = set()
        self._grouped = False

    def locate(self, wanted: Wanted) -> dict[str, int]:
        """The columns that are there. Two that fit one name equally well are refused."""
        found = _candidates(self.headings, wanted)
        for name, columns in found.items():
            if len(columns) > 1:
                both = " and ".join(f"{j + 1} ({self.headings[j]!r})" for j in columns)
                raise ValueError(
                    f"In {self.grid.place}, the columns {both} could each be {name!r}. Rename or "
                    "remove all but one."
                )
        return {name: columns[0] for name, columns in found.items()}

    def drop_notes(self, is_data: Callable[[list[Any]], bool]) -> None:
        """Takes out rows with a lone note, and a row of units at the top, whose units are kept.

        Any other row stays, to be read or refused.
        """
        for number, row in list(self.rows.items()):
            if sum(cell is not None for cell in row) == 1 and not is_data(row):
                del self.rows[number]
        for number, row in list(self.rows.items())[:1]:
            if not is_data(row) and not any(map(is_error, row)):
                del self.rows[number]
                given = [str(cell).strip("[]()") if cell else None for cell in row]
                self.units = [own or unit for own, unit in zip(self.units, given, strict=False)]
        if not self.rows:
            raise ValueError(f"There is a header in {self.grid.place}, but no row below it.")
        for number, row in self.rows.items() if self.grid.separator else ():
            if any(cell is not None for cell in row[len(self.headings) :]):
                raise self.error(
                    number,
                    None,
                    f"there are {len(row)} cells under {len(self.headings)} headings. If numbers "
                    "have decimal commas, separate the cells with semicolons.",
                )

    def is_total(self, number: int, but: Container[str] = ()) -> bool:
        """Whether the row calls itself one, by a word that has no other meaning here."""
        words = (cell.rstrip(":") for cell in self.rows[number] if isinstance(cell, str))
        return any(word in _TOTALS and word not in but for word in map(fold, words))

    def settle_decimal_mark(self, columns: Iterable[int], decimal: str | None = None) -> None:
        """From the cells of these columns that can be read in one way only, unless it is given."""
        if decimal is not None:
            self._marks, self._grouped = {decimal}, True
            return
        for j, row in itertools.product(columns, self.rows.values()):
            if isinstance(row[j], str) and len(marks := readings(row[j])) == 1:
                self._marks |= marks.keys()
                self._grouped |= "." in row[j] and "," in row[j]
        if not self._marks and self.grid.separator != ";":
            self._marks = {"."}
        elif self._marks == {"."} and self.grid.separator == ",":
            self._grouped = True

    def number(self, row: int, column: int) -> float | None:
        """None for a cell that is empty or says so, as #N/A does."""
        cell = self.rows[row][column]
        if is_absent(cell):
            return None
        found = readings(cell)
        if not found:
            cure = "Write the number alone."
            if isinstance(cell, str) and cell.startswith("="):
                cure = "Open the workbook and save it, so that its formulas are calculated."
            raise self.error(row, column, f"{cell!r} is not a number. {cure}")
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        # To take a mark for a separator of thousands, the table must show that it uses them.
        if len(self._marks) == 1 and ((mark := min(self._marks)) in cell or self._grouped):
            return found[mark]
        small, large = sorted(found.values(), key=abs)
        problem = (
            f"{cell!r} could be {small:g} or {large:g}. Write it without a separator of "
            "thousands, or with a fourth decimal."
        )
        raise DecimalMarkError(*self.error(row, column, problem).args)

    def error(self, row: int, column: int | None, problem: str) -> ValueError:
        where = f"{self.grid.place}, row {row}"
        if column is not None:
            where += f", column {self.headings[column] or column + 1!r}"
        return ValueError(f"In {where}: {problem}")


def find_table(
    source: Any,
    required: Wanted,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    choose: str = "",
) -> Table:
    """The first whose header has these columns. `choose` says how to pick one of several sheets."""
    matches: list[Table] = []
    nearest: tuple[int, str] = (-1, "")
    sheets = []
    for grid in grids(source, encoding):
        sheets.append(grid.sheet)
        if sheet is not None and grid.sheet != sheet:
            continue
        for number, headings in _first_rows(grid):
            found = _candidates(headings, required)
            if len(found) == len(required):
                matches.append(Table(grid, number))
                break
            if len(found) > nearest[0]:
                nearest = len(found), _missing(grid, number, headings, required.keys() - found)
        if matches and grid.sheet is None:
            break
    if len(matches) > 1:
        names = " and ".join(repr(table.grid.sheet) for table in matches)
        raise ValueError(f"The sheets {names} of {source} each hold such a table. {choose}")
    if matches:
        return matches[0]
    if sheet is not None and sheet not in sheets:
        there = ", ".join(repr(name) for name in sheets if name) or "none"
        raise ValueError(f"The table has no sheet {sheet!r}; its sheets are {there}.")
    raise ValueError(nearest[1] or f"The table {source} is empty.")


def _heading(cell: Any) -> str:
    return "" if cell is None else str(cell).removeprefix("#").strip()


def _first_rows(grid: Grid) -> Iterator[tuple[int, list[str]]]:
    for number, row in itertools.islice(grid.rows.items(), _HEADER_WITHIN):
        if any(cell is not None for cell in row):
            yield number, [_heading(cell) for cell in row]


def _missing(grid: Grid, number: int, headings: list[str], names: set[str]) -> str:
    def listed(items: Sequence[str]) -> str:
        return ", ".join(map(repr, items[:_SHOWN_COLUMNS])) + ", …" * (len(items) > _SHOWN_COLUMNS)

    header = "Its columns are" if number < 0 else f"The likeliest header, row {number}, has"
    return (
        f"In {grid.place}, there is no column {listed(sorted(names))}. {header} "
        f"{listed([each[:40] for each in headings if each])}."
    )


def _candidates(headings: Sequence[str], wanted: Wanted) -> dict[str, list[int]]:
    """Exact headings go first, so that d and D can both be inputs; then ever looser ones."""

    def plain(text: str) -> str:
        return unicodedata.normalize("NFKC", text)

    bare = [split_unit(heading)[0] for heading in headings]
    passes: list[tuple[Sequence[str], Callable[[str], str]]]
    passes = [(headings, str), (bare, plain), (headings, fold), (bare, fold)]
    found: dict[str, list[int]] = {}
    for rank in range(max(map(len, wanted.values()), default=0)):
        for texts, key in passes:
            taken = {j for columns in found.values() for j in columns}
            free: dict[str, list[int]] = {}
            for j, text in enumerate(texts):
                if text and j not in taken:
                    free.setdefault(key(text), []).append(j)
            claims: dict[str, list[str]] = {}
            for name, spellings in wanted.items():
                if name not in found and rank < len(spellings):
                    claims.setdefault(key(spellings[rank]), []).append(name)
            # Two names that differ only in case cannot be told apart by a loose heading.
            found |= {
                names[0]: free[k] for k, names in claims.items() if k in free and len(names) == 1
            }
    return found
