"""The command's entry point, which turns any exception into a message and an exit code.

PyTorch is loaded only once the arguments, and the keys of any study file, have been accepted.
"""

import contextlib
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torchrel.cli.arguments import OPTIONS, parser
from torchrel.cli.console import Exit, message_of, remark
from torchrel.cli.study_file import OPTION_KEYS, read_study_file

# Errors of these types have messages that are meant for users. Any other is a bug in torchrel.
_EXPECTED = (OSError, ValueError, TypeError, RuntimeError, ImportError)
_KEYWORD = re.compile(r"\b(\w+)=")
# In a study file, the folder of an earlier study stands for its runs.
_LOADED_RUNS = re.compile(r"Study\.load\((.*?)\)\.data")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process, and return its exit code."""
    words = sys.argv[1:] if argv is None else argv
    has_file = "run" in words[:1]
    try:
        code = _run(words, has_file)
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
        return _report_error(error, has_file)
    return code


def _run(words: Sequence[str], has_file: bool) -> int:
    try:
        args = parser().parse_args(words)
    except SystemExit as end:
        return int(end.code or 0)
    if has_file:
        args.study = read_study_file(Path(args.file))
    function = pkgutil.resolve_name(args.function)
    from torchrel._base import ReliabilityWarning
    from torchrel.records.journal import InUseError

    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_warning, has_file)
        warnings.simplefilter("default", UserWarning)
        # These warnings are printed as a result's notes. Those about the inputs would otherwise be
        # repeated by every command.
        warnings.simplefilter("ignore", ReliabilityWarning)
        try:
            return function(args) or Exit.OK  # Only `ask` has an exit code of its own.
        except InUseError as error:
            if args.traceback:
                raise
            remark(f"torchrel: {error}")
            if args.command in ("ask", "tell", "set"):
                remark("With --wait SECONDS, this command waits for its turn.")
            return Exit.IN_USE


def _report_error(error: BaseException, has_file: bool) -> Exit:
    if isinstance(error, KeyboardInterrupt):
        remark("\ntorchrel: interrupted. The study is intact, and the command can be repeated.")
        if not has_file:
            remark("`torchrel ask DIR --pending` writes any points that were asked.")
        return Exit.INTERRUPTED
    text = message_of(error)
    if not isinstance(error, _EXPECTED):
        text = f"unexpected {type(error).__name__}: {text}. --traceback shows where it arose."
    # A worker adds its traceback as a note, which only --traceback is to show.
    notes = [note for note in getattr(error, "__notes__", ()) if "\nTraceback (" not in note]
    remark("\n".join([f"torchrel: {_translated(text, has_file)}", *notes]))
    return Exit.ERROR


def _show_warning(has_file: bool, message: Warning | str, *_: Any, **__: Any) -> None:
    remark(f"Warning: {_translated(str(message).strip(), has_file)}")


def _translated(text: str, has_file: bool) -> str:
    """Add to a message what its Python keywords are in the study file, or on the command line."""
    names = dict.fromkeys(_KEYWORD.findall(text))
    if has_file:
        keys = ", ".join(name for name in names if name in OPTION_KEYS)
        hint = f" In the study file, the place for {keys} is under [options]." * bool(keys)
        if "system" in names:
            hint += " To use only some of the results, list them as outputs under [solver]."
        return _LOADED_RUNS.sub(r"\1", text) + hint
    for name in names:
        flag = "--" + name.replace("_", "-")
        if name in OPTIONS:
            text += f" Here, {name}= is `torchrel set DIR {flag}`."
        elif name in ("sheet", "encoding"):
            text += f" Here, {name}= is {flag}."
        elif name in ("inputs", "method"):
            text += " That takes Python: of the commands, only status works on this study."
    return text


def _discard_output() -> None:
    """Point a broken standard output to the null device, so that the flush at exit is quiet."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
