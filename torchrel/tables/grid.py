"""The cells of a file, a sheet or a DataFrame, before anything is known of their meaning."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

from torchrel.tables.cells import clean


class Row(dict[int, Any]):
    """The cells of a row that are not empty, by column from 0. Any other column gives None.

    Attributes:
        width: How many cells a line of text has, the empty ones included.
    """

    __slots__ = ("width",)
    width: int

    @classmethod
    def of(cls, cells: Iterable[Any]) -> Self:
        """The row that has these cells, once they are cleaned."""
        cleaned = list(map(clean, cells))
        row = cls((column, cell) for column, cell in enumerate(cleaned) if cell is not None)
        row.width = len(cleaned)
        return row

    def __missing__(self, column: int) -> None:
        return None


@dataclass(frozen=True)
class Grid:
    """One way to read a source: a sheet, or a text file with one encoding and separator.

    Attributes:
        place: The file and sheet, for messages.
        read: Gives the rows that are not empty, by the numbers under which the user knows them.
            Its argument is the most rows to read, or None for all.
        separator: The separator, if the source is a text file.
        code_page: The encoding, if it was a guess.
        sheet: The sheet's name, if the source is a workbook.
        hidden: Whether that sheet is hidden.
    """

    place: str
    read: Callable[[int | None], dict[int, Row]]
    separator: str | None = None
    code_page: str | None = None
    sheet: str | None = None
    hidden: bool = False
