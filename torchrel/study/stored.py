"""Opening a study from its directory alone: to go on with it, or only to look."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchrel.inputs.joint import spec
from torchrel.learning.method import restore_method
from torchrel.learning.question import Question
from torchrel.questions.probability import Probability
from torchrel.questions.stored import Unrestorable, restore_question
from torchrel.records import journal
from torchrel.records.checkpoint import Checkpoint
from torchrel.study.loop import Loop
from torchrel.study.opening import open_loop
from torchrel.study.options import Options


def read_existing(directory: str | os.PathLike[str]) -> journal.Contents:
    stored = journal.read(journal.locate(directory))
    if stored is None:
        raise FileNotFoundError(
            f"There is no study in {directory}: its {journal.FILE_NAME} is missing or empty. "
            "Start one with Study(inputs, directory=...)."
        )
    return stored


def stored_arguments(
    stored: journal.Contents, overrides: dict[str, Any]
) -> tuple[Question[Any], dict[str, Any]]:
    """The question, and the options of `open_loop`. ValueError if one held the user's code."""
    known = {field.name for field in fields(Options)}
    arguments = {name: value for name, value in stored.options.items() if name in known}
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
    """The loop with the right to write. Close its `ledger.journal` afterwards."""
    return _rebuild(read_existing(directory), directory, overrides)


def look_at(directory: Path) -> Loop:
    """The loop as it is on disk now, held in memory. It takes no lock and writes nothing."""
    # In this order, a running study's checkpoint is never ahead of its journal.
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
