"""A table within a grid, which accounts for every cell that holds a number.

A reader locates its columns, selects its rows and reads their numbers. `Table.left_out` then goes
through the whole grid, and names each number that the reader did not use. A cell is thus reported
unless something explains it, and not the other way round.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from torchrel.tables.cells import fold, is_absent, is_error, readings, split_bound
from torchrel.tables.grid import Grid, Row
from torchrel.tables.headings import Wanted, bare_name, loose_key, match_headings
from torchrel.tables.units import holds_number, is_unit, names_transform, split_suffix

_IDENTIFIER = re.compile(r"(run|case|sample|job|point|row|item)?(id|no|nr|number|index|idx)?")
_SUMMARY = re.compile(
    r"((sub|grand)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|median|min|minimum|max"
    r"|maximum|std|stdd?ev|standarddeviation):?"
)
_UNITS = re.compile(r"\W?units?\W?$", re.IGNORECASE)  # The label of a row of units.
_COMMENT = re.compile(r"(#+|%+|//) ")
# A message lists this many items, each with this many characters.
_MOST_LISTED, _MOST_CHARACTERS = 20, 60

RowTest = Callable[[Row], bool]


class DecimalMarkError(ValueError):
    """A cell such as 1,234, in a table that does not show which mark is the decimal one."""


class Table:
    """The rows of `grid` below its header, which is in row `start`.

    Attributes:
        headings: The text of each column that has a heading.
        units: The unit of each located column that states one.
        rows: The rows of data by their numbers, once `select_rows` has removed all others.
        used: The columns that the reader takes.
        explained: The rows that are no data and whose meaning is known, such as a total.
        remarks: What `left_out` reports besides the cells that it finds itself.
    """

    def __init__(self, grid: Grid, start: int, other_sheets: Sequence[str]) -> None:
        self.grid, self._start, self._cells = grid, start, grid.read(None)
        self._below = {number: row for number, row in self._cells.items() if number > start}
        self._header_rows = [self._cells[start]]
        self.headings = {j: str(cell) for j, cell in sorted(self._cells[start].items())}
        self.units: dict[int, str] = {}
        self.rows = dict(self._below)
        self.used: set[int] = set()
        self.explained = {start}
        self.remarks = [f"the sheet {name!r}" for name in other_sheets]
        self._marks: set[str] = set()  # The decimal marks for which there is evidence.
        self._has_thousands = False  # Whether there is evidence of separators of thousands.

    def join_second_header(self, wanted: Wanted, could_be: RowTest) -> None:
        """Adds the first row to the header, if it holds units or further headings.

        `could_be` says whether a row could be that, as far as the reader's own columns show.
        """
        row = next(iter(self.rows.values()), Row())
        texts = {j: str(cell) for j, cell in row.items() if cell != self._header_rows[0][j]}
        # A dimensionless quantity may have the unit 1.
        values = [text for text in texts.values() if is_error(text) or holds_number(text)]
        is_title = row.keys() == {min(self.headings)} and not is_unit(str(row[min(row)]))
        if not could_be(row) or set(values) - {"1"} or is_title:
            return
        above, below = (match_headings(each, wanted).values() for each in (self.headings, texts))
        for j, text in texts.items():
            heading = self.headings.get(j, "")
            # The upper heading may name a group of columns, as "Bounds" over "lower" does.
            if not heading or ([j] in below and [j] not in above and not names_transform(heading)):
                self.headings[j] = text
            elif split_suffix(heading)[1] is None and not (is_absent(text) or _UNITS.match(text)):
                self.headings[j] = f"{heading} [{text.strip('[]()')}]"
        self._header_rows.append(row)

    def locate(self, wanted: Wanted) -> dict[str, int]:
        """The column of each wanted name that is there. Two that fit one name are refused.

        The columns count as used. Their units are kept, and any other suffix is remarked on.
        """
        found = match_headings(self.headings, wanted)
        for name, (column, *others) in found.items():
            if others:
                both = " and ".join(f"{j + 1} ({self.headings[j]!r})" for j in found[name])
                raise ValueError(
                    f"In {self.grid.place}, the columns {both} could each be {name!r}. Rename or "
                    "remove all but one."
                )
            self.used.add(column)
            heading, known = self.headings[column], set(map(loose_key, wanted[name]))
            suffix = split_suffix(heading)[1]
            # The suffix is part of the name in `mean (ln)`, and repeats it in `Mean (μ)`.
            if not suffix or loose_key(heading) in known or fold(suffix) in {*known, *"μσδ"}:
                continue
            if is_unit(suffix):
                self.units[column] = suffix
            else:
                self.remarks.append(f"{suffix!r} in the heading {heading!r}, as no known unit")
        return {name: columns[0] for name, columns in found.items()}

    def select_rows(self, is_data: RowTest, is_summary: RowTest) -> None:
        """Keeps the rows of the table itself, which the reader must then read or refuse.

        Notes, comments, repeated headers and summaries are removed. So is a later block of rows,
        after a blank row or a note, if it has a header of its own or no row of data.

        Args:
            is_data: Whether a row looks like a complete row of data.
            is_summary: Whether a row is labelled as a total, a maximum or the like.
        """
        self.rows, is_foreign = {}, False
        for after_header, block in self._blocks(is_data, is_summary):
            first = self._cells[min(block)]
            texts = [cell for j, cell in first.items() if j in self.used and not is_absent(cell)]
            is_header = len(texts) > 1 and not is_data(first) and not any(map(holds_number, texts))
            is_foreign = not after_header and (is_foreign or is_header)
            if after_header or (not is_foreign and any(map(is_data, block.values()))):
                self.rows |= block
        if not self.rows:
            raise ValueError(f"There is a header in {self.grid.place}, but no row below it.")
        # These rows could also be data, so `left_out` names them. If earlier rows have such labels
        # too, the labels are those of cases, such as a load "max".
        labelled = [number for number, row in self.rows.items() if is_summary(row)]
        if 0 < len(labelled) < len(self.rows) and labelled == list(self.rows)[-len(labelled) :]:
            self.rows = dict(list(self.rows.items())[: -len(labelled)])
        width = self._header_rows[0].width if self.grid.separator else 0
        for number, row in self.rows.items():
            if 0 < width <= max(row):
                cure = "If numbers have decimal commas, separate the cells with semicolons."
                problem = f"there are {row.width} cells under {width} headings. {cure}"
                raise self.error(number, None, problem)

    def numbers_rows(self, column: int) -> bool:
        """Whether a column only identifies the rows: by its heading, or as a first that counts."""
        cells = (readings(row[column]) for row in self.rows.values())
        values = [max(found.values()) for found in cells if found]
        heading, is_first = self.headings.get(column), column < min(self.used)
        # pandas saves its index, in whatever order, in a first column without a heading.
        if _IDENTIFIER.fullmatch(fold(bare_name(heading))) if heading else is_first:
            return bool(values) and all(value % 1 == 0 for value in values)
        counts = [list(range(first, first + len(values))) for first in (0, 1)]
        return is_first and len(values) > 1 and values in counts

    def settle_decimal_mark(self, columns: Iterable[int], decimal: str | None) -> None:
        """Takes the mark as given, or from those cells of the columns that have one reading."""
        if decimal is not None:
            self._marks, self._has_thousands = {decimal}, True
            return
        for j, row in itertools.product(columns, self._below.values()):
            cell = bound[1] if (bound := split_bound(row[j])) else row[j]
            if isinstance(cell, str) and len(marks := readings(cell)) == 1:
                self._marks |= marks.keys()
                self._has_thousands |= "." in cell and "," in cell
        if not self._marks and self.grid.separator != ";":
            self._marks = {"."}
        elif self._marks == {"."} and self.grid.separator == ",":
            self._has_thousands = True

    def number(self, row: int, column: int, part: str | None = None) -> float | None:
        """The number in a cell, or in the given part of it. None if the cell has no value."""
        cell = part or self.rows[row][column]
        if not (found := readings(cell)):
            if is_absent(cell):
                return None
            cure = "Write the number alone."
            if str(cell).startswith("="):
                cure = "It was never calculated. Recalculate the file in a spreadsheet (in "
                cure += "LibreOffice with Ctrl+Shift+F9), and save it."
            raise self.error(row, column, f"{cell!r} is not a number. {cure}")
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        # To take a mark for a separator of thousands, the table must show that it uses them.
        if len(self._marks) == 1 and ((mark := min(self._marks)) in cell or self._has_thousands):
            return found[mark]
        small, large = sorted(found.values(), key=abs)
        problem = (
            f"{cell!r} could be {small:g} or {large:g}. Write it without a separator of "
            "thousands, or with a fourth decimal."
        )
        raise DecimalMarkError(*self.error(row, column, problem).args)

    def error(self, row: int, column: int | None, problem: str) -> ValueError:
        """The error to raise for a problem in a row, or in one of its cells."""
        where = f"{self.grid.place}, row {row}"
        if column is not None:
            where += f", column {self.headings.get(column, column + 1)!r}"
        return ValueError(f"In {where}: {problem}")

    def unused_rows(self) -> list[int]:
        """The rows that hold numbers, and are neither data nor explained."""
        others = sorted(self._cells.keys() - self.rows.keys() - self.explained)
        return [number for number in others if any(map(_has_numbers, self._cells[number].values()))]

    def left_out(self) -> str | None:
        """The text of a warning that names all numbers that were not used, or None if all were."""
        rows = self.rows.values()
        stray = {j for row in rows for j in row.keys() - self.used if holds_number(row[j])}
        columns = [j for j in sorted(stray) if not self.numbers_rows(j)]
        parts = self.remarks + [f"column {self.headings.get(j, j + 1)!r}" for j in columns]
        parts += self._quote_rows(self.unused_rows())
        more = f"; and {len(parts) - _MOST_LISTED} more" * (len(parts) > _MOST_LISTED)
        shown = "; ".join(parts[:_MOST_LISTED]) + more
        return f"In {self.grid.place}, this was left out: {shown}." if parts else None

    def _blocks(self, is_data: RowTest, is_summary: RowTest) -> list[tuple[bool, dict[int, Row]]]:
        """The groups of adjacent rows that could be data, and whether each follows the header."""
        blocks: list[tuple[bool, dict[int, Row]]] = []
        previous = None  # The last row that could be data, since the header.
        for number, row in self._below.items():
            first = row[min(row)]
            is_note = len(row) == 1 and not readings(first) and not is_data(row)
            if row in self._header_rows:
                previous = None
                self.explained.add(number)
            elif _COMMENT.match(str(first)):
                if min(row) in self.used:  # In another column, this could be a label such as "# 7".
                    self.explained.add(number)
            elif is_summary(row) and not is_data(row):
                self.explained.add(number)
            elif not is_note and not self.used.isdisjoint(row):
                if previous != number - 1:
                    blocks.append((previous is None, {}))
                blocks[-1][1][number], previous = row, number
        return blocks

    def _quote_rows(self, numbers: list[int]) -> Iterator[str]:
        """Quotes each group of adjacent rows, with the title and header that stand above it."""
        text_rows = self._cells.keys() - self.rows.keys() - self.explained - set(numbers)
        for _, group in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
            span = [number for _, number in group]
            while span[0] - 1 in text_rows:
                span.insert(0, span[0] - 1)
            quoted = listed(", ".join(map(str, self._cells[number].values())) for number in span)
            where = f"row {span[0]}" if len(span) == 1 else f"rows {span[0]} to {span[-1]}"
            yield f"{where} ({quoted})"


def labels_summary(cell: Any) -> bool:
    """Whether a cell is a label such as Total or Max."""
    return isinstance(cell, str) and cell[0].isalpha() and bool(_SUMMARY.fullmatch(fold(cell)))


def _has_numbers(cell: Any) -> bool:
    """Also true of a whole row that stands in one cell, because it has another separator."""
    parts = re.split(r"[,;| ]+", str(cell))
    return holds_number(cell) or sum(map(holds_number, parts)) > max(1, len(parts) / 2)


def listed(items: Iterable[Any]) -> str:
    """The first few items in quotes, each cut short, for a message."""
    first = [str(item)[:_MOST_CHARACTERS] for item in itertools.islice(items, _MOST_LISTED + 1)]
    return ", ".join(map(repr, first[:_MOST_LISTED])) + ", …" * (len(first) > _MOST_LISTED)
