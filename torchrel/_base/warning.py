"""The package's own category of warning."""

import inspect
import warnings
from dataclasses import dataclass
from pathlib import Path

from torchrel._wrapping import as_warning


class ReliabilityWarning(UserWarning):
    """A result, or something that it will rest on, needs a second look.

    A warning about a result has the same text as one of its `notes`.
    """

    def __str__(self) -> str:
        return as_warning(super().__str__())


@dataclass(frozen=True)
class Note:
    """A remark for an answer's `notes`. If it `warns`, it is also issued as a warning."""

    text: str
    warns: bool = True


def warn(text: str) -> None:
    """Issue a `ReliabilityWarning` that points to the user's own line."""
    warnings.warn(text, ReliabilityWarning, stacklevel=caller_level())


def caller_level() -> int:
    """The `stacklevel` at which a warning from the caller points to the user's own line."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 0
    while frame is not None and (
        frame.f_code.co_filename.startswith(package) or frame.f_code.co_name == "decorate_context"
    ):
        frame, level = frame.f_back, level + 1
    return level
