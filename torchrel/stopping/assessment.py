"""What a stopping rule sees, and what it answers."""

from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from torchrel.models.margins import Distrust
from torchrel.models.surrogates import Memory
from torchrel.moments.estimate import Estimate, interval_estimate
from torchrel.moments.pool import Outlook
from torchrel.pools.domain import Setting


@dataclass(frozen=True)
class Situation:
    """One step's evaluations and its posterior on a pool."""

    outlook: Outlook
    distrust: list[Distrust]
    sample: int
    """How many uncertain points stand for all in Var[Pf]."""
    u: Tensor
    """All evaluated points, whether or not their runs succeeded."""
    failing: Tensor
    """At which of them the system was seen to fail."""
    values: Tensor | None
    """The value of g at each, if g is one continuous margin."""
    accidents: Tensor
    """At which of them a run failed, and is being put down to chance."""
    new: int
    """How many of them came since the last step."""
    setting: Setting
    least_variance: float = 0.0
    """A floor on the surrogates' part of Var[Pf], relative to Pf²."""

    @cached_property
    def cross_variance(self) -> float:
        return self.outlook.cross_variance(self.sample)

    @cached_property
    def hidden_variance(self) -> float:
        """What the surrogates' biases, and the choice of their forms, add to Var[Pf]."""
        outlook, variance = self.outlook, 0.0
        for k, (shift, distrust) in enumerate(zip(outlook.shift, self.distrust, strict=True)):
            variance += (distrust.bias * shift) ** 2
            for weight, rival in distrust.rivals:
                variance += weight * outlook.change(k, rival) ** 2
        return variance

    @property
    def surrogate_variance(self) -> float:
        variance = max(self.cross_variance, 0.0) + self.hidden_variance
        return max(variance, self.least_variance * self.outlook.pf**2)

    @cached_property
    def estimate(self) -> Estimate:
        outlook = self.outlook
        pool_variance = outlook.independent_variance + outlook.sampling_variance
        estimate = interval_estimate(outlook.pf, self.surrogate_variance + pool_variance)
        if outlook.pf <= 0.5:
            return estimate
        # Pools follow the failures, and can miss a safe region of up to three points' weight.
        low, high = estimate.interval
        return Estimate(outlook.pf, (max(min(low, 1 - 3 * float(outlook.weights.max())), 0), high))


@dataclass(frozen=True)
class Verdict:
    """A status, and the points that the rule wants evaluated before any others."""

    status: str
    memory: Memory = field(default_factory=dict)
    wanted: Tensor | None = None
    least_variance: float = 0.0
    """The rule vouches for no smaller surrogate variance than this, relative to Pf²."""
