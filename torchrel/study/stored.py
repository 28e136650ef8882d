"""Opening a study from its directory alone, either to continue it or only to read it."""

import os
from pathlib import Path
from typing import Any

from torchrel.inputs.joint import spec
from torchrel.learning.method import restore_method
from torchrel.learning.question import Task
from torchrel.questions.probability import Probability
from torchrel.questions.stored import Unrestorable, restore_question
from torchrel.records import journal
from torchrel.records.checkpoint import Checkpoint
from torchrel.study.loop import Loop
from torchrel.study.opening import open_loop
from torchrel.study.options import STORED


def read_existing(directory: str | os.PathLike[str]) -> journal.Contents:
    """The journal in `directory`. Raises FileNotFoundError if there is no study."""
    stored = journal.read(journal.locate(directory))
    if stored is None:
        raise FileNotFoundError(
            f"There is no study in {directory}: its {journal.FILE_NAME} is missing or empty. "
            "Start one with Study(inputs, directory=...)."
        )
    return stored


def stored_arguments(
    stored: journal.Contents, overrides: dict[str, Any]
) -> tuple[Task[Any], dict[str, Any]]:
    """The stored question and options, with `overrides` in their place, for `open_loop`.

    Raises:
        ValueError: The inputs or the method held the user's code, and are not among `overrides`.
    """
    arguments = {name: value for name, value in stored.options.items() if name in STORED}
    if "method" not in overrides and "method" in arguments:
        arguments["method"] = restore_method(arguments["method"])
    arguments |= overrides
    inputs = (
        arguments.pop("inputs") if "inputs" in arguments else spec.restore(stored.header["inputs"])
    )
    if "target_beta" in arguments:
        if "question" in stored.options:
            kind = stored.options["question"]["kind"]
            raise ValueError(f"This directory holds a call of {kind}. Leave out target_beta.")
        return Probability(inputs, arguments.pop("target_beta")), arguments
    return restore_question(stored.options, inputs), arguments


def reopen(directory: Path, **overrides: Any) -> Loop:
    """Open the study for writing, which locks it. Close its `ledger.journal` afterwards."""
    return _rebuild(read_existing(directory), directory, overrides)


def look_at(directory: Path) -> Loop:
    """A copy in memory of the study as it is on disk. It takes no lock and writes nothing."""
    # The checkpoint is read first, so that it cannot be ahead of a running study's journal.
    checkpoint, stored = Checkpoint.load(directory), read_existing(directory)
    loop = _rebuild(stored, None, {})
    loop.restore(directory, stored, checkpoint)
    return loop


def _rebuild(
    stored: journal.Contents, directory: Path | None, overrides: dict[str, Any]
) -> Loop[Any]:
    question, arguments = stored_arguments(stored, overrides)
    if isinstance(question, Unrestorable):
        question.refuse()
    return open_loop(question, directory=directory, **arguments)
