"""Writes a table as CSV that programs and spreadsheets both read as it is meant."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from torchrel.tables.cells import mark_as_text

# This holds every separator that a spreadsheet may be set to, not only the one in use.
_TO_QUOTE = re.compile(r'[",;\t\r\n]|^ | $')
# No physical quantity lies outside this range in any usual unit, and its zeros would fill lines.
_SMALLEST, _LARGEST = 1e-40, 1e40


def csv_text(rows: Iterable[Sequence[str | float]], decimal: str = ".") -> str:
    """The rows as CSV. Numbers have all their digits, and no exponent.

    A spreadsheet gives a number with an exponent the scientific format, and then saves only the
    three digits that this format shows. Of a number without one, LibreOffice saves 15.

    Args:
        rows: The cells, as text or numbers.
        decimal: The decimal mark. With "," the cells are separated by semicolons.
    """
    separator = ";" if decimal == "," else ","
    return "".join(separator.join(_cell(each, decimal) for each in row) + "\n" for row in rows)


def _cell(value: str | float, decimal: str) -> str:
    if not isinstance(value, str):
        is_usual = value == 0 or _SMALLEST < abs(value) < _LARGEST
        text = np.format_float_positional(value, trim="-") if is_usual else repr(float(value))
        return text.replace(".", decimal)
    text = mark_as_text(value)
    return '"' + text.replace('"', '""') + '"' if _TO_QUOTE.search(text) else text
