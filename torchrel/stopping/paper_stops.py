"""The paper's stopping rule and the customary ones. They take the surrogate at its word."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torchrel.acquisition.pointwise import eff
from torchrel.models.surrogates import Memory
from torchrel.stopping.assessment import Situation, Verdict
from torchrel.stopping.audits import witness

# Steps without a failure seen or expected, after which the pool is taken to hold none.
_PATIENCE = 10


@dataclass(frozen=True)
class _PoolStop:
    threshold: float
    _long_odds: ClassVar[float] = 0.0
    # Few points are uncertain by the time these rules hold, and a verdict is checked on more.
    _sample: ClassVar[int] = 128

    def __post_init__(self) -> None:
        if not 0 < self.threshold < math.inf:
            raise ValueError(f"threshold must be positive and finite, got {self.threshold!r}.")

    def _holds(self, situation: Situation) -> bool:
        raise NotImplementedError

    def _sampling_cov(self, rtol: float) -> float:
        return 0.05

    def _judge(self, situation: Situation, memory: Memory, refined: bool) -> Verdict:
        outlook = situation.outlook
        if outlook.predicts_failure:
            if not self._holds(situation):
                return Verdict("running")
            if situation.failing.any():
                return Verdict("converged")
            return Verdict("running", wanted=witness(outlook))
        # A surrogate that has seen no failure is sure of itself far too early.
        barren = memory.get("barren", 0) + bool(outlook.probability.sum() < 0.05)
        status = "pool_too_small" if situation.failing.any() else "no_failure_found"
        return Verdict(status if barren > _PATIENCE else "running", {"barren": barren})


@dataclass(frozen=True)
class VariationStop(_PoolStop):
    """The paper's rule: sd(Pf) / mean(Pf) ≤ `threshold` on the pool.

    The variance is that of Eq. 38 if `correlated`, else that of Eq. 24.
    """

    threshold: float = 1e-3
    correlated: bool = True

    def _holds(self, situation: Situation) -> bool:
        variance = situation.outlook.independent_variance
        if self.correlated:
            variance += situation.cross_variance
        return variance <= (self.threshold * situation.outlook.pf) ** 2


@dataclass(frozen=True)
class UStop(_PoolStop):
    """min U ≥ `threshold` over the pool."""

    threshold: float = 2.0

    def _holds(self, situation: Situation) -> bool:
        margins = situation.outlook.margins
        return all((sites.mean / sites.std).abs().min() >= self.threshold for sites in margins)


@dataclass(frozen=True)
class EFFStop(_PoolStop):
    """max EFF ≤ `threshold` over the pool, in the units of what the surrogate models."""

    threshold: float = 1e-3

    def _holds(self, situation: Situation) -> bool:
        margins = situation.outlook.margins
        return all(eff(sites.score.abs(), sites.std).max() <= self.threshold for sites in margins)
