"""What a stopping rule sees: the runs, and Pf with its interval."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchrel.models.calibrated.margins import ModelUncertainty
from torchrel.moments.estimate import VANISHING, Z_95, Estimate, interval_estimate
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.quantiles import BetaInterval, pf_quantiles
from torchrel.pools import Domain
from torchrel.stopping.goal import Goal


@dataclass(frozen=True)
class Assessment:
    """The n runs so far, and what the surrogates that were fitted to them say about Pf.

    Attributes:
        pool: The predictions on this step's pool.
        uncertainty: For each margin, the errors that its posterior leaves out.
        sample: The size of the subsample from which the errors' correlation is estimated.
        u: The points of all runs in standard normal space, n × d, with those that gave no value.
        failing: A mask of the runs at which the system failed.
        values: g at each run, or None unless g is one continuous margin without noise.
        isolated_crashes: A mask of the runs that gave no value, and so far form no region.
        new: How many of the runs came since the last step. They are the last rows.
        domain: The space that the points lie in.
        goal: How accurately Pf has to be known.
        calibrated: Whether Pf and its interval are quantiles of the calibrated posterior. If not,
            they come from the mean and the variance of the posterior as it is, as in the paper.
        least_sampling_cov: The sampling error that the last final sample was left with, if even
            the largest allowed one missed its aim.
        elsewhere: A mask of the runs that were made for other values of a design parameter, too
            different to reveal a failure mode at the present ones.
        short_design: Whether the initial design had fewer runs than usual, as with a coarse model.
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
    calibrated: bool
    least_sampling_cov: float = 0.0
    elsewhere: Tensor | None = None
    short_design: bool = False

    @cached_property
    def local(self) -> "Assessment":
        """A copy in which runs made at other parameter values count nothing towards the probes.

        Those runs are moved to the origin, where a run covers no direction.
        """
        if self.elsewhere is None:
            return self
        return replace(self, u=self.u.masked_fill(self.elsewhere.unsqueeze(1), 0), elsewhere=None)

    @property
    def valued_side(self) -> int:
        """1 if some margin gives values only where it is safe, −1 if only where it fails, or 0."""
        sides = [each.valued_side for each in self.uncertainty]
        return max(sides) or min(sides)

    def with_goal(self, goal: Goal) -> "Assessment":
        """A copy with another goal. It keeps the sums that are costly to compute again."""
        other = replace(self, goal=goal)
        for name in vars(self).keys() & {"cross_variance", "quantiles"}:
            vars(other)[name] = vars(self)[name]
        return other

    @cached_property
    def cross_variance(self) -> float:
        """The part of Var[Pf] that comes from the posteriors' correlated errors."""
        return self.pool.cross_variance(self.sample)

    @cached_property
    def quantiles(self) -> BetaInterval:
        """The calibrated interval, without the pool's sampling error and the goal's factor."""
        biases = [each.bias for each in self.uncertainty]
        return BetaInterval.of(pf_quantiles(self.pool, biases, self.sample))

    def _with_sampling(self, variance: float) -> Estimate:
        """The estimate, if the pool's finite size adds that `variance` to Σ wᵢ pᵢ."""
        pf, factor = self.pool.pf, self.goal.error_factor
        if not self.calibrated:
            found = interval_estimate(pf, factor**2 * max(self.cross_variance, 0.0) + variance)
        elif (rarer := min(pf, 1 - pf)) < VANISHING:
            found = Estimate(pf, (pf, pf))
        else:
            found = self.quantiles.times(factor).with_error(math.sqrt(variance) / rarer).estimate
        return self.pool.with_condition(found, factor)

    @property
    def surrogate_cov(self) -> float:
        """The relative error of Pf that only more runs of g can reduce, as a standard deviation."""
        estimate = self._with_sampling(0.0)
        return math.log(estimate.interval[1] / estimate.pf) / Z_95 if estimate.pf else math.inf

    def expected(self, sampling_cov: float) -> Estimate:
        """The estimate that a final sample would give, if it had that coefficient of variation."""
        return self._with_sampling((max(sampling_cov, self.least_sampling_cov) * self.pool.pf) ** 2)

    @cached_property
    def estimate(self) -> Estimate:
        """Pf with its 95 % interval, including the sampling error of the present pool."""
        pool = self.pool
        estimate = self._with_sampling(pool.independent_variance + pool.sampling_variance)
        if pool.pf <= 0.5:
            return estimate
        # A pool follows the failures, and so may have missed a small safe region. By the rule of
        # three, such a region weighs at most as much as three of its points, at 95 % confidence.
        low, high = estimate.interval
        return Estimate(estimate.pf, (max(min(low, 1 - 3 * float(pool.weights.max())), 0), high))
