"""What a stopping rule sees, and what it answers."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchrel.models.fields import Field
from torchrel.models.surrogates import Memory
from torchrel.moments.outlook import Outlook
from torchrel.moments.sites import Sites
from torchrel.pools.draws import Draws
from torchrel.study.estimate import Estimate

Rivals = tuple[tuple[float, Field], ...]


@dataclass(frozen=True)
class Situation:
    """One step's evaluations and its posterior on a pool."""

    outlook: Outlook
    rivals: list[Rivals]
    sample: int
    """How many uncertain points stand for all in Var[Pf]."""
    u: Tensor
    """All evaluated points, whether or not their runs succeeded."""
    failing: Tensor
    """At which of them the system was seen to fail."""
    new: int
    """How many of them came since the last step."""
    rtol: float
    draws: Draws

    @cached_property
    def cross_variance(self) -> float:
        return self.outlook.cross_variance(self.sample)

    @cached_property
    def disagreement(self) -> float:
        """What the choice of each surrogate's form adds to Var[Pf]."""
        variance = 0.0
        for term, rivals in zip(self.outlook.terms, self.rivals, strict=True):
            if not rivals:
                continue
            # A final sample is large, and a part of it shows a difference well enough.
            stride = max(len(term.sites) // 20_000, 1)
            sites = term.sites[::stride]
            for weight, rival in rivals:
                shift = Sites.of(rival, sites.x).probability - sites.probability
                variance += weight * (stride * float(sites.weights @ shift)) ** 2
        return variance

    @property
    def surrogate_variance(self) -> float:
        return max(self.cross_variance, 0.0) + self.disagreement

    @cached_property
    def estimate(self) -> Estimate:
        outlook = self.outlook
        pool_variance = outlook.independent_variance + outlook.sampling_variance
        return Estimate.of(outlook.pf, self.surrogate_variance + pool_variance)


@dataclass(frozen=True)
class Verdict:
    """A status, and the points that the rule wants evaluated before any others."""

    status: str
    memory: Memory = field(default_factory=dict)
    probes: Tensor = field(default_factory=lambda: torch.empty(0, 0, device="cpu"))
