"""Opening the study that a command names."""

import contextlib
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchrel.cli.console import command
from torchrel.records import journal
from torchrel.study.loop import Loop
from torchrel.study.stored import reopen

_RETRY_SECONDS = 0.5


def study_in(directory: str) -> Path:
    """The absolute path of a study's folder. Raises an OSError if it holds no study."""
    path = Path(directory).expanduser().resolve()
    if path.is_file():
        raise NotADirectoryError(f"{directory} is a file. Name the folder of a study.")
    if not has_study(path):
        raise FileNotFoundError(
            f"There is no study in {directory}: its {journal.FILE_NAME} is missing or empty. "
            f"Start one with {command('new', directory, 'inputs.csv')}."
        )
    return path


def has_study(path: Path) -> bool:
    file = path / journal.FILE_NAME
    return file.is_file() and file.stat().st_size > 0


@contextlib.contextmanager
def writing(args: Namespace, **overrides: Any) -> Iterator[Loop]:
    """Open the study for writing, and wait up to `args.wait` seconds for its lock."""
    path, deadline = study_in(args.directory), time.monotonic() + args.wait
    while True:
        try:
            loop = reopen(path, **overrides)
            break
        except journal.InUseError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(_RETRY_SECONDS)
    assert loop.ledger.journal is not None
    with contextlib.closing(loop.ledger.journal):
        yield loop
