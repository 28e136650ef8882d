"""Tables as plain text, as HTML for notebooks, and as JSON.

Their cells are never read as markup.
"""

import html
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from torchrel._wrapping import columns_of, length, printable, width_of, wrap

# If fewer columns than this are left beside a label, its value goes on the line below.
_LEAST_ROOM = 24


class TextTable(NamedTuple):
    """Rows of text, each named by its first cell.

    Without a header, a row is a label and a value.
    """

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()


class Tabulated(ABC):
    """An object that is shown as tables, in a terminal and in a notebook."""

    @abstractmethod
    def _tables(self) -> list[TextTable]: ...

    def __repr__(self) -> str:
        return as_text(self._tables())

    def _repr_html_(self) -> str:
        return "\n".join(_html(table) for table in self._tables() if table.rows)


def tables_of(shown: Tabulated) -> list[TextTable]:
    """Return the tables that an answer or an explanation prints as."""
    return shown._tables()


def note_table(notes: Sequence[str]) -> TextTable:
    """Return a table with one row for each of the `notes`."""
    return TextTable([("Note", note) for note in notes])


def json_ready(value: Any) -> Any:
    """Return `value` as plain dicts and lists, with None for the numbers that JSON cannot hold.

    A dataclass becomes a dict of the fields that it prints, with its `beta` if it has one.
    """
    if is_dataclass(value) and not isinstance(value, Mapping):
        names = [each.name for each in fields(value) if each.repr]
        value = {name: getattr(value, name) for name in (*names, "beta") if hasattr(value, name)}
    if isinstance(value, Mapping):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(tables: Sequence[TextTable]) -> str:
    """Return the `tables` as text that fits standard output. Empty ones are left out."""
    return "\n\n".join(_text(table) for table in tables if table.rows)


def _text(table: TextTable) -> str:
    cells = (row for row in (table.header, *table.rows) if row)
    rows = [[printable(cell, sys.stdout) for cell in row] for row in cells]
    widths = [max(map(length, column)) for column in zip(*rows, strict=True)]
    return _in_columns(rows, widths) if table.header else _labelled(rows, widths[0] + 2)


def _labelled(rows: list[list[str]], indent: int) -> str:
    """Lay out labels and values, with the values wrapped and starting in column `indent`."""
    width, lines = width_of(sys.stdout), []
    for label, value, *_ in rows:
        if width - indent < _LEAST_ROOM:
            lines += [label, *("  " + line for line in wrap(value, width - 2))]
            continue
        first, *rest = wrap(value, width - indent)
        lines += [label + " " * (indent - length(label)) + first]
        lines += [" " * indent + line for line in rest]
    return "\n".join(lines)


def _in_columns(rows: list[list[str]], widths: list[int]) -> str:
    """Lay out a table. Columns that do not fit continue below, beside the rows' names again."""
    room = (columns_of(sys.stdout) or math.inf) - widths[0]
    blocks: list[list[int]] = [[]]
    for j in range(1, len(widths)):
        if blocks[-1] and sum(widths[k] + 2 for k in (*blocks[-1], j)) > room:
            blocks.append([])
        blocks[-1].append(j)

    def line(row: list[str], block: list[int]) -> str:
        cells = (" " * (widths[j] + 2 - length(row[j])) + row[j] for j in block)
        return (row[0] + " " * (widths[0] - length(row[0])) + "".join(cells)).rstrip()

    return "\n\n".join("\n".join(line(row, block) for row in rows) for block in blocks)


def _html(table: TextTable) -> str:
    align = "right" if table.header else "left"

    def line(cells: Sequence[str], tag: str) -> str:
        rest = "".join(_cell(tag, align, cell) for cell in cells[1:])
        return f"<tr>{_cell('th', 'left', cells[0])}{rest}</tr>"

    head = f"<thead>{line(table.header, 'th')}</thead>" if table.header else ""
    body = "".join(line(row, "td") for row in table.rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'


def _cell(tag: str, align: str, text: str) -> str:
    # Notebooks read what lies between two dollar signs of one element as mathematics.
    escaped = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="text-align: {align}">{escaped}</{tag}>'
