"""The sheets of an xlsx file as grids.

The XML is read as a stream, and only as far as it is needed. openpyxl's streaming mode cannot
serve: it omits merged cells, pads each row to its last formatted cell, and gives either a cell's
formula or its value, but not both.
"""

import bisect
import contextlib
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.parsers import expat

from torchrel.tables.cells import Percentage, clean
from torchrel.tables.grid import Grid, Row
from torchrel.tables.limits import check_limit

_CHUNK_BYTES = 2**16
# A cell with a value is written with four tags: <c><v>1</v></c>.
_TAGS_PER_CELL = 4
# Real parts nest about ten levels deep. The limit bounds the memory that a damaged one takes.
_DEEPEST = 100
# The built-in number formats that matter here, by their numbers in the standard, ECMA-376.
_BUILT_IN_FORMATS = {"9": "0%", "10": "0%"} | {str(k): "d" for k in (*range(14, 23), 45, 46, 47)}
# Parts of a number format that are shown as they are, or that set a colour or a padding.
_FORMAT_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')
_DAMAGE = (zipfile.BadZipFile, zlib.error, expat.ExpatError, LookupError, RuntimeError, EOFError)

# An XML element: its tag without the namespace, its attributes and its text.
Element = tuple[str, dict[str, str], str]


class Workbook:
    """An xlsx file.

    Attributes:
        grids: One for each worksheet, in the order of the tabs.
    """

    def __init__(self, name: str, content: bytes) -> None:
        self._name = name
        self.grids: list[Grid] = []
        self._strings: list[Any] = []
        self._never_calculated = False
        with self._explaining_damage():
            self._archive = zipfile.ZipFile(io.BytesIO(content))
            main = dict(self._relations("").values())["officeDocument"]
            relations = self._relations(main)
            paths = dict(relations.values())
            self._formats = self._number_formats(paths.get("styles"))
            self._unread_strings = self._shared_strings(paths.get("sharedStrings"))
            for tag, attributes, _ in self._elements(main):
                if tag == "calcPr":
                    # Libraries that cannot calculate set this flag, and store 0 for each formula.
                    self._never_calculated = attributes.get("fullCalcOnLoad") in ("1", "true")
                elif tag == "sheet":
                    key = next(value for key, value in attributes.items() if key.endswith(":id"))
                    title, hidden = attributes["name"], attributes.get("state", "visible")
                    place = f"{name}, sheet {title!r}"
                    read = partial(self._read, relations[key][1], place)
                    self.grids.append(Grid(place, read, sheet=title, hidden=hidden != "visible"))

    def _read(self, path: str, place: str, most: int | None) -> dict[int, Row]:
        rows: dict[int, Row] = {}
        parts: dict[str, str] = {}
        row, number, column, merges = Row(), 0, -1, []
        formulas: list[tuple[Row, int, str]] = []
        with self._explaining_damage():
            for tag, attributes, text in self._elements(path, place):
                if tag in ("v", "f", "t"):
                    parts[tag] = parts.get(tag, "") + text
                elif tag == "c":
                    column = _position(attributes["r"])[1] if "r" in attributes else column + 1
                    if parts and (value := self._value(attributes, parts)) is not None:
                        row[column] = value
                        if "f" in parts:
                            formulas.append((row, column, _formula(parts)))
                    parts = {}
                elif tag == "row":
                    number = int(attributes.get("r", number + 1))
                    if row:
                        rows[number] = row
                        check_limit(place, "rows", len(rows))
                    if len(rows) == most:
                        break
                    row, column = Row(), -1
                elif tag == "mergeCell":
                    merges.append(attributes["ref"])
            self._mark_placeholders(formulas)
            _fill_merged_cells(rows, merges)
        return rows

    def _value(self, attributes: dict[str, str], parts: dict[str, str]) -> Any:
        """What a cell shows, from its stored value `v`, its formula `f` or its own text `t`."""
        kind, stored = attributes.get("t", "n"), parts.get("v", "")
        if "f" in parts and not stored and (kind != "str" or self._never_calculated):
            return _formula(parts)
        if not stored or kind not in ("n", "s", "b"):
            return clean(_unescaped(stored or parts.get("t", "")))
        if kind == "b":
            return stored in ("1", "true")
        if kind == "s":
            while len(self._strings) <= int(stored):
                self._strings.append(next(self._unread_strings))
            return self._strings[int(stored)]
        code = self._formats.get(attributes.get("s", "0"), "")
        if re.search("[dmyhs]", code, re.IGNORECASE) and not re.search("[#?]|0[.,]0", code):
            return "<a date or time>"  # A spreadsheet makes one of 1.5 or 1-2 as it is typed.
        try:
            number = int(stored) if stored.isdecimal() else float(stored)
        except ValueError:
            return stored
        return Percentage(number) if "%" in code else number

    def _mark_placeholders(self, formulas: list[tuple[Row, int, str]]) -> None:
        """Puts a formula back in place of a 0 that a library stored without calculating it.

        LibreOffice keeps such zeros and drops the workbook's flag. They then show in that several
        formulas, or one of bare numbers, give nothing but 0.
        """
        zeros = [(row, column, text) for row, column, text in formulas if row[column] == 0]
        is_telling = len(zeros) > 1 or not any(re.search("[A-Z]", text) for *_, text in zeros)
        if self._never_calculated or (is_telling and len(zeros) == len(formulas)):
            for row, column, text in zeros:
                row[column] = text

    def _relations(self, path: str) -> dict[str, tuple[str, str]]:
        """The kind and the path of each part that the part at `path` refers to, by its id."""
        folder, name = posixpath.split(path)
        return {
            attributes["Id"]: (
                posixpath.basename(attributes["Type"]),
                posixpath.normpath(posixpath.join(folder, attributes["Target"])).lstrip("/"),
            )
            for tag, attributes, _ in self._elements(posixpath.join(folder, f"_rels/{name}.rels"))
            if tag == "Relationship"
        }

    def _number_formats(self, path: str | None) -> dict[str, str]:
        """The number format of each style of cell, without its literal parts."""
        codes, styles = dict(_BUILT_IN_FORMATS), []
        for tag, attributes, _ in self._elements(path) if path else ():
            if tag == "numFmt":
                codes[attributes["numFmtId"]] = _FORMAT_LITERALS.sub("", attributes["formatCode"])
            elif tag == "xf":
                styles.append(codes.get(attributes.get("numFmtId", "0"), ""))
            elif tag == "cellStyleXfs":
                styles.clear()  # Those were named styles. The styles of cells come next.
        return {str(index): code for index, code in enumerate(styles)}

    def _shared_strings(self, path: str | None) -> Iterator[Any]:
        runs: list[str] = []
        for tag, _, text in self._elements(path) if path else ():
            if tag == "t":
                runs.append(text)
            elif tag == "rPh":
                runs.pop()  # That run gave the pronunciation of Japanese text.
            elif tag == "si":
                yield clean(_unescaped("".join(runs)))
                runs = []
        raise LookupError("a text is missing")

    def _elements(self, path: str, place: str | None = None) -> Iterator[Element]:
        """The elements of a part in the order in which they end, so children come first."""
        place = f"{place or self._name} when it is unpacked"
        check_limit(place, "bytes", self._archive.getinfo(path).file_size)
        tags = sum(chunk.count(b"<") for chunk in self._chunks(path))
        check_limit(place, "cells", tags // _TAGS_PER_CELL)
        opened: list[tuple[str, dict[str, str], list[str]]] = []
        ended = opened.copy()
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = lambda tag, attributes: opened.append((tag, attributes, []))
        parser.CharacterDataHandler = lambda text: opened[-1][2].append(text)
        parser.EndElementHandler = lambda _: ended.append(opened.pop())
        parser.EntityDeclHandler = _refuse_entity
        for chunk in self._chunks(path):
            parser.Parse(chunk)
            if len(opened) > _DEEPEST:
                raise RuntimeError("its XML is nested too deeply")
            yield from ((tag.rpartition(":")[2], at, "".join(text)) for tag, at, text in ended)
            ended.clear()
        parser.Parse(b"", True)

    def _chunks(self, path: str) -> Iterator[bytes]:
        with self._archive.open(path) as part:
            yield from iter(partial(part.read, _CHUNK_BYTES), b"")

    @contextlib.contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise ValueError(
                f"{self._name} cannot be read as xlsx ({error}). Save it as xlsx or CSV."
            ) from error


def _formula(parts: dict[str, str]) -> str:
    """The text of a cell's formula. One that was filled down has it in the first cell only."""
    return "=" + (parts["f"] or "FORMULA")


def _refuse_entity(*_: Any) -> None:
    """No spreadsheet declares entities, and they could expand beyond the limit on bytes."""
    raise RuntimeError("its XML declares an entity")


def _unescaped(text: str) -> str:
    """Restores the control characters that xlsx writes as _x000D_."""
    return re.sub(r"_x(00[01][0-9A-F]|005F)_", lambda match: chr(int(match[1], 16)), text)


def _position(reference: str) -> tuple[int, int]:
    """The row from 1 and the column from 0 of a reference such as B7. A whole column has row 0."""
    letters = reference.rstrip("0123456789")
    column = 0
    for letter in letters:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(reference[len(letters) :] or 0), column - 1


def _fill_merged_cells(rows: dict[int, Row], merges: list[str]) -> None:
    """Gives the value of a merged cell to each row that it spans, in its first column.

    A row with no cell of its own stays empty: it only makes the row above it taller.
    """
    numbers = sorted(rows)
    for merge in merges:
        first, _, last = merge.partition(":")
        (top, column), bottom = _position(first), _position(last)[0]
        if top in rows and column in rows[top]:
            for number in numbers[bisect.bisect(numbers, top) : bisect.bisect(numbers, bottom)]:
                rows[number][column] = rows[top][column]
