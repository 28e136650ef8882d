"""Prepares text for a terminal: wraps it between words, and escapes what cannot be shown."""

import contextlib
import os
import re
import sys
import unicodedata
from typing import Any

# Longer lines are hard to read, however wide the window is.
_WIDEST = 88
# Replacements for the symbols in the package's messages. Output may be redirected to a file in any
# Windows code page, so the first group is always replaced. The second is if the stream lacks any.
_SPELT_OUT = str.maketrans({"≤": "<=", "≥": ">=", "−": "-", "×": "x", "≈": "~", "→": "->"})
_ASCII = str.maketrans({"±": "+/-", "…": "...", "é": "e", "β": "beta", "α": "alpha"})
# A command in backticks stays in one piece, so that it can be copied; and so does "± 5 %".
_WORD = re.compile(r"\s*(?:± )?(?:`[^`]*`|\S)+(?: %\S*)?")


def columns_of(stream: Any) -> int | None:
    """Returns the width of the terminal that `stream` writes to, or None if it is no terminal."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.get_terminal_size(stream.fileno()).columns or None
    return None


def width_of(stream: Any) -> int:
    """Returns the width to which text for `stream` is wrapped."""
    return min(columns_of(stream) or _WIDEST, _WIDEST)


def wrap(text: str, width: int) -> list[str]:
    """Returns the text in lines of at most `width` columns. A longer word gets its own line."""
    lines = [""]
    for word in _WORD.findall(text):
        if lines[-1] and length(lines[-1] + word) > width:
            lines.append(word.lstrip())
        else:
            lines[-1] += word
    return lines


def for_terminal(text: str, stream: Any) -> str:
    """Returns the text wrapped if `stream` is a terminal. In a log, a message stays on one line."""
    if columns_of(stream) is None:
        return text
    return "\n".join(part for line in text.split("\n") for part in wrap(line, width_of(stream)))


def as_warning(text: str) -> str:
    """Returns the text of a warning, wrapped if it goes to a terminal.

    There it starts on a new line, since Python prints the file's name and the category before it.
    """
    return text if columns_of(sys.stderr) is None else "\n" + for_terminal(text, sys.stderr)


def printable(text: str, stream: Any) -> str:
    """Returns the text with escapes for control characters, and for what `stream` cannot encode."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text).translate(_SPELT_OUT)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    return text


def length(text: str) -> int:
    """Returns how many columns the text takes: two for a wide character, and none for an accent."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
