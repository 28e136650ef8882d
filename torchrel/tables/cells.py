"""What one cell says. Text is read as a number under both conventions for the decimal mark."""

import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

_ABSENT = {"nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "none", "null", "<na>"}
_DASHES = {"-", "--", "–", "—", "−"}
_SPREADSHEET_ERROR = re.compile(r"#[^\W\d][\w/]*[!?]")
# NUL padding, byte-order marks, zero-width spaces and a terminal's colour codes.
_INVISIBLE = re.compile(r"[\0\ufeff\u200b]|\x1b\[[\d;]*m")
# As accounting formats write them: (3.25) and 3.25-.
_NEGATIVE = re.compile(r"\(([\d.][^()]*)\)|([\d.].*)-")
_INFINITY = re.compile(r"([+-]?)(inf|infinity|∞)", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[+-]?)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}((?P=group)\d{{3}})*)"
        rf"(?:[{mark}](?P<part>\d*))?(?:[eEdD](?P<power>[+-]?\d{{1,4}}))?(?P<percent> ?%)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
# In brackets, or after a slash, a comma or "in". A bare index, as in stress[3], is part of a name.
_UNIT = re.compile(
    r"(.+?)(?:\s*\[(?!\d+\]$)(.*)\]|\s+\[(\d+)\]"
    r"|\s*\((.*)\)|(?:\s+/|,|\s+in\s)\s*(.+)|\s*(%))"
)
# A spreadsheet runs the first kind of text as a formula, and takes the second for a date or number.
_NOT_TEXT = re.compile(r"[\t\r\n]|\s*[=+\-@]|[\s(.,]*\d[\d\s.,:/%()eE+-]*$")


class Percentage(float):
    """A fraction that was shown as a percentage: 0.07 for 7 %."""


def mark_as_text(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet needs that. `clean` takes it off again."""
    return "'" + text if _NOT_TEXT.match(text.lstrip("'")) else text


def clean(cell: Any) -> Any:
    """None for an empty cell, and text without the blanks and invisible marks around it."""
    if isinstance(cell, str):
        text = cell if cell.isascii() else unicodedata.normalize("NFC", cell)
        if text.startswith("'") and mark_as_text(text[1:]) == text:
            text = text[1:]
        return " ".join(_INVISIBLE.sub("", text).split()) or None
    if type(cell).__name__ in ("NAType", "NaTType"):
        return None
    cell = cell.item() if getattr(cell, "ndim", None) == 0 else cell
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def is_absent(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and (cell.lower() in _ABSENT or cell in _DASHES))


def is_error(cell: Any) -> bool:
    """Such as #DIV/0!, in any language."""
    return isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell) is not None


def readings(cell: Any) -> dict[str, float]:
    """The number under each decimal mark, "." and ",", that the cell can have."""
    if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
        return dict.fromkeys(_NUMBER, cell if isinstance(cell, float) else float(cell))
    if not isinstance(cell, str):
        return {}
    text = cell if cell.isascii() else "".join(map(_plain_character, cell))
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    if infinite := _INFINITY.fullmatch(text):
        return dict.fromkeys(_NUMBER, float(f"{infinite[1]}inf"))
    found = {}
    for mark, pattern in _NUMBER.items():
        match = pattern.fullmatch(text)
        if not match or not (match["whole"] or match["part"]):
            continue
        if match["group"] and (match["power"] or match["percent"]):
            continue
        whole = match["whole"].replace(match["group"] or " ", "")
        power = int(match["power"] or 0) - (2 if match["percent"] else 0)
        value = float(f"{match['sign']}{whole or 0}.{match['part'] or 0}e{power}")
        found[mark] = Percentage(value) if match["percent"] else value
    return found


def _plain_character(character: str) -> str:
    """Full-width digits as plain ones, but not raised ones: 10³ is not 103."""
    if character in "−–":
        return "-"
    is_wide = unicodedata.east_asian_width(character) == "F"
    return unicodedata.normalize("NFKC", character) if is_wide else character


def split_unit(text: str) -> tuple[str, str | None]:
    """The name and the unit of a heading such as `P [kN]`."""
    if match := _UNIT.fullmatch(text):
        unit = next(part for part in match.groups()[1:] if part is not None)
        return match[1].strip(), unit.strip()
    return text, None


def fold(text: str) -> str:
    """Without case, and without what may stand between words."""
    return re.sub(r"[\s_.\-#]", "", unicodedata.normalize("NFKC", text).casefold())
