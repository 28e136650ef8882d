"""The command's entry point, which turns any exception into a message and an exit code.

PyTorch is loaded only once the arguments have been accepted.
"""

import contextlib
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchrel.cli.arguments import OPTIONS, parser
from torchrel.cli.console import Exit, remark

# Errors of these types have messages that are meant for users. Any other is a bug in torchrel.
_EXPECTED = (OSError, ValueError, TypeError, RuntimeError, ImportError)
_KEYWORD = re.compile(rf"\b({'|'.join((*OPTIONS, 'sheet', 'encoding', 'inputs', 'method'))})=")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process, and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    try:
        code = _run(words)
        sys.stdout.flush()
    except BrokenPipeError as error:
        _discard_output()
        with contextlib.suppress(OSError):
            remark("\n".join(getattr(error, "__notes__", ())))
        return Exit.CLOSED_PIPE
    except (Exception, KeyboardInterrupt) as error:
        if "--traceback" in words:
            raise
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        return _report_error(error)
    return code


def _run(words: Sequence[str]) -> int:
    try:
        args = parser().parse_args(words)
    except SystemExit as end:
        return int(end.code or 0)
    function = pkgutil.resolve_name(args.function)
    from torchrel._base import ReliabilityWarning
    from torchrel.records.journal import InUseError

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", UserWarning)
        # These warnings are printed as a result's notes. Those about the inputs would otherwise be
        # repeated by every command.
        warnings.simplefilter("ignore", ReliabilityWarning)
        try:
            return function(args) or Exit.OK  # Only `ask` has an exit code of its own.
        except InUseError as error:
            if args.traceback:
                raise
            remark(f"torchrel: {error}\nWith --wait SECONDS, this command waits for its turn.")
            return Exit.IN_USE


def _report_error(error: BaseException) -> Exit:
    if isinstance(error, KeyboardInterrupt):
        remark(
            "\ntorchrel: interrupted. The study is intact, and the command can be repeated. "
            "`torchrel ask DIR --pending` writes any points that were asked."
        )
        return Exit.INTERRUPTED
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    if not isinstance(error, _EXPECTED):
        text = f"unexpected {type(error).__name__}: {text}. --traceback shows where it arose."
    remark("\n".join([f"torchrel: {text}{_hints(text)}", *getattr(error, "__notes__", ())]))
    return Exit.ERROR


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    remark(f"Warning: {message}{_hints(str(message))}")


def _hints(text: str) -> str:
    """Sentences that translate the Python keywords in a message into the command's options."""
    hints = ""
    for name in dict.fromkeys(_KEYWORD.findall(text)):
        flag = "--" + name.replace("_", "-")
        if name in OPTIONS:
            hints += f" Here, {name}= is `torchrel set DIR {flag}`."
        elif name in ("sheet", "encoding"):
            hints += f" Here, {name}= is {flag}."
        else:
            hints += " That takes Python: of the commands, only status works on this study."
    return hints


def _discard_output() -> None:
    """Point a broken standard output to the null device, so that the flush at exit is quiet."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
