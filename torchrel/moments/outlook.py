"""The posterior of a system's margins on one pool, shared by estimate, stop and criterion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel.models.fields import Field
from torchrel.moments.indicator import normal_pdf
from torchrel.moments.probability import cross_variance, independent_variance
from torchrel.moments.sites import Sites
from torchrel.moments.systems import System


@dataclass(frozen=True)
class Term:
    """One margin's part in Var[Pf]: its posterior, on sites weighted by its influence."""

    field: Field
    sites: Sites


@dataclass(frozen=True)
class Outlook:
    """What the surrogates say about each point of a weighted pool."""

    system: System
    fields: Sequence[Field]
    margins: Sequence[Sites]

    @staticmethod
    def of(system: System, fields: Sequence[Field], u: Tensor, weights: Tensor) -> "Outlook":
        return Outlook(system, fields, [Sites.of(field, u, weights) for field in fields])

    @property
    def u(self) -> Tensor:
        return self.margins[0].x

    @property
    def weights(self) -> Tensor:
        return self.margins[0].weights

    @cached_property
    def probability(self) -> Tensor:
        """That the system fails at each point."""
        return self.system.probability([sites.probability for sites in self.margins])

    def probability_at(self, u: Tensor) -> Tensor:
        """That the system fails at other points than the pool's."""
        return self.system.probability([Sites.of(field, u).probability for field in self.fields])

    @property
    def log_plausibility(self) -> Tensor:
        """Ranks the points as `probability` does, also where that underflows."""
        logs = [torch.special.log_ndtr(-sites.mean / sites.std) for sites in self.margins]
        return self.system.log_likeliest(logs)

    @cached_property
    def pf(self) -> float:
        """Σ wᵢ pᵢ. Importance weights sum only nearly to one, so the rarer side is summed."""
        failed, safe = (float(self.weights @ p) for p in (self.probability, 1 - self.probability))
        return failed if failed <= 0.5 or safe > 0.5 else 1 - safe

    @cached_property
    def terms(self) -> list[Term]:
        if len(self.margins) == 1:
            return [Term(self.fields[0], self.margins[0])]
        probabilities = [sites.probability for sites in self.margins]
        return [
            Term(field, sites.weighted(self.weights * self.system.influence(probabilities, k)))
            for k, (field, sites) in enumerate(zip(self.fields, self.margins, strict=True))
        ]

    def cross_variance(self, sample: int) -> float:
        """The surrogates' part of Var[Pf] that a larger pool would not remove.

        The margins' deviations are added, not their variances: they learn from the same points,
        so their errors need not be independent.
        """
        parts = (float(cross_variance(t.field, t.sites, sample=sample)) for t in self.terms)
        if len(self.terms) == 1:
            return max(next(parts), -self.independent_variance)
        return sum(math.sqrt(max(part, 0.0)) for part in parts) ** 2

    @property
    def shift(self) -> list[float]:
        """For each margin, how far Pf would move if all its values were one deviation lower."""
        return [float(t.sites.weights @ normal_pdf(t.sites.score)) for t in self.terms]

    @cached_property
    def independent_variance(self) -> float:
        return sum(float(independent_variance(term.sites)) for term in self.terms)

    @cached_property
    def sampling_variance(self) -> float:
        """Of Σ wᵢ pᵢ over repeated pools. It errs on the safe side for stratified ones."""
        shares = self.weights * (self.probability if self.pf <= 0.5 else 1 - self.probability)
        return float(shares.var(correction=0)) * len(shares)

    @property
    def sampling_cov(self) -> float:
        """The coefficient of variation that is owed to the pool's size."""
        variance = self.sampling_variance + self.independent_variance
        return math.sqrt(variance) / self.pf if self.pf > 0 else math.inf
