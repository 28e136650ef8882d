"""What an exception that ends an analysis carries, and says about the way to go on."""

import contextlib
import reprlib
from typing import Any

import torch

from torchrel.study.loop import Loop
from torchrel.study.study import Study


def attach(
    error: Any, study: Study, loop: Loop, unrecorded: list[tuple[torch.Tensor, Any]]
) -> None:
    """Let the exception carry all that was paid for, and say so."""
    way_on = "analyze(..., data=error.study.data) goes on from them"
    if loop.directory is not None:
        way_on = f"they are in {loop.directory} too, and the same call resumes from there"
    with contextlib.suppress(AttributeError):  # An exception class may be frozen.
        error.study, error.unrecorded = study, unrecorded
        if loop.ledger.margins is not None:
            error.add_note(
                f"The {len(loop.ledger.runs)} evaluation(s) so far are kept in this exception's "
                f"`study` (at a prompt: error = sys.last_value); {way_on}."
            )
        if unrecorded:
            listed = "; ".join(f"{reprlib.repr(y)} at {x.tolist()[0]}" for x, y in unrecorded)
            error.add_note(
                f"Outputs that could not be recorded are in its `unrecorded`, as (X, y): {listed}"
            )
