"""The learner's state between assessments, kept so that a restored study continues exactly.

The file is disposable: without it the surrogate is fitted afresh, and no evaluation is lost.
"""

import contextlib
import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from torchrel.records.journal import replace_file

FILE_NAME = "checkpoint.json"
# Goes up when the state's fields change, since installs from git can share a release number.
_LAYOUT = 2


class Digests:
    """Of the settings that shape the state, with the runs that it has seen."""

    def __init__(self, settings: Any) -> None:
        self._settings = settings
        self._runs: list[Any] = []
        self._texts: list[str] = []

    def of(self, runs: Sequence[Any]) -> str:
        """`digest([settings, runs])`, without writing out again the runs of the last call."""
        if self._runs != list(runs[: len(self._runs)]):
            self._runs, self._texts = [], []
        new = runs[len(self._runs) :]
        self._runs, self._texts = list(runs), self._texts + [_text(run) for run in new]
        return _hash(f"[{_text(self._settings)}, [{', '.join(self._texts)}]]")


@dataclass(frozen=True)
class Checkpoint:
    """The state, as JSON text, before and after the assessment of the first `count` runs."""

    count: int = 0
    before: str = "{}"
    after: str = "{}"
    basis: str = ""  # A digest of those runs and of the settings that shape the state.

    def fits(self, digests: Digests, runs: Sequence[Any]) -> bool:
        return self.basis == digests.of(runs[: self.count])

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
    return _hash(_text(value))


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _seal(content: dict[str, Any]) -> str:
    """Broken by damage, and by another release, whose learner may read the state differently."""
    return digest([_release(), _LAYOUT, content])


@cache
def _release() -> str | None:
    try:
        return metadata.version("torchrel")
    except metadata.PackageNotFoundError:
        return None
