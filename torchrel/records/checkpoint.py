"""Saves the learner's state between steps, so that a resumed study continues exactly.

The file can be deleted. The surrogate is then fitted from scratch, and no evaluation is lost.
"""

import contextlib
import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torchrel._base import Status
from torchrel.records.journal import release, replace_file

FILE_NAME = "checkpoint.json"
# Increase this when the fields of the learner's state change. The release number is not enough to
# tell, since different installs from git can have the same one.
_LAYOUT = 17


@dataclass(frozen=True)
class Checkpoint:
    """The learner's state before and after its latest step.

    Attributes:
        count: The number of runs that the step saw.
        before: The state that the step started from, as JSON text. Repeating the step on the same
            runs must start from here again to give the same result.
        after: The state that the step ended with. A step on more runs starts from here.
        basis: A digest of those runs, and of the options that the state depends on.
        status: The step's status. The command `torchrel status` shows it for a study that it
            cannot rebuild, because the study holds its user's code.
        summary: The step's line of progress, which also shows the present estimate.
        coarse_count: The number of coarse runs that the step saw.
    """

    count: int = 0
    before: str = "{}"
    after: str = "{}"
    basis: str = ""
    status: str = Status.RUNNING
    summary: str = ""
    coarse_count: int = 0

    def save(self, directory: Path) -> None:
        """Write the checkpoint into a study's `directory`. A failure to write is ignored."""
        with contextlib.suppress(OSError):
            content = json.dumps({"state": asdict(self), "seal": _checksum(asdict(self))})
            replace_file(directory / FILE_NAME, content.encode())

    @classmethod
    def load(cls, directory: Path) -> "Checkpoint":
        """Read a study's checkpoint.

        Args:
            directory: The study's folder.

        Returns:
            The checkpoint; or an empty one if it is missing, damaged or from another release.
        """
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            content = json.loads((directory / FILE_NAME).read_bytes())
            if content["seal"] == _checksum(content["state"]):
                return cls(**content["state"])
        return cls()


def digest(value: Any) -> str:
    """Return the SHA-256 digest of any `value` that JSON can hold, whatever its keys' order."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _checksum(content: dict[str, Any]) -> str:
    """The release is included, because another one may interpret the same state differently."""
    return digest([release(), _LAYOUT, content])
