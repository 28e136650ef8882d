"""The paper's stopping rule and the customary ones. They take the surrogate at its word."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torchrel._base.state import State
from torchrel._base.status import Status
from torchrel.acquisition.pointwise import eff
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.audits import surest_failure
from torchrel.stopping.goal import Goal
from torchrel.stopping.rule import StoppingRule, Verdict

# Steps without a failure seen or expected, after which the pool is taken to hold none.
_PATIENCE = 10
# A pool expects no failure when its points' chances of failing sum to less than this.
_NONE_EXPECTED = 0.05


class PaperStopState(State, frozen=True):
    steps_without_failure: int = 0


@dataclass(frozen=True)
class _PoolStop(StoppingRule[PaperStopState]):
    threshold: float
    calibrates: ClassVar[bool] = False
    discount_below: ClassVar[float] = 0.0
    # Few points are uncertain by the time these rules hold, and a verdict is checked on more.
    variance_sample: ClassVar[int] = 128

    def __post_init__(self) -> None:
        if not 0 < self.threshold < math.inf:
            raise ValueError(f"threshold must be positive and finite, got {self.threshold!r}.")

    def _holds(self, assessment: Assessment) -> bool:
        raise NotImplementedError

    def sampling_cov(self, goal: Goal) -> float:
        return 0.05

    def judge(
        self, assessment: Assessment, state: PaperStopState | None, refined: bool
    ) -> Verdict[PaperStopState]:
        pool = assessment.pool
        if pool.predicts_failure:
            if not self._holds(assessment):
                return Verdict(Status.RUNNING, PaperStopState())
            if assessment.failing.any():
                return Verdict(Status.CONVERGED, PaperStopState())
            return Verdict(Status.RUNNING, PaperStopState(), surest_failure(pool))
        # A surrogate that has seen no failure is sure of itself far too early.
        steps = state.steps_without_failure if state else 0
        steps += bool(pool.probability.sum() < _NONE_EXPECTED)
        status = Status.POOL_TOO_SMALL if assessment.failing.any() else Status.NO_FAILURE_FOUND
        return Verdict(status if steps > _PATIENCE else Status.RUNNING, PaperStopState(steps))


@dataclass(frozen=True)
class VariationStop(_PoolStop):
    """The paper's rule: sd(Pf) / mean(Pf) ≤ `threshold` on the pool.

    The variance is that of Eq. 38 if `correlated`, else that of Eq. 24.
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
    """min U ≥ `threshold` over the pool."""

    threshold: float = 2.0

    def _holds(self, assessment: Assessment) -> bool:
        margins = assessment.pool.margins
        return all((points.mean / points.std).abs().min() >= self.threshold for points in margins)


@dataclass(frozen=True)
class EFFStop(_PoolStop):
    """max EFF ≤ `threshold` over the pool, in the units of what the surrogate models."""

    threshold: float = 1e-3

    def _holds(self, assessment: Assessment) -> bool:
        margins = assessment.pool.margins
        return all(
            eff(points.score.abs(), points.std).max() <= self.threshold for points in margins
        )
