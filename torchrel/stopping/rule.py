"""The interface through which a study asks whether it may stop."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from torch import Tensor

from torchrel._base import State, Status
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import Goal

S = TypeVar("S", bound=State)


@dataclass(frozen=True)
class Verdict(Generic[S]):
    """A stopping rule's decision at one step.

    Attributes:
        status: Whether the study goes on, or else why it ends.
        state: What the rule needs to remember until the next step.
        wanted: Points (n × d) that must be run before any that the criterion picks.
    """

    status: Status
    state: S
    wanted: Tensor | None = None


class StoppingRule(ABC, Generic[S]):
    """Decides at each step whether a study is done, and passes a state of type S to the next."""

    calibrates: ClassVar[bool]
    """Whether the surrogates and the interval are calibrated on past prediction errors."""
    discount_below: ClassVar[float]
    """The value for `PoolPosterior.discount_below`."""
    variance_sample: ClassVar[int]
    """`Assessment.sample` at each step. A final estimate takes a larger one."""

    @abstractmethod
    def sampling_cov(self, goal: Goal) -> float:
        """The coefficient of variation of Pf that the final sample should reach for `goal`."""

    @abstractmethod
    def judge(self, assessment: Assessment, state: S | None, refined: bool) -> Verdict[S]:
        """Decide whether the study may end.

        If the verdict on a step's small pool would end it, the study draws a final sample and asks
        again with the same `state`. Only that second verdict counts.

        Args:
            assessment: The runs, and the estimate of Pf.
            state: That of the last step's verdict, or None at the first step.
            refined: Whether the assessment's pool is a final sample.

        Returns:
            The verdict.
        """
