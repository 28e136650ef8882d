"""What a stopping rule sees: the runs, and Pf with all the parts of its variance."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchrel.models.calibrated.margins import ModelUncertainty
from torchrel.moments.estimate import Estimate, interval_estimate
from torchrel.moments.pool import PoolPosterior
from torchrel.pools import Domain
from torchrel.stopping.goal import Goal

# A rival surrogate is evaluated on two samples of the pool. Each takes this share of its points,
# within these limits, so that a step is quick and a final estimate is accurate.
_RIVAL_SHARE, _FEWEST_FOR_RIVAL, _MOST_FOR_RIVAL = 1 / 8, 512, 8192


@dataclass(frozen=True)
class Assessment:
    """The n runs so far, and what the surrogates that were fitted to them say about Pf.

    Attributes:
        pool: The predictions on this step's pool.
        uncertainty: For each margin, the errors that its posterior leaves out.
        sample: The size of the subsample that the correlated part of Var[Pf] is estimated from.
        u: The points of all runs in standard normal space, n × d, with those that gave no value.
        failing: A mask of the runs at which the system failed.
        values: g at each run, or None unless g is one continuous margin without noise.
        isolated_crashes: A mask of the runs that gave no value, and are so far taken as accidents.
        new: How many of the runs came since the last step. They are the last rows.
        domain: The space that the points lie in.
        goal: How accurately Pf has to be known.
        least_variance: A floor on Var[Pf] / Pf².
        least_sampling_cov: The sampling error that the last final sample was left with, if even
            the largest allowed one missed its aim.
        elsewhere: A mask of the runs that were made for other values of a design parameter, too
            different to reveal a failure mode at the present ones.
    """

    pool: PoolPosterior
    uncertainty: list[ModelUncertainty]
    sample: int
    u: Tensor
    failing: Tensor
    values: Tensor | None
    isolated_crashes: Tensor
    new: int
    domain: Domain
    goal: Goal
    least_variance: float = 0.0
    least_sampling_cov: float = 0.0
    elsewhere: Tensor | None = None

    @cached_property
    def local(self) -> "Assessment":
        """A copy in which runs made at other parameter values count nothing towards the probes.

        Those runs are moved to the origin, where a run covers no direction.
        """
        if self.elsewhere is None:
            return self
        return replace(self, u=self.u.masked_fill(self.elsewhere.unsqueeze(1), 0), elsewhere=None)

    def with_goal(self, goal: Goal) -> "Assessment":
        """A copy with another goal. It keeps the variances, which are costly to compute again."""
        other = replace(self, goal=goal)
        for name in vars(self).keys() & {"cross_variance", "model_variance"}:
            vars(other)[name] = vars(self)[name]
        return other

    @cached_property
    def cross_variance(self) -> float:
        """The part of Var[Pf] that comes from the posteriors' correlated errors."""
        return self.pool.cross_variance(self.sample)

    @cached_property
    def model_variance(self) -> float:
        """What the surrogates' bias, and the disagreement of rival forms, add to Var[Pf]."""
        pool, variance = self.pool, 0.0
        sample = min(max(int(_RIVAL_SHARE * len(pool.u)), _FEWEST_FOR_RIVAL), _MOST_FOR_RIVAL)
        for k, uncertainty in enumerate(self.uncertainty):
            variance += (uncertainty.bias * pool.bias_effect(k)) ** 2
            for weight, rival in uncertainty.rivals:
                variance += weight * pool.rival_effect(k, rival, sample) ** 2
        return variance

    @property
    def surrogate_variance(self) -> float:
        """The part of Var[Pf] that only more runs of g can reduce."""
        return self.goal.error_factor**2 * (max(self.cross_variance, 0.0) + self.model_variance)

    def variance(self, of_pool: float) -> float:
        """All of Var[Pf], if the pool's finite size adds `of_pool`."""
        return max(self.surrogate_variance + of_pool, self.least_variance * self.pool.pf**2)

    def expected(self, sampling_cov: float) -> Estimate:
        """The estimate that a final sample would give, if it had that coefficient of variation."""
        pf, cov = self.pool.pf, max(sampling_cov, self.least_sampling_cov)
        return interval_estimate(pf, self.variance((cov * pf) ** 2))

    @cached_property
    def estimate(self) -> Estimate:
        """Pf with its 95 % interval, including the sampling error of the present pool."""
        pool = self.pool
        pool_variance = pool.independent_variance + pool.sampling_variance
        estimate = interval_estimate(pool.pf, self.variance(pool_variance))
        if pool.pf <= 0.5:
            return estimate
        # A pool follows the failures, and so may have missed a small safe region. By the rule of
        # three, such a region weighs at most as much as three of its points, at 95 % confidence.
        low, high = estimate.interval
        return Estimate(pool.pf, (max(min(low, 1 - 3 * float(pool.weights.max())), 0), high))
