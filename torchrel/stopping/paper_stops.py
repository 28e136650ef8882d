"""The paper's stopping rule, and the customary rules on U and EFF.

They trust the surrogate's posterior as it is: they neither widen it nor test it with further runs.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torchrel._base import State, Status
from torchrel.acquisition.pointwise import eff
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.audits import surest_failure
from torchrel.stopping.goal import Goal
from torchrel.stopping.rule import StoppingRule, Verdict

# After this many steps at which no failure is expected in the pool, it is taken to hold none. The
# first few surrogates often expect none, and are wrong.
_PATIENCE = 10
# A pool expects no failure when its points' probabilities of failure sum to less than this. It
# then holds none at 95 % confidence.
_NONE_EXPECTED = 0.05


class PaperStopState(State, frozen=True):
    """For how many steps no point of the pool has been expected to fail."""

    steps_without_failure: int = 0


@dataclass(frozen=True)
class _PoolStop(StoppingRule[PaperStopState]):
    """A rule that stops once a condition holds on the pool, and a failure has been seen."""

    threshold: float
    calibrates: ClassVar[bool] = False
    discount_below: ClassVar[float] = 0.0
    # A small subsample will do: few points are still uncertain by the time these rules hold, and a
    # verdict that ends the study is checked on a larger one. wco's first round of screening has the
    # same size, and reuses it.
    variance_sample: ClassVar[int] = 96

    def __post_init__(self) -> None:
        if not 0 < self.threshold < math.inf:
            raise ValueError(f"threshold must be positive and finite, got {self.threshold!r}.")

    @abstractmethod
    def _holds(self, assessment: Assessment) -> bool:
        """Whether the rule's condition holds."""

    def sampling_cov(self, goal: Goal) -> float:
        return 0.05  # The customary limit of AK-MCS, since these rules ignore rtol.

    def judge(
        self, assessment: Assessment, state: PaperStopState | None, refined: bool
    ) -> Verdict[PaperStopState]:
        pool = assessment.pool
        if pool.predicts_failure:
            holds = self._holds(assessment)
            if holds and assessment.failing.any():
                return Verdict(Status.CONVERGED, PaperStopState())
            wanted = surest_failure(pool) if holds else None
            return Verdict(Status.RUNNING, PaperStopState(), wanted)
        # The conditions would hold far too early for a surrogate that predicts no failure at all.
        steps = state.steps_without_failure if state else 0
        steps += bool(pool.probability.sum() < _NONE_EXPECTED)
        status = Status.POOL_TOO_SMALL if assessment.failing.any() else Status.NO_FAILURE_FOUND
        return Verdict(status if steps > _PATIENCE else Status.RUNNING, PaperStopState(steps))


@dataclass(frozen=True)
class VariationStop(_PoolStop):
    """The paper's rule: stop when the posterior coefficient of variation of Pf is small.

    Args:
        threshold: The largest sd(Pf) / mean(Pf) on the pool. The pool's own sampling error does
            not count.
        correlated: Whether the variance includes the correlation between points (Eq. 38), or takes
            their errors as independent (Eq. 24).
    """

    threshold: float = 1e-3
    correlated: bool = True

    def _holds(self, assessment: Assessment) -> bool:
        variance = assessment.pool.independent_variance
        if self.correlated:
            variance += assessment.cross_variance
        return variance <= (self.threshold * assessment.pool.pf) ** 2


@dataclass(frozen=True)
class UStop(_PoolStop):
    """Stop when the sign of g is nearly certain at every point of the pool.

    Args:
        threshold: The least U = |μ|/σ that every point must have.
    """

    threshold: float = 2.0

    def _holds(self, assessment: Assessment) -> bool:
        margins = assessment.pool.margins
        return all((points.mean / points.std).abs().min() >= self.threshold for points in margins)


@dataclass(frozen=True)
class EFFStop(_PoolStop):
    """Stop when the expected feasibility is small at every point of the pool.

    Args:
        threshold: The largest EFF that any point may have. It is in the units of g, or in those of
            the transformed g if the surrogate warps it.
    """

    threshold: float = 1e-3

    def _holds(self, assessment: Assessment) -> bool:
        largest = (eff(points.score.abs(), points.std).max() for points in assessment.pool.margins)
        return bool(max(largest) <= self.threshold)
