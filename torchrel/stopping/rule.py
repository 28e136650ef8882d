"""What a stopping rule must do, and what it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from torchrel._base.state import State
from torchrel._base.status import Status
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import Goal

S = TypeVar("S", bound=State)


@dataclass(frozen=True)
class Verdict(Generic[S]):
    """A status, and the points that the rule wants evaluated before any others."""

    status: Status
    state: S
    wanted: Tensor | None = None
    least_variance: float = 0.0
    """The rule vouches for no smaller Var[Pf] than this, relative to Pf²."""


class StoppingRule(ABC, Generic[S]):
    """Judges each step, and hands a state of type S to the next."""

    calibrates: ClassVar[bool]
    """Whether surrogates are widened by their past errors, or taken at their word."""
    discount_below: ClassVar[float]
    """See `PoolPosterior`."""
    variance_sample: ClassVar[int]
    """The uncertain points that stand for all in a step's Var[Pf]. A final estimate takes more."""

    @abstractmethod
    def sampling_cov(self, goal: Goal) -> float:
        """The sampling error that the final pool is to have, relative to Pf."""

    @abstractmethod
    def judge(self, assessment: Assessment, state: S | None, refined: bool) -> Verdict[S]:
        """A verdict other than "running" is asked for again, once the pool is `refined`."""
