"""Text files as grids: finding the encoding, and splitting lines into cells.

The csv module is not used, because it lets a stray quotation mark swallow the rows below it.
"""

import itertools
import re
from collections.abc import Iterator
from functools import partial

from torchrel.tables.cells import readings
from torchrel.tables.grid import Grid, Row
from torchrel.tables.limits import check_limit

_SEPARATORS = ",;\t|"
# As a separator, this stands for any run of spaces and tabs, as in a solver's listing.
_BLANKS = " "
# UTF-32 comes first, because its little-endian byte-order mark begins with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
# Windows' code pages, the western one first. The one in which the wanted headings appear is taken.
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1258), 932, 936, 949)]
# Maps each byte that is not valid UTF-8, as "surrogateescape" keeps it, to its western letter.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def text_grids(name: str, content: bytes, encoding: str | None) -> Iterator[Grid]:
    """A grid for each encoding and separator that the file could have, the likeliest first."""
    for decoded, code_page in _decodings(name, content, encoding):
        text = decoded.replace("\r\n", "\n").replace("\r", "\n").replace("\x1a", "") + "\n"
        # A spreadsheet may write a million empty rows below the table.
        text = text[: text.index("\n", len(text.rstrip(_SEPARATORS + " \n"))) + 1]
        check_limit(name, "rows", lines := text.count("\n"))
        check_limit(name, "cells", lines + max(map(text.count, _SEPARATORS)))
        for separator in _SEPARATORS + _BLANKS:
            yield Grid(name, partial(_read, name, text, separator), separator, code_page)
        yield Grid(name, partial(_read_packed, name, text), ";", code_page)


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a file's byte-order mark states, if any. Decoding by it keeps the mark."""
    return next((codec for codec in _UNICODE if content.startswith("\ufeff".encode(codec))), None)


def _decodings(name: str, content: bytes, encoding: str | None) -> Iterator[tuple[str, str | None]]:
    """The text, with its code page if that is a guess."""
    known = encoding or marked_encoding(content)
    if known is None and content[1::2].count(0) > len(content) / 4:
        known = "utf-16-le"
    if known is not None and (encoding or known != "utf-8"):
        try:
            yield content.decode(known).lstrip("\ufeff"), None
        except (UnicodeError, LookupError) as error:
            raise ValueError(f"{name} cannot be read as {known}: {error}.") from None
        return
    text = content.decode("utf-8-sig", "surrogateescape")
    invalid = len(text) - len(content.decode("utf-8-sig", "ignore"))
    if known or 2 * invalid <= len(text) - len(text.encode("ascii", "ignore")):
        # This is UTF-8, perhaps with a few letters from an editor that wrote the western code page.
        yield text.translate(_WESTERN) if invalid else text, None
        return
    for page in _CODE_PAGES:
        yield content.decode(page, "replace"), page


def _read(name: str, text: str, separator: str, most: int | None) -> dict[int, Row]:
    rows = ((line, Row.of(cells)) for line, cells in _records(name, text, separator))
    return dict(itertools.islice(((line, row) for line, row in rows if row), most))


def _read_packed(name: str, text: str, most: int | None) -> dict[int, Row]:
    """A spreadsheet that expects semicolons puts a whole line with commas into its first cell."""
    rows = {}
    for line, (first, *rest) in itertools.islice(_records(name, text, ";"), most):
        if row := Row.of(next(_records(name, first + "\n", ","))[1] + rest):
            rows[line] = row
    return rows


def _records(name: str, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each record, with the line on which it starts. The text ends with a newline."""
    blanks = separator == _BLANKS
    text = text.replace("\t", " ") if blanks else text
    start, number, widest, total = 0, 1, 0, 0
    while start < len(text):
        end = text.index("\n", start) + 1
        check_limit(name, "characters in a line", end - start)
        line = text[start : end - 1]
        cells = line.split(None if blanks else separator)
        check_limit(name, "columns", len(cells))
        check_limit(name, "cells", total := total + len(cells))
        if '"' in line:
            quoted, stop = _quoted_cells(text, start, separator)
            width = min(len(quoted), widest or len(quoted))
            if any("\n" in cell and _swallows_cells(cell, separator, width) for cell in quoted):
                quoted, stop = _quoted_cells(text[start:end], 0, separator)[0], end
            # Two such marks in one line also look like a quoted cell, but leave the row short.
            dittos = all(cell.strip() == '"' for cell in cells if '"' in cell)
            is_stray = dittos or any(_swallows_cells(cell, separator, widest) for cell in quoted)
            if not (is_stray and stop == end and len(quoted) < len(cells) <= widest):
                cells, end = quoted, stop
        if blanks and cells[:1] in (["#"], ["%"]):
            cells[:2] = [" ".join(cells[:2])]  # The sign of a comment is not a cell of its own.
        yield number, cells
        number += text.count("\n", start, end)
        start, widest = end, max(widest, len(cells))


def _quoted_cells(text: str, start: int, separator: str) -> tuple[list[str], int]:
    """The record at `start`, and its end. A quotation mark that encloses no cell is plain text."""
    between = re.escape(separator)
    pattern = re.compile(rf' *+(?:"((?:[^"]++|"")*+)" *?|([^{between}\n]*))(?:({between})|\n)')
    cells = []
    for match in pattern.finditer(text, start):
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        if match[3] is None:
            break
    return cells, match.end()


def _swallows_cells(cell: str, separator: str, width: int) -> bool:
    """Whether a quoted cell is the text between two ditto or inch marks, and not a note.

    That text holds numbers as cells of their own. It also starts or ends at the edge of a cell, as
    at a ditto mark, or it has the separators of a whole row of `width` cells.
    """
    parts = [part.strip() for part in cell.replace("\n", separator).split(separator)]
    is_row = not parts[0] or not parts[-1] or cell.count(separator) >= width - 1
    return separator in cell and is_row and any(map(readings, parts))
