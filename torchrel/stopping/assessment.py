"""What a stopping rule sees: the runs, and Pf with all the parts of its variance."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchrel.models.calibrated.margins import ModelUncertainty
from torchrel.moments.estimate import Estimate, interval_estimate
from torchrel.moments.pool import PoolPosterior
from torchrel.pools.domain import Domain
from torchrel.stopping.goal import Goal

# A rival form is read at single points, not at pairs, so its sample is this many times as large.
_RIVAL_SAMPLES = 4


@dataclass(frozen=True)
class Assessment:
    """One step's evaluations and its posterior on a pool."""

    pool: PoolPosterior
    uncertainty: list[ModelUncertainty]
    sample: int
    """How many uncertain points stand for all in Var[Pf]."""
    u: Tensor
    """All evaluated points, whether or not their runs succeeded."""
    failing: Tensor
    """At which of them the system was seen to fail."""
    values: Tensor | None
    """The value of g at each, if g is one continuous margin."""
    isolated_crashes: Tensor
    """At which of them a run failed, and is being put down to chance."""
    new: int
    """How many of them came since the last step."""
    domain: Domain
    goal: Goal
    least_variance: float = 0.0
    """A floor on Var[Pf], relative to Pf²."""
    least_sampling_cov: float = 0.0
    """What refining leaves of the sampling error, if the largest sample has proved too small."""
    elsewhere: Tensor | None = None
    """Which runs were made for other values of a parameter, too far off to show a mode here."""

    @cached_property
    def own(self) -> "Assessment":
        """With the runs from elsewhere at the origin, from which they reach nothing."""
        if self.elsewhere is None:
            return self
        return replace(self, u=self.u.masked_fill(self.elsewhere.unsqueeze(1), 0), elsewhere=None)

    def aiming(self, goal: Goal) -> "Assessment":
        """At another goal, keeping the variances that are known: they are a fifth of a step."""
        other = replace(self, goal=goal)
        for name in vars(self).keys() & {"cross_variance", "hidden_variance"}:
            vars(other)[name] = vars(self)[name]
        return other

    @cached_property
    def cross_variance(self) -> float:
        return self.pool.cross_variance(self.sample)

    @cached_property
    def hidden_variance(self) -> float:
        """What the surrogates' biases, and the choice of their forms, add to Var[Pf]."""
        pool, variance = self.pool, 0.0
        for k, (shift, uncertainty) in enumerate(zip(pool.shift, self.uncertainty, strict=True)):
            variance += (uncertainty.bias * shift) ** 2
            for weight, rival in uncertainty.rivals:
                variance += weight * pool.change(k, rival, _RIVAL_SAMPLES * self.sample) ** 2
        return variance

    @property
    def surrogate_variance(self) -> float:
        return self.goal.distrust**2 * (max(self.cross_variance, 0.0) + self.hidden_variance)

    def variance(self, of_pool: float) -> float:
        return max(self.surrogate_variance + of_pool, self.least_variance * self.pool.pf**2)

    def expected(self, sampling_cov: float) -> Estimate:
        """The estimate as it will be once the pool is refined to that sampling error."""
        pf, cov = self.pool.pf, max(sampling_cov, self.least_sampling_cov)
        return interval_estimate(pf, self.variance((cov * pf) ** 2))

    @cached_property
    def estimate(self) -> Estimate:
        pool = self.pool
        pool_variance = pool.independent_variance + pool.sampling_variance
        estimate = interval_estimate(pool.pf, self.variance(pool_variance))
        if pool.pf <= 0.5:
            return estimate
        # Pools follow the failures, and can miss a safe region of up to three points' weight.
        low, high = estimate.interval
        return Estimate(pool.pf, (max(min(low, 1 - 3 * float(pool.weights.max())), 0), high))
