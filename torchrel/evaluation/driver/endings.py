"""Attaching the runs so far, and advice on resuming, to an exception that ends an analysis."""

import contextlib
import reprlib
import sys
from typing import Any

from torchrel._wrapping import for_terminal
from torchrel.questions.verification import Verifying
from torchrel.study.loop import Loop
from torchrel.study.study import Study, wrap_loop


def attach(error: Any, loop: Loop, unrecorded: list[tuple[Any, Any]]) -> None:
    """Give an exception the attributes `study` and `unrecorded`, and notes that point to them.

    Args:
        error: The exception that is ending the analysis.
        loop: The analysis's study.
        unrecorded: The points and outputs of runs that could not be recorded.
    """
    with contextlib.suppress(AttributeError):  # An exception class may be frozen.
        error.study, error.unrecorded = wrap_loop(Study, loop), unrecorded
        if unrecorded:
            listed = "; ".join(f"{reprlib.repr(y)} at {x.tolist()[0]}" for x, y in unrecorded)
            error.add_note(
                f"Outputs that could not be recorded are in its `unrecorded`, as (X, y): {listed}"
            )
        interrupted = isinstance(error, KeyboardInterrupt)
        if loop.ledger.margins is not None or (interrupted and loop.directory is not None):
            # This note comes last and after an empty line, to stand out below a long traceback.
            error.add_note("\n".join(["", *_how_to_resume(loop)]))
        if hasattr(error, "__notes__"):
            error.__notes__ = [for_terminal(note, sys.stderr) for note in error.__notes__]


def _how_to_resume(loop: Loop) -> list[str]:
    count = len(loop.ledger.runs)
    runs = "The 1 run so far is" if count == 1 else f"The {count} runs so far are"
    if loop.directory is not None:
        return [f"{runs} kept in {loop.directory}", "To resume, make the same call again."]
    kept = f"{runs} only in this exception's `study`. With directory=, they would be on disk."
    if isinstance(loop.question, Verifying):  # `verify` has no option `data`.
        return [kept]
    at_prompt = hasattr(sys, "ps1") or sys.flags.interactive or "ipykernel" in sys.modules
    return [
        kept,
        "To resume, "
        + ("set `error = sys.last_value`" if at_prompt else "catch it as `error`")
        + " and repeat the call with data=error.study.data.",
    ]
