"""What a single cell says: a number, a missing value, a spreadsheet's error, or text."""

import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

_ABSENT = re.compile(
    r"na|n/a|n\.a\.|none|null|<na>|-+|[–—−]"
    # "Not available" in any language of a spreadsheet: #N/A, #NV, #N/D, #Н/Д.
    r"|#n[av]|#\w/\w"
    # NaN as C libraries print it: nan, -nan(ind), NaNQ, and -1.#IND or 1.#QNAN on Windows.
    r"|[+-]?([qs]?nan[qs]?(\(\w*\))?|1[.,]#(ind|[qs]nan)[\de+]*)",
    re.IGNORECASE,
)
# Excel's errors in any language, such as #DIV/0! or #¡VALOR!, and LibreOffice's Err:502.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d]([\w/.]*[!?]|[^\s\d]+)|[^\W\d]+ ?: ?[57]\d\d")
# NUL padding, byte-order marks, zero-width spaces and a terminal's colour codes.
_INVISIBLE = re.compile(r"[\0\ufeff\u200b]|\x1b\[[\d;]*m")
# The form of nearly all numbers. One with exactly three decimals could hold thousands.
_PLAIN = re.compile(r"-?\d+\.(?!\d{3}$)\d+(e[+-]\d\d)?", re.ASCII)
# Accounting formats write a negative number as (3.25) or 3.25-.
_NEGATIVE = re.compile(r"\(([\d.][^()]*)\)|([\d.].*)-")
_BOUND = re.compile(r"([<>]=?|[≤≥≦≧⩽⩾＜＞]) ?(.+)")
_INFINITY = re.compile(r"([+-]?)(inf|infinity|∞|1[.,]#inf[\de+]*)", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[+-]?)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}((?P=group)\d{{3}})*)"
        rf"(?:[{mark}](?P<part>\d*))?(?:[eEdD](?P<power>[+-]?\d{{1,4}}))?(?P<percent> ?%)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
# A spreadsheet would turn this text into a formula, a number or time, or a date such as "Jan 5".
_NOT_TEXT = re.compile(
    r"[\t\r\n]|\s*[=+\-@]|[\s(.,$€£]*+\d[\d\s.,:/%()e+$€£-]*([ap]m)?$"
    r"|(?=.*\d)[\d ./-]*(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sept?|(oct|nov|dec|sept)(ober|ember)?)[\d ,./-]*$",
    re.IGNORECASE,
)


class Percentage(float):
    """A fraction that was shown as a percentage: 0.07 for 7 %."""


def mark_as_text(text: str) -> str:
    """The text with an apostrophe in front, if a spreadsheet would otherwise change it."""
    return "'" + text if _NOT_TEXT.match(text.lstrip("'")) else text


def clean(cell: Any) -> Any:
    """The cell without padding, invisible characters and `mark_as_text`; None if it is empty."""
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
    """Whether the cell is empty, or says that there is no value, as a dash, NaN or #N/A does."""
    return cell is None or (isinstance(cell, str) and _ABSENT.fullmatch(cell) is not None)


def is_error(cell: Any) -> bool:
    """Whether the cell holds a spreadsheet's error, such as #DIV/0!."""
    return isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell) is not None


def readings(cell: Any) -> dict[str, float]:
    """The cell's number under each decimal mark, "." and ",", with which it is a number.

    The dict is empty for text, and has two different values for a cell such as 1,234.
    """
    if not isinstance(cell, str):
        if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
            return dict.fromkeys(_NUMBER, cell if isinstance(cell, float) else float(cell))
        return {}
    if _PLAIN.fullmatch(cell):
        return {".": float(cell)}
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


def split_bound(cell: Any) -> tuple[bool, str] | None:
    """For a cell such as >0.4 or ≤ 0: whether it is a lower bound, and the text of its number."""
    match = _BOUND.fullmatch(str(cell))
    return (match[1][0] in ">≥≧⩾＞", match[2]) if match and readings(match[2]) else None


def _plain_character(character: str) -> str:
    """Turns full-width digits into ASCII. Superscripts stay as they are, since 10³ is not 103."""
    if character in "−–":
        return "-"
    is_wide = unicodedata.east_asian_width(character) == "F"
    return unicodedata.normalize("NFKC", character) if is_wide else character


def fold(text: str) -> str:
    """A key for loose comparison: the text without case, spaces and punctuation.

    A leading minus sign is kept, since a column -g is not g.
    """
    return re.sub(r"[\s_.#]|(?<=.)-|-$", "", unicodedata.normalize("NFKC", text).casefold())
