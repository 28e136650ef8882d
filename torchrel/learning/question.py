"""What a question must do to be answered by the one loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from torch import Tensor

from torchrel._base.state import State
from torchrel._base.status import Status
from torchrel._base.subsystems import Subsystem
from torchrel.inputs import Inputs
from torchrel.inputs.derived.bounds import Limits
from torchrel.inputs.derived.notes import input_warnings
from torchrel.learning.cases import Knowledge
from torchrel.learning.fits import Fits
from torchrel.learning.subsystems import divide
from torchrel.moments.estimate import Estimate
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools.domain import Domain
from torchrel.pools.pool import Pool
from torchrel.records.data import Evaluations
from torchrel.records.margins import CutSets, Margins
from torchrel.results.answer import Answer

if TYPE_CHECKING:
    from torchrel.learning.step import Step

A = TypeVar("A", bound=Answer)


@dataclass(frozen=True)
class Focus:
    """A pool on which the criterion is to pick, in the domain of `fits`."""

    fits: Fits
    pool: PoolPosterior

    def embedded(self) -> PoolPosterior:
        """In the space of the fits, where runs for all values of the parameters can be compared."""
        if self.fits.embedding is None:
            return self.pool
        x = self.fits.locate(self.pool.u)
        margins = [replace(points, x=x) for points in self.pool.margins]
        return replace(self.pool, posteriors=self.fits.fitted_posteriors, margins=margins)


@dataclass(frozen=True)
class Findings(Generic[A]):
    """What one step makes of a question."""

    status: Status
    state: State
    summary: str
    """Where the answer stands, in a short line."""
    wanted: Sequence[Tensor]
    """Points to be run before any others, in the space of the fits."""
    focus: Sequence[Focus]
    """The most urgent first. The picks of a batch take them in turn."""
    answer: Callable[[Status], A]
    """Builds it, for the status with which the study ends."""
    estimate: Estimate | None = None
    """For the history, if the answer is one Pf."""


class Question(ABC, Generic[A]):
    """Says which failure probabilities matter now, and when they are known well enough.

    Runs are recorded, and surrogates fitted, in the space of `inputs`.
    """

    inputs: Inputs
    state_type: ClassVar[type[State]]
    rarest: float | None = None
    """The least probability that its pools have to resolve, if that is known beforehand."""
    set_columns: tuple[int, ...] = ()
    """Those of standard normal space that parameters change."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its entries among the options in a journal."""

    @abstractmethod
    def findings(self, known: Knowledge, state: Any) -> Findings[A]:
        """From the `state` of the last findings, or None."""

    @abstractmethod
    def unanswered(self, **common: Any) -> A:
        """The answer before there is a surrogate, from the fields that all answers have."""

    def bounds(self, given: Mapping[str, Limits]) -> Mapping[str, Limits]:
        """Where g may be called, given the user's own bounds."""
        return given

    def warnings(self) -> list[str]:
        """On the inputs, before any run."""
        return input_warnings(self.inputs)

    def check_margins(self, margins: Margins, system: object) -> None:
        """Refuse margins that it cannot make sense of."""
        if system is None and len(margins) > 1 and not margins.has_named_array:
            raise ValueError(
                f"g gives {len(margins)} margins ({margins}), so say how they combine: "
                "system='series' fails when any margin is <= 0, system='parallel' when all are, "
                f"and a list of cut sets such as [[{margins[0]!r}, {margins[1]!r}]] when all "
                "margins of any one set are. The values so far are kept."
            )

    def divide(
        self, margins: Margins, cut_sets: CutSets, together: bool
    ) -> tuple[list[Subsystem], System]:
        return divide(margins, cut_sets, together)

    def planned(self, domain: Domain, told: Evaluations) -> "Step | None":
        """The step of a question whose runs are all fixed beforehand, and else None."""
        return None

    def initial_design(self, pool: Pool[Any], domain: Domain, count: int, attempt: int) -> Tensor:
        return pool.design(domain.draws, count, attempt)

    def margins(self, data: Evaluations, first: Sequence[int]) -> Evaluations:
        """The runs with values that fail at or below zero. `first` are the rows of the design."""
        return data

    def levels(self, state: Any) -> tuple[float, float] | None:
        """The range of those values at which limit states are wanted, if not at zero alone."""
        return None
