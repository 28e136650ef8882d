"""The posterior of a system's margins on one pool, shared by estimate, stop and criterion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel._base.devices import HOST, to_device
from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.indicator import normal_pdf
from torchrel.moments.points import ScoredPoints
from torchrel.moments.probability import cross_variance, independent_variance
from torchrel.moments.systems import System


@dataclass(frozen=True)
class Term:
    """One margin's part in Var[Pf]: its posterior, on points weighted by its influence."""

    posterior: Posterior
    points: ScoredPoints


@dataclass(frozen=True)
class PoolPosterior:
    """What the surrogates say about each point of a weighted pool."""

    system: System
    posteriors: Sequence[Posterior]
    margins: Sequence[ScoredPoints]
    discount_below: float = 0.0
    """In the variance, a point whose doubt τ is under this τ₀ has its weight cut by √(τ / τ₀).

    A large region with a tiny chance of failing can hold nearly all of Var[Pf] for a rare event,
    and yet not move a 95 % interval. Cut so, it counts as its expected mass over √τ₀.
    """
    device: torch.device = HOST
    """Where the pool was drawn and its marginals computed. All tensors here are on the host."""
    replicates: int = 1
    """How many independent samples of equal size the points consist of, one after another."""

    @staticmethod
    def of(
        system: System,
        posteriors: Sequence[Posterior],
        u: Tensor,
        weights: Tensor,
        discount_below: float = 0.0,
        shortcuts: Sequence[Posterior] = (),
    ) -> "PoolPosterior":
        """`shortcuts` are cheaper ways to the first posteriors' marginals at `u`."""
        margins = [
            ScoredPoints.of(posterior, u, weights)
            for posterior in (*shortcuts, *posteriors[len(shortcuts) :])
        ]
        return PoolPosterior(system, posteriors, to_device(margins, HOST), discount_below, u.device)

    @property
    def u(self) -> Tensor:
        return self.margins[0].x

    @property
    def weights(self) -> Tensor:
        return self.margins[0].weights

    @cached_property
    def probability(self) -> Tensor:
        """That the system fails at each point."""
        return self.system.probability([points.probability for points in self.margins])

    @cached_property
    def predicts_failure(self) -> bool:
        """Whether any point of the pool is more likely to fail than not."""
        return bool((self.probability > 0.5).any())

    def probability_at(self, u: Tensor) -> Tensor:
        """That the system fails at other points than the pool's."""
        return self.system.probability(
            [ScoredPoints.of(posterior, u).probability for posterior in self.posteriors]
        )

    @cached_property
    def log_plausibility(self) -> Tensor:
        """Ranks the points as `probability` does, also where that underflows."""
        logs = [torch.special.log_ndtr(-points.mean / points.std) for points in self.margins]
        return self.system.log_likeliest(logs)

    @cached_property
    def pf(self) -> float:
        """Σ wᵢ pᵢ. Importance weights sum only nearly to one, so the rarer side is summed."""
        failed, safe = (float(self.weights @ p) for p in (self.probability, 1 - self.probability))
        if failed < 1e-300:  # Scores stop at a limit, whose probability is not quite zero.
            return 0.0
        return failed if failed <= 0.5 or safe > 0.5 else 1 - safe

    def influence_weights(self, margin: int) -> Tensor:
        """The weights, times the chance that `margin` decides the system at each point."""
        if len(self.margins) == 1:
            return self.weights
        return self.weights * self.system.influence([p.probability for p in self.margins], margin)

    @cached_property
    def terms(self) -> list[Term]:
        terms = []
        for k, (posterior, points) in enumerate(zip(self.posteriors, self.margins, strict=True)):
            weights = self.influence_weights(k)
            if self.discount_below:
                weights = weights * (points.doubt / self.discount_below).clamp(max=1).sqrt()
            terms.append(
                Term(posterior, points if weights is self.weights else points.weighted(weights))
            )
        return terms

    def cross_variance(self, sample: int) -> float:
        """The surrogates' part of Var[Pf] that a larger pool would not remove.

        The margins' deviations are added, not their variances: they learn from the same points,
        so their errors need not be independent.
        """
        parts = (float(cross_variance(t.posterior, t.points, sample=sample)) for t in self.terms)
        if len(self.terms) == 1:
            return max(next(parts), -self.independent_variance)
        return sum(math.sqrt(max(part, 0.0)) for part in parts) ** 2

    @property
    def shift(self) -> list[float]:
        """For each margin, how far Pf would move if all its values were one deviation lower."""
        return [float(t.points.weights @ normal_pdf(t.points.score)) for t in self.terms]

    def change(self, margin: int, rival: Posterior, sample: int) -> float:
        """How far Pf would move if `rival` stood for that margin.

        It is read at the `sample` points of the least sure sign, where the two differ most often,
        and at about as many that stand for all the others.
        """
        weights, size = self.weights, len(self.u)
        # An even stride would keep to one half of the first Sobol coordinate.
        factors, stride = torch.zeros_like(weights), size // sample | 1
        factors[::stride] = stride
        certainty = (self.margins[margin].mean / self.margins[margin].std).abs()
        factors[certainty.topk(min(sample, size), largest=False, sorted=False).indices] = 1
        rows = factors.nonzero()[:, 0]
        probabilities = [points.probability[rows] for points in self.margins]
        probabilities[margin] = ScoredPoints.of(rival, self.u[rows]).probability
        difference = self.system.probability(probabilities) - self.probability[rows]
        return float((factors * weights)[rows] @ difference)

    @cached_property
    def independent_variance(self) -> float:
        return sum(float(independent_variance(term.points)) for term in self.terms)

    @cached_property
    def sampling_variance(self) -> float:
        """The variance of Σ wᵢ pᵢ over repeated pools.

        The formula for independent points overstates it for Sobol points, in few inputs by a
        factor of 100. The scatter of independent replicates measures it, but only roughly: that
        of 16 is under half the truth one time in 20, so it is doubled.
        """
        shares = self.weights * (self.probability if self.pf <= 0.5 else 1 - self.probability)
        if_independent = float(shares.var(correction=0)) * len(shares)
        if self.replicates == 1:
            return if_independent
        measured = float(shares.view(self.replicates, -1).sum(1).var()) * self.replicates
        return min(2 * measured, if_independent)

    @property
    def sampling_cov(self) -> float:
        """The coefficient of variation that is owed to the pool's size."""
        variance = self.sampling_variance + self.independent_variance
        return math.sqrt(variance) / self.pf if self.pf > 0 else math.inf
