"""The command's messages and exit codes."""

import os
import shlex
import subprocess
import sys
from enum import IntEnum

from torchrel._wrapping import for_terminal, printable


class Exit(IntEnum):
    """The exit codes. argparse uses 2, and a shell gives 130 and 141 for SIGINT and SIGPIPE."""

    OK = 0
    ERROR = 1
    NOTHING_TO_ASK = 3
    IN_USE = 4
    INTERRUPTED = 130
    CLOSED_PIPE = 141


def say(text: str) -> None:
    """Print a paragraph on standard output."""
    print(for_terminal(printable(text, sys.stdout), sys.stdout), flush=True)


def remark(text: str) -> None:
    """Print a message on standard error, where it cannot get into a table or JSON."""
    sys.stdout.flush()
    for paragraph in text.splitlines():
        print(for_terminal(printable(paragraph, sys.stderr), sys.stderr), file=sys.stderr)


def message_of(error: BaseException) -> str:
    """Return an error's message. That of the operating system names its file, and no number."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    return str(error)


def command(*words: str) -> str:
    """Return a call of the command with these `words`, which can be pasted into a shell."""
    parts = ["torchrel", *words]
    return f"`{subprocess.list2cmdline(parts) if os.name == 'nt' else shlex.join(parts)}`"


def counted(count: int, noun: str) -> str:
    """Return words such as "1 point" or "3 points"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def number(option: str, text: str) -> float:
    """Convert the `text` that was given for an `option`, or raise a ValueError that names both."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{option} needs a number such as 0.5, not {text!r}.") from None
