"""The posteriors of a system's margins on one pool.

A step computes them once. The estimate of Pf, the stopping rule and the criterion all read them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrel._base import HOST, to_device
from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.estimate import Estimate
from torchrel.moments.indicator import normal_cdf
from torchrel.moments.points import ScoredPoints
from torchrel.moments.systems import System
from torchrel.moments.variance import cross_variance, independent_variance

Moved = Callable[[int, ScoredPoints], tuple[Tensor, Tensor]]
"""A function from a margin's index and its points to other means and deviations for them."""


@dataclass(frozen=True)
class PoolPosterior:
    """What the surrogates predict at each point of a weighted pool. All tensors are on the host.

    Its estimand is Pf = Σ wᵢ pᵢ. Subclasses have conditional probabilities as theirs.

    Attributes:
        system: How the margins' failures combine into a failure of the system.
        posteriors: Each margin's posterior.
        margins: Each margin's mean and standard deviation at the pool's points.
        discount_below: For the criterion, a point whose probability of misclassification τ is
            under this τ₀ has its weight multiplied by √(τ / τ₀). The reason is that a large region
            with a tiny chance of failing can hold nearly all the variance of a rare event, and yet
            not move a 95 % interval. Runs there would be wasted.
        device: Where the pool was drawn, and where heavy work on it is done.
        replicates: The points are this many independent samples of equal size, one after another.
    """

    system: System
    posteriors: Sequence[Posterior]
    margins: Sequence[ScoredPoints]
    discount_below: float = 0.0
    device: torch.device = HOST
    replicates: int = 1

    @staticmethod
    def of(
        system: System,
        posteriors: Sequence[Posterior],
        u: Tensor,
        weights: Tensor,
        discount_below: float = 0.0,
        shortcuts: Sequence[Posterior] = (),
    ) -> "PoolPosterior":
        """Evaluate the posteriors on a pool.

        Args:
            system: As the attribute.
            posteriors: One for each margin.
            u: The pool's points in standard normal space, N × d, on any device.
            weights: Their N weights.
            discount_below: As the attribute.
            shortcuts: Stand-ins for the first few posteriors, which give the same marginals at `u`
                at less cost, from a cache.

        Returns:
            The predictions, moved to the host.
        """
        evaluated = (*shortcuts, *posteriors[len(shortcuts) :])
        margins = [ScoredPoints.of(posterior, u, weights) for posterior in evaluated]
        return PoolPosterior(system, posteriors, to_device(margins, HOST), discount_below, u.device)

    def joined(self, other: "PoolPosterior") -> "PoolPosterior":
        """This pool with the replicates of `other` added. All must have the same size."""
        count, u = self.replicates + other.replicates, torch.cat([self.u, other.u])
        weights = torch.cat([each.weights * (each.replicates / count) for each in (self, other)])
        margins = []
        for pair in zip(self.margins, other.margins, strict=True):
            parts = zip(*((each.mean, each.std, each.plain_std) for each in pair), strict=True)
            margins.append(ScoredPoints(u, weights, *map(torch.cat, parts)))
        return replace(self, margins=margins, replicates=count)

    @property
    def u(self) -> Tensor:
        """The points in standard normal space, N × d."""
        return self.margins[0].x

    @property
    def weights(self) -> Tensor:
        """The points' N weights."""
        return self.margins[0].weights

    @cached_property
    def probability(self) -> Tensor:
        """The posterior probability that the system fails at each point."""
        return self.system.probability([points.probability for points in self.margins])

    @cached_property
    def predicts_failure(self) -> bool:
        """Whether any point of the pool is more likely to fail than not."""
        return bool((self.probability > 0.5).any())

    def probability_at(self, u: Tensor) -> Tensor:
        """The posterior probability that the system fails at each of the points `u` (n × d)."""
        margins = [ScoredPoints.of(posterior, u).probability for posterior in self.posteriors]
        return self.system.probability(margins)

    @cached_property
    def log_plausibility(self) -> Tensor:
        """The log probability of the likeliest cut set at each point.

        It is the logarithm of `probability` for one margin, and close to it for a system. Unlike
        `probability` it never underflows, so it still ranks the points when none is near failure.
        """
        logs = [torch.special.log_ndtr(-points.mean / points.std) for points in self.margins]
        return self.system.log_likeliest(logs)

    @cached_property
    def pf(self) -> float:
        """The posterior mean of Pf, Σ wᵢ pᵢ."""
        return self.total(self.probability)

    def total(self, probability: Tensor) -> float:
        """Σ wᵢ pᵢ for the points' chances `probability` of failing.

        Importance weights sum only approximately to one. If failure is the likelier outcome, it is
        therefore more accurate to sum the probability of survival and subtract it from one.
        """
        failed, safe = (float(self.weights @ p) for p in (probability, 1 - probability))
        if failed < 1e-300:  # Scores are clamped, so a certain survival leaves a tiny probability.
            return 0.0
        return failed if failed <= 0.5 or safe > 0.5 else 1 - safe

    def pf_if(self, moved: Moved) -> float:
        """Pf if the margins had the means and the deviations that `moved` gives them."""
        pairs = (moved(k, points) for k, points in enumerate(self.margins))
        return self.total(self.system.probability([normal_cdf(-mean / std) for mean, std in pairs]))

    @property
    def as_drawn(self) -> "PoolPosterior":
        """The same points with the weights that they were drawn with, before any condition."""
        return self

    @property
    def shares(self) -> Tensor:
        """The terms whose sum has the sampling error of Pf."""
        return self.weights * (self.probability if self.pf <= 0.5 else 1 - self.probability)

    @property
    def is_ruled_out(self) -> bool:
        """Whether Pf is conditional on evidence that is impossible according to the surrogates."""
        return False

    def with_condition(self, estimate: Estimate, factor: float) -> Estimate:
        """Widen an `estimate` by `factor` times the error of the weights, if they have any."""
        return estimate

    def unconditional(self, pf: float) -> float:
        """About how likely a half-space must be before any evidence, to have `pf` after it."""
        return pf

    def influence_weights(self, margin: int) -> Tensor:
        """The weights, times the probability that `margin` decides the system at each point."""
        if len(self.margins) == 1:
            return self.weights
        return self.weights * self.system.influence([p.probability for p in self.margins], margin)

    @cached_property
    def variance_terms(self) -> list[ScoredPoints]:
        """`margins`, each with the weights that it has in Var[Pf]: influence times discount."""
        terms = []
        for k, points in enumerate(self.margins):
            weights = self.influence_weights(k)
            if floor := self.discount_below:
                weights = weights * (points.misclassification / floor).clamp(max=1).sqrt()
            terms.append(points if weights is self.weights else replace(points, weights=weights))
        return terms

    def cross_variance(self, sample: int) -> float:
        """The part of Var[Pf] that comes from correlated errors, and that no larger pool removes.

        The margins' standard deviations are added, not their variances. All margins learn from
        the same runs, so their errors need not be independent.

        Args:
            sample: The size of the subsample of uncertain points that it is estimated from.
        """
        pairs = zip(self.posteriors, self.variance_terms, strict=True)
        parts = [cross_variance(posterior, points, sample) for posterior, points in pairs]
        if len(parts) == 1:
            return max(parts[0], -self.independent_variance)
        return sum(math.sqrt(max(part, 0.0)) for part in parts) ** 2

    @cached_property
    def independent_variance(self) -> float:
        """The diagonal terms of Var[Pf], which shrink as the pool grows."""
        return sum(map(independent_variance, self.variance_terms))

    @cached_property
    def sampling_variance(self) -> float:
        """The variance of Σ wᵢ pᵢ over repeated draws of the pool.

        The formula for independent points overstates it for Sobol points, in few inputs by a
        factor of up to 100. The scatter of independent replicates measures it, but only roughly:
        the sample variance of 16 is under half the true one in 5 % of cases. It is therefore
        doubled, and used where it is still the smaller of the two.
        """
        shares = self.shares
        if_independent = float(shares.var(correction=0)) * len(shares)
        if self.replicates == 1:
            return if_independent
        measured = float(shares.view(self.replicates, -1).sum(1).var()) * self.replicates
        return min(2 * measured, if_independent)

    @property
    def sampling_cov(self) -> float:
        """The coefficient of variation of Pf that is due to the pool's finite size."""
        variance = self.sampling_variance + self.independent_variance
        return math.sqrt(variance) / self.pf if self.pf > 0 else math.inf
