"""The learner's state between assessments, kept so that a restored study continues exactly.

The file is disposable: without it the surrogate is fitted afresh, and no evaluation is lost.
"""

import contextlib
import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torchrel._base.status import Status
from torchrel.records.journal import release, replace_file

FILE_NAME = "checkpoint.json"
# Goes up when the state's fields change, since installs from git can share a release number.
_LAYOUT = 6


@dataclass(frozen=True)
class Checkpoint:
    """The state, as JSON text, before and after the assessment of the first `count` runs."""

    count: int = 0
    before: str = "{}"
    after: str = "{}"
    basis: str = ""  # A digest of those runs and of the settings that shape the state.
    # For the command `status`, which cannot rebuild a study that holds its user's code.
    status: str = Status.RUNNING
    summary: str = ""

    def state_for(self, count: int) -> str:
        """Assessing the same runs again must start where their first assessment did."""
        return self.before if count == self.count else self.after

    def save(self, directory: Path) -> None:
        state = asdict(self)
        with contextlib.suppress(OSError):
            content = json.dumps({"state": state, "seal": _seal(state)})
            replace_file(directory / FILE_NAME, content.encode())

    @classmethod
    def load(cls, directory: Path) -> "Checkpoint":
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            content = json.loads((directory / FILE_NAME).read_bytes())
            if content["seal"] == _seal(content["state"]):
                return cls(**content["state"])
        return cls()


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _seal(content: dict[str, Any]) -> str:
    """Broken by damage, and by another release, whose learner may read the state differently."""
    return digest([release(), _LAYOUT, content])
