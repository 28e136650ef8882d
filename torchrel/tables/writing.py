"""A table as CSV that programs and spreadsheets both read as it is meant."""

import re
from collections.abc import Iterable, Sequence

from torchrel.tables.cells import mark_as_text

# Every separator that a spreadsheet may be set to, not only the one in use.
_TO_QUOTE = re.compile(r'[",;\t\r\n]|^ | $')


def csv_text(rows: Iterable[Sequence[str | float]], decimal: str = ".") -> str:
    """With all digits. A decimal comma goes with semicolons between the cells."""
    separator = ";" if decimal == "," else ","
    return "".join(separator.join(_cell(each, decimal) for each in row) + "\n" for row in rows)


def _cell(value: str | float, decimal: str) -> str:
    if not isinstance(value, str):
        return repr(float(value)).removesuffix(".0").replace(".", decimal)
    text = mark_as_text(value)
    return '"' + text.replace('"', '""') + '"' if _TO_QUOTE.search(text) else text
