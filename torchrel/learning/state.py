"""All that one step hands to the next, and its one way to JSON and back."""

import json
from typing import Any

import msgspec

from torchrel.models.calibrated.margins import MarginState
from torchrel.models.regions.classifier import ClassifierState
from torchrel.results.result import Iteration


class LearnerState(msgspec.Struct, frozen=True):
    count: int | None = None
    """The number of runs that it has seen, once there is a surrogate."""
    fitted: tuple[int, ...] = ()
    """The runs that the surrogates are fitted to."""
    set_aside: tuple[int, ...] = ()
    """The runs that do not count: corrected ones, and given ones that are not believed."""
    contradicted: tuple[int, ...] = ()
    """The given runs that gave another value when they were run again."""
    margins: tuple[MarginState, ...] = ()
    crashes: ClassifierState | None = None
    question: Any = None
    """The question's own state. From JSON it is plain data, which the learner gives its type."""
    history: tuple[Iteration, ...] = ()

    # Python's own JSON keeps infinities and NaN, which msgspec's would turn into null.
    def to_json(self) -> str:
        return json.dumps(msgspec.to_builtins(self))

    @staticmethod
    def from_json(text: str) -> "LearnerState":
        return msgspec.convert(json.loads(text), LearnerState)
