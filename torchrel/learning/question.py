"""What a study can be asked to do: learn the answer to a `Question`, or carry out a `Plan`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from torchrel._base import State, Status
from torchrel.inputs import Bounds, Inputs, Limits, input_warnings
from torchrel.learning.cases import Knowledge
from torchrel.learning.sources import Sources
from torchrel.learning.step import Findings, Step
from torchrel.pools import Domain, Pool
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins

A = TypeVar("A")
"""The type of the answer."""


class TooFewRuns(NamedTuple):
    """A study's runs while fewer than the `needed` number of them have values."""

    domain: Domain
    sources: Sources
    needed: int


class Task(ABC, Generic[A]):
    """What a study needs to know to record runs for a purpose. Each is a `Question` or a `Plan`.

    Attributes:
        inputs: The variables in whose space the runs are recorded.
    """

    inputs: Inputs

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the entries that stand for this task among the options in a journal."""

    def bounds(self, given: Mapping[str, Limits]) -> Mapping[str, Limits]:
        """Return the limits within which g may be called, from the user's own `given` ones."""
        return given

    def warnings(self) -> list[str]:
        """Return the warnings about the inputs that are to be issued before any run."""
        return input_warnings(self.inputs)

    def check_margins(self, margins: Margins, system: object) -> None:
        """Raise a ValueError if g's `margins` do not suit this task and the option `system`."""


class Plan(Task[A]):
    """A task that fits no surrogate, because its points do not depend on the values of g."""

    @abstractmethod
    def step(self, told: Evaluations, bounds: Bounds | None) -> Step:
        """Return the step that follows from the runs `told` so far, within the study's `bounds`."""


class Question(Task[A]):
    """A task for active learning. It says which failure probabilities matter at each step.

    Attributes:
        state_type: The type of the state in its `Findings`.
        rarest: The least probability that its pools have to resolve, if that is known beforehand.
        set_columns: The columns of standard normal space that depend on its parameters.
    """

    state_type: ClassVar[type[State]]
    rarest: float | None = None
    set_columns: tuple[int, ...] = ()

    @abstractmethod
    def findings(self, known: Knowledge, state: Any) -> Findings:
        """Estimate the failure probabilities that matter now, and judge whether they are known.

        Args:
            known: The step's runs and surrogates.
            state: The state in the last step's findings, or None in the first step.

        Returns:
            The status, where to run g next, and a function that builds the answer.
        """

    @abstractmethod
    def unanswered(self, runs: TooFewRuns, status: Status) -> A:
        """Return an answer that has these `runs` and this `status`, but no estimate."""

    def check_margins(self, margins: Margins, system: object) -> None:
        margins.check_combined(system)

    def check_evidence(self) -> None:
        """Raise a ValueError if this question cannot take the option `given`."""

    def groups(self, margins: Margins) -> list[list[int]]:
        """Return groups of the `margins`' columns that must not share a surrogate, if any."""
        return []

    def combines(self, margins: Margins) -> bool:
        """Return whether only the system of the `margins` at level 0 matters, not each by itself.

        Only then can a failed run be put down to the margin that is likeliest to have failed.
        """
        return True

    def initial_design(self, pool: Pool[Any], domain: Domain, count: int, attempt: int) -> Tensor:
        """Return `count` points of standard normal space, which differ for each `attempt`."""
        return domain.circles.spread(pool.design(domain.draws, count, attempt))

    def margins(self, data: Evaluations, first: Sequence[int]) -> Evaluations:
        """Convert what the model returned into margins, which fail at or below zero.

        Args:
            data: The runs as they were told.
            first: The rows of the initial design.

        Returns:
            The runs with margins as their values.
        """
        return data

    def levels(self, state: Any) -> tuple[float, float] | None:
        """Return the range of margins in which the surrogate must be accurate, if not just 0."""
        return None
