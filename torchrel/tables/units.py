"""Recognises units, to tell `P [kN]` from `P (old)` and `P (log)`. Nothing is ever converted."""

import re
from typing import Any

from torchrel.tables.cells import readings, split_bound

_PREFIX = "(?:[pnuµμmcdhkg]|kilo|milli|centi|micro|mega|giga)?"
_SYMBOL = "m|g|s|a|k|mol|n|pa|j|w|v|hz|l|t|h|f|c|bar|rad|wh|ohm|ω|gal|mpa"
_WORDS = (
    "in|inch(es)?|f(ee|oo)?t|yd|mi|mil|lbf?|lbm|lbs|kips?|[kp]s[if]|[kp][cl][fi]|tsf|kgf|tf|kp|oz"
    "|ton(ne)?s?|slug|btu|hp|atm|deg(ree)?s?|deg[cf]|sec(ond)?s?|min(ute)?s?|hrs?|hours?|d|days?"
    "|weeks?|months?|y|yrs?|years?|cycles?|rpm|mph|kph|knots?|ppm|db|percent|pct|pcs|eur|usd|gbp"
    "|chf|met(er|re)s?|newtons?|kelvin|celsius|dimensionless|unitless|none|per|e|x"
    # A short word in another alphabet, such as кН or МПа.
    r"|[^\0-\u024f]{1,4}"
)
# Two symbols can be written together, as in kNm.
_UNIT_WORD = re.compile(rf"(?:{_PREFIX}(?:{_SYMBOL})){{1,2}}|{_WORDS}", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_²³⁴¹]+")
_TRANSFORM = re.compile(r"ln|lg|log|logs|logarithm\w*|sqrt|normali[sz]ed|standardi[sz]ed|scaled")
# A suffix stands in brackets, or after a slash, a comma or "in".
_SUFFIX = re.compile(r"(.+?)(?:\s*\[(.*)\]|\s*\((.*)\)|(?:\s+/|,|\s+in\s)\s*(.+)|\s*(%))")
_INDEXED = re.compile(r".*\S\[\d+(, ?\d+)*\]")
_NUMBER = r"[+−-]?(?:\d+(?:[.,]\d+)?(?:e[+-]?\d+)?|inf|∞)"
# A number or a pair of them, perhaps after a sign or a name. The group is what could be its unit.
_QUANTITY = re.compile(
    rf"(?:\w+ ?= ?|[≈~±<>≤≥] ?|ca\. ?|\w*[\[(])?{_NUMBER}"
    rf"(?: ?(?:[,;/±…–-]|\.\.+|to) ?{_NUMBER})?[\])]?((?:(?!, ).)*)"
)
# Longer text is prose. The patterns above would take quadratic time on it.
_LONGEST_HEADING = 200


def split_suffix(heading: str) -> tuple[str, str | None]:
    """Splits `P [kN]` into its name and its suffix. The index in `stress[3]` is no suffix."""
    if len(heading) > _LONGEST_HEADING or _INDEXED.fullmatch(heading):
        return heading, None
    if match := _SUFFIX.fullmatch(heading):
        suffix = next(part for part in match.groups()[1:] if part is not None)
        return match[1].strip(), suffix.strip()
    return heading, None


def names_transform(text: str) -> bool:
    """Whether a heading says that its numbers are transformed, as `ln` or `normalized` does."""
    return any(map(_TRANSFORM.fullmatch, _WORD.findall(text.casefold())))


def is_unit(text: str) -> bool:
    """Whether a text consists of known units and signs, as `kN/m²`, `%` and `-` do."""
    words = _WORD.findall(text.casefold())
    # Digits without a unit, as in "x 1000" or "5 %", are a factor or a value.
    if set(words) <= {"x", "e"} and re.search(r"\d", text) and text != "1":
        return False
    return all(map(_UNIT_WORD.fullmatch, words)) and not names_transform(text)


def holds_number(cell: Any) -> bool:
    """Whether a cell is a number, a bound, a formula, or a quantity such as `2.5 m` or `[2, 8]`."""
    if readings(cell) or split_bound(cell) or re.match(r"=[\w(]", str(cell)):
        return True
    is_short = isinstance(cell, str) and len(cell) <= _LONGEST_HEADING
    match = _QUANTITY.fullmatch(cell) if is_short else None
    return match is not None and is_unit(match[1])
