"""A file or a DataFrame as grids of cells, one for each way in which it could be read.

The reader knows which columns it wants, and takes the grid that has them. That settles the sheet
and the separator more surely than statistics of the text could.
"""

import codecs
import csv
import importlib
import io
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchrel.tables.cells import Percentage, clean

# A space stands for any run of blanks, as in a solver's listing.
_SEPARATORS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949)]
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Grid:
    """Rows of cells, under the numbers by which the user knows them.

    Attributes:
        place: The file and sheet, for messages.
        separator: That of a text file.
        code_page: The encoding, if it was a guess.
        sheet: The name of a workbook's sheet.
    """

    place: str
    rows: dict[int, list[Any]]
    separator: str | None = None
    code_page: str | None = None
    sheet: str | None = None


def is_table(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or _is_frame(source)


def grids(source: Any, encoding: str | None = None) -> Iterator[Grid]:
    if _is_frame(source):
        yield _frame_grid(source)
        return
    if not is_table(source):
        raise TypeError(
            "A table must be the path of a CSV or xlsx file, or a DataFrame, not a "
            f"{type(source).__name__}."
        )
    path = Path(source).expanduser()
    content = path.read_bytes()
    if content.startswith(_OLD_EXCEL):
        raise ValueError(
            f"{path.name} is in Excel's old format or has a password. Save it as xlsx."
        )
    if content.startswith(_ZIP):
        yield from _sheets(path.name, content)
        return
    for text, code_page in _decodings(path.name, content, encoding):
        for separator in _SEPARATORS:
            yield Grid(path.name, _split(text, separator), separator, code_page)
        yield Grid(path.name, _unpacked(_split(text, ";")), ";", code_page)


def _is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "itertuples")


def _extra(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module}, which the extra "tables" installs. Or: pip install {module}'
        ) from error


def _frame_grid(frame: Any) -> Grid:
    """The header is row -1, so that the others have their positions."""
    header = [label[-1] if isinstance(label, tuple) else label for label in frame.columns]
    with_index = frame.index.nlevels == 1 and frame.index.name not in header
    if with_index:
        has_words = all(isinstance(label, str) for label in frame.index)
        header.insert(0, frame.index.name or ("index" if has_words else None))
    rows = [header, *frame.itertuples(index=with_index, name=None)]
    return Grid("the DataFrame", {i - 1: list(map(clean, row)) for i, row in enumerate(rows)})


def _sheets(name: str, content: bytes) -> list[Grid]:
    openpyxl = _extra("openpyxl", "Reading xlsx")
    try:
        # Its warnings are about styles and extensions, which hold no values.
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            return [
                Grid(f"{name}, sheet {sheet.title!r}", _sheet_rows(sheet, raw), sheet=sheet.title)
                for sheet, raw in zip(values.worksheets, formulas.worksheets, strict=True)
                if sheet.sheet_state == "visible"
            ]
    except Exception as error:
        raise ValueError(
            f"{name} cannot be read as xlsx ({error}). Save it as xlsx or CSV."
        ) from error


def _sheet_rows(sheet: Any, raw: Any) -> dict[int, list[Any]]:
    # Some programs store a wrong size.
    sheet.reset_dimensions()
    raw.reset_dimensions()
    rows = enumerate(zip(sheet.iter_rows(), raw.iter_rows(), strict=True), 1)
    return {number: list(map(_sheet_cell, *pair)) for number, pair in rows}


def _sheet_cell(cell: Any, raw: Any) -> Any:
    if cell.value is None and cell.data_type == "n" and raw.data_type == "f":
        return str(raw.value)  # Never calculated, which is not the same as blank.
    if cell.data_type == "n" and cell.value is not None:
        is_percentage = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        return Percentage(cell.value) if is_percentage else cell.value
    return clean(cell.value)


def _decodings(name: str, content: bytes, encoding: str | None) -> Iterator[tuple[str, str | None]]:
    """The text, and the code page if it is a guess: the western one, and then the likeliest."""
    known = encoding or next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    if known is None and content[1::2].count(0) > len(content) / 4:
        known = "utf-16-le"
    if known is not None and (encoding or known != "utf-8-sig"):
        try:
            yield content.decode(known).lstrip("\ufeff"), None
        except (UnicodeError, LookupError) as error:
            raise ValueError(f"{name} cannot be read as {known}: {error}.") from None
        return
    text = content.decode("utf-8-sig", "surrogateescape")
    strays = re.findall("[\udc80-\udcff]", text)
    if known or 2 * len(strays) <= len(re.findall(r"[^\0-\x7f]", text)):
        # UTF-8, perhaps with a few letters from an editor that wrote the western code page.
        yield re.sub("[\udc80-\udcff]", lambda stray: _western(stray[0]), text), None
        return
    yield content.decode("cp1252", "replace"), "cp1252"
    sniffer = _extra("charset_normalizer", "Reading a file that is not in UTF-8")
    ranked = [match.encoding for match in sniffer.from_bytes(content, cp_isolation=_CODE_PAGES)]
    for page in dict.fromkeys([*ranked, *_CODE_PAGES]):
        yield content.decode(page, "replace"), page


def _western(stray: str) -> str:
    return stray.encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _unpacked(rows: dict[int, list[Any]]) -> dict[int, list[Any]]:
    """A spreadsheet that expects semicolons puts a whole line with commas into one cell."""
    return {
        number: _split(row[0], ",").get(1, []) + row[1:] if row and row[0] else row
        for number, row in rows.items()
    }


def _split(text: str, separator: str) -> dict[int, list[Any]]:
    """By the line on which each row starts."""
    lines = [line.rstrip("\x1a") for line in io.StringIO(text, newline=None)]
    if separator == " ":
        lines = [" ".join(line.lstrip("# ").split()) for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, line = {}, 1
    try:
        for row in reader:
            rows[line], line = list(map(clean, row)), reader.line_num + 1
    except csv.Error:
        return {}
    return rows
