"""All that one step of a study hands to the next, and its conversion to and from JSON."""

import json
from dataclasses import dataclass
from typing import Any

import msgspec

from torchrel._base import State
from torchrel.models.calibrated.margins import MarginState
from torchrel.models.regions.classifier import ClassifierState


@dataclass(frozen=True)
class Iteration:
    """The estimate of Pf and its 95 % interval after `n_calls` calls of g."""

    n_calls: int
    pf: float
    interval: tuple[float, float]


class CoarseState(State, frozen=True):
    """The state of the coarse model's surrogates. Its runs have their own row numbers."""

    count: int
    """The number of coarse runs that the step saw."""
    fitted: tuple[int, ...]
    """The runs that the surrogates are fitted to."""
    first: int
    """How many of those the first fit had. They fix the scale of each margin."""
    columns: tuple[int, ...]
    """The margins that have a surrogate."""
    margins: tuple[MarginState, ...] = ()
    """The state of each of those surrogates."""


class LearnerState(msgspec.Struct, frozen=True):
    """The learner's memory between two steps. Runs are identified by their row numbers."""

    count: int | None = None
    """The number of runs that the last step saw. None until a surrogate has been fitted."""
    fitted: tuple[int, ...] = ()
    """The runs that the surrogates are fitted to."""
    set_aside: tuple[int, ...] = ()
    """The runs that are left out: those that were corrected, and given ones that are distrusted."""
    contradicted: tuple[int, ...] = ()
    """The given runs that gave another value when they were run again."""
    margins: tuple[MarginState, ...] = ()
    """The state of each subsystem's surrogate."""
    with_collapses: tuple[int, ...] = ()
    """Once a crash has been taken as a bound: the surrogates' runs, in order of joining."""
    without_collapses: tuple[MarginState, ...] = ()
    """From then on: the states of surrogates of the values alone, which judge the crashes."""
    crashes_early: bool = False
    """Whether the solver has been seen to crash while g is positive. That is not judged again,
    because the runs that follow lie on the crashes' boundary and would hide it."""
    crashes: ClassifierState | None = None
    """The state of the classifier for the region in which runs give no value."""
    coarse: CoarseState | None = None
    """The state of the coarse model's surrogates."""
    evidence: tuple[MarginState, ...] = ()
    """The states of the surrogates of the outputs on which there is evidence."""
    question: Any = None
    """The question's own state. JSON gives plain data, which the learner converts to its type."""
    history: tuple[Iteration, ...] = ()
    """The estimates of all steps so far, if the answer is a single Pf."""

    def to_json(self) -> str:
        """Return the state as JSON text."""
        # msgspec is ten times as fast as Python's own JSON, but writes infinities and NaN as null.
        # MessagePack keeps them, and so shows whether any was lost.
        text, packed = msgspec.json.encode(self), msgspec.msgpack.encode
        is_exact = packed(msgspec.json.decode(text)) == packed(self)
        return text.decode() if is_exact else json.dumps(msgspec.to_builtins(self))

    @staticmethod
    def from_json(text: str) -> "LearnerState":
        """Return the state that `to_json` wrote as `text`."""
        loads = json.loads if "NaN" in text or "Infinity" in text else msgspec.json.decode
        return msgspec.convert(loads(text), LearnerState)
