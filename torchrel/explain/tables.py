"""Tables as plain text, as HTML and as JSON. Whatever they hold is text, never markup."""

import html
import math
import sys
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_WIDTH = 88
# The symbols of our own messages. The text may go to a file in any Windows code page, whatever the
# terminal's encoding, so those that some of them lack are always spelt out.
_SPELT_OUT = str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "×": "x", "≈": "~", "→": "->"})
_ASCII = str.maketrans({"±": "+/-", "…": "...", "é": "e"})


@dataclass(frozen=True)
class Table:
    """Rows of cells, each row named by its first. Without a header, it is labels and values."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()


class Tabulated(ABC):
    """Shows as its tables in a terminal and in a notebook."""

    @abstractmethod
    def _tables(self) -> list[Table]: ...

    def __repr__(self) -> str:
        return "\n\n".join(_text(table) for table in self._tables() if table.rows)

    def _repr_html_(self) -> str:
        return "\n".join(_html(table) for table in self._tables() if table.rows)


def note_table(notes: Sequence[str]) -> Table:
    return Table([("Note", note) for note in notes])


def json_ready(value: Any) -> Any:
    """Plain dicts and lists, with None for numbers that JSON lacks."""
    if isinstance(value, Mapping):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(table: Table) -> str:
    rows = [[_printable(cell) for cell in row] for row in (table.header, *table.rows) if row]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        label = row[0] + gaps[0] + "  "
        if table.header:
            cells = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
            lines.append((label + "  ".join(cells)).rstrip())
        else:
            wrapped = textwrap.wrap(row[1], max(_WIDTH - widths[0] - 2, 40), break_on_hyphens=False)
            lines.append(label + ("\n" + " " * (widths[0] + 2)).join(wrapped))
    return "\n".join(lines)


def _printable(text: str) -> str:
    """With escapes for control characters, and for what the terminal cannot encode."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text).translate(_SPELT_OUT)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    return text


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _html(table: Table) -> str:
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
