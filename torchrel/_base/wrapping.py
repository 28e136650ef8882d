"""Text for a terminal: harmless, encodable, and broken between words."""

import contextlib
import os
import re
import sys
import unicodedata
from typing import Any

# Longer lines are hard to read, however wide the window is.
_WIDEST = 88
# The symbols of our own messages. The text may go to a file in any Windows code page, whatever the
# terminal's encoding, so those that some of them lack are always spelt out.
_SPELT_OUT = str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "×": "x", "≈": "~", "→": "->"})
_ASCII = str.maketrans({"±": "+/-", "…": "...", "é": "e", "β": "beta", "α": "alpha"})
# A command in backticks stays in one piece, so that it can be copied; and so does "± 5 %".
_WORD = re.compile(r"\s*(?:± )?(?:`[^`]*`|\S)+(?: %\S*)?")


def columns_of(stream: Any) -> int | None:
    """The width of the terminal that `stream` writes to, if it is one and tells its size."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.get_terminal_size(stream.fileno()).columns or None
    return None


def width_of(stream: Any) -> int:
    return min(columns_of(stream) or _WIDEST, _WIDEST)


def wrap(text: str, width: int) -> list[str]:
    """A word that is longer than `width`, such as a path, gets a line of its own."""
    lines = [""]
    for word in _WORD.findall(text):
        if lines[-1] and length(lines[-1] + word) > width:
            lines.append(word.lstrip())
        else:
            lines[-1] += word
    return lines


def for_terminal(text: str, stream: Any) -> str:
    """Wrapped, if `stream` is a terminal. In a log, a message stays on its line."""
    if columns_of(stream) is None:
        return text
    return "\n".join(part for line in text.split("\n") for part in wrap(line, width_of(stream)))


def as_warning(text: str) -> str:
    """Python prints a warning after its file's name, so on a terminal it starts a new line."""
    return text if columns_of(sys.stderr) is None else "\n" + for_terminal(text, sys.stderr)


def printable(text: str, stream: Any) -> str:
    """With escapes for control characters, and for what `stream` cannot encode."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text).translate(_SPELT_OUT)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    return text


def length(text: str) -> int:
    """In a terminal's columns."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
