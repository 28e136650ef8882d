"""Opens a study from its directory alone, either to continue it or only to read it."""

import os
import time
from contextlib import closing
from typing import Any

from torchrel.inputs import spec
from torchrel.learning.estimands.given import Given
from torchrel.learning.method import restore_method
from torchrel.questions.probability import Probability
from torchrel.questions.stored import Unrestorable, restore_question
from torchrel.records import journal
from torchrel.records.checkpoint import Checkpoint
from torchrel.study.loop import Loop
from torchrel.study.options import STORED

# How often the lock is tried while another process has it.
_RETRY_SECONDS = 0.5


def read_existing(directory: str | os.PathLike[str]) -> journal.Contents:
    """Read the journal of a study that must exist.

    Args:
        directory: The study's folder.

    Returns:
        The journal's contents. If there is none, FileNotFoundError is raised.
    """
    if (stored := journal.read(journal.locate(directory))) is None:
        raise FileNotFoundError(
            f"There is no study in {directory}: its {journal.FILE_NAME} is missing or empty. "
            "Start one with Study(inputs, directory=...), or with `torchrel new`."
        )
    return stored


def rebuild(
    stored: journal.Contents, overrides: dict[str, Any], *, for_runs_only: bool = False
) -> Loop[Any]:
    """Make a study with the inputs, question and options that a journal describes.

    Args:
        stored: The journal.
        overrides: Options that replace the stored ones, or `inputs` or `target_beta`. With
            `directory` among them, the study is resumed there; otherwise it has no runs.
        for_runs_only: Whether to accept a sweep, design or verification. These hold the user's
            functions, which are never stored, so that nothing can be done but to read their runs.

    Returns:
        The study.

    Raises:
        ValueError: The inputs or the method held the user's code, and are not among `overrides`.
    """
    options = {name: value for name, value in stored.options.items() if name in STORED}
    if "method" not in overrides and "method" in options:
        options["method"] = restore_method(options["method"])
    if "given" not in overrides and "given" in options:
        options["given"] = Given.restore(options["given"])
    options |= overrides
    changed = {"periodic": stored.options["periodic"]} if "periodic" in stored.options else {}
    described = stored.header["inputs"] | changed
    inputs = options.pop("inputs") if "inputs" in options else spec.restore(described)
    question = restore_question(stored.options, inputs)
    if "target_beta" in options:
        if kind := stored.options.get("question", {}).get("kind"):
            raise ValueError(f"This directory holds a call of {kind}. Leave out target_beta.")
        question = Probability(inputs, options.pop("target_beta"))
    if isinstance(question, Unrestorable) and not for_runs_only:
        question.refuse()
    return Loop(question, **options)


def reopen(directory: str | os.PathLike[str], wait: float = 0, **overrides: Any) -> closing[Loop]:
    """Open a study for writing.

    Args:
        directory: The study's folder.
        wait: How many seconds to wait if another process is writing to it.
        overrides: As for `rebuild`.

    Returns:
        A context manager, which gives the study and holds its lock until the block ends.
    """
    deadline = time.monotonic() + wait
    while True:
        try:
            return closing(rebuild(read_existing(directory), overrides | {"directory": directory}))
        except journal.InUseError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(_RETRY_SECONDS)


def look_at(directory: str | os.PathLike[str]) -> Loop[Any]:
    """Copy a study into memory. This takes no lock and writes nothing, so it may be running.

    Args:
        directory: The study's folder.

    Returns:
        The study as it is on disk now.
    """
    # The checkpoint is read first, so that it cannot be ahead of a running study's journal.
    checkpoint, stored = Checkpoint.load(journal.locate(directory)), read_existing(directory)
    loop = rebuild(stored, {})
    loop.restore(journal.locate(directory), stored, checkpoint)
    return loop
