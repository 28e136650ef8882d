"""A pool for the probability of failing in one year, given survival until then.

Each point is a structure with its loads of that year. It also has a history, in which the renewed
inputs were drawn anew for each earlier year, and of which only the worst year is kept. With p the
chance of failing now and q that of having failed in that year, the rate is

    Σ wᵢ ℓᵢ (pᵢ − qᵢ)₊ / Σ wᵢ ℓᵢ (1 − qᵢ).

The difference takes the surrogate's errors in the two years as fully correlated. They nearly are
where it matters: if little is renewed, a year's new failures are a thin shell on those of the year
before. What is left of the errors' difference is added to the interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrel.moments.conditional import ConditionalPool, planes
from torchrel.moments.estimate import Z_95, Estimate
from torchrel.moments.indicator import normal_cdf, normal_pdf
from torchrel.moments.points import ScoredPoints, correlation_with, thinned
from torchrel.moments.pool import Moved, PoolPosterior

# In the densities that a sampler aims at, a structure that has failed before keeps at least this
# weight. The sampler would otherwise look for survivors where there are none.
_LEAST_KEPT = 3e-3
# Two years whose margins lie within about this many standard deviations of each other are given the
# same error. Unequal errors would outweigh so small a difference, and count as new failures.
_ALIKE = 3.0
# The difference of the errors is estimated from this many histories, which keeps their correlation
# matrix cheap.
_PAIRS = 128


@dataclass(frozen=True, kw_only=True)
class AnnualPool(ConditionalPool):
    """A pool whose weights are those of the structures that have survived the earlier years.

    Attributes:
        located: The points in the space of the fits.
        earlier: The posteriors in that space, at the worst earlier year of each point.
        blurs: For each margin and point, the standard deviation of a small error that is added to g
            in all years alike. It spreads a thin shell of new failures over many points of the
            pool, and hardly changes the shell's probability.
        unexamined: The log chance of survival of a point whose history was not drawn, or else 0.
        renews: Whether anything is drawn anew each year, so that survival is partly chance.
    """

    located: Tensor
    earlier: PoolPosterior
    blurs: Tensor
    unexamined: Tensor
    renews: bool

    def _joined_fields(self, other: "AnnualPool") -> dict[str, Any]:
        return {
            "located": torch.cat([self.located, other.located]),
            "earlier": self.earlier.joined(other.earlier),
            "blurs": torch.cat([self.blurs, other.blurs], 1),
            "unexamined": torch.cat([self.unexamined, other.unexamined]),
            "renews": self.renews,
        }

    @cached_property
    def _before(self) -> list[ScoredPoints]:
        """The margins in the worst earlier year, with this year's σ where the means are alike."""
        found = []
        for now, then, blur in zip(self.margins, self.earlier.margins, self.blurs, strict=True):
            gap = (then.mean - now.mean) / (_ALIKE * now.std.minimum(then.std).hypot(blur))
            share = (-gap.square()).exp()
            std, plain = then.std.lerp(now.std, share), then.plain_std.lerp(now.plain_std, share)
            found.append(replace(then, std=std, plain_std=plain))
        return found

    def _scores(self, margins: Sequence[ScoredPoints], moved: Moved | None = None) -> list[Tensor]:
        """Each margin's blurred −μ/σ, by default without the widening by past errors."""
        pairs = (moved(k, p) if moved else (p.mean, p.plain_std) for k, p in enumerate(margins))
        return [-mean / std.hypot(b) for (mean, std), b in zip(pairs, self.blurs, strict=True)]

    def _chances_if(self, moved: Moved | None = None) -> tuple[Tensor, Tensor]:
        """p and q at each point."""
        now, before = (
            self.system.probability(list(map(normal_cdf, self._scores(margins, moved))))
            for margins in (self.margins, self._before)
        )
        return now, before

    @cached_property
    def _chances(self) -> tuple[Tensor, Tensor]:
        return self._chances_if()

    @cached_property
    def _exposed(self) -> Tensor:
        """The weights wᵢ ℓᵢ, times the chance of survival at the points without a history."""
        return self.updated * self.unexamined.exp()

    @cached_property
    def survival(self) -> float:
        """The probability of having survived the earlier years."""
        return max(float(self._exposed @ (1 - self._chances[1])), 1e-300)

    @property
    def log_condition(self) -> Tensor:
        survived = (1 - self._chances[1]).clamp(min=1e-300).log()
        return self.log_likelihood + self.unexamined + survived

    @property
    def targets(self) -> tuple[Tensor, Tensor]:
        # If survival is partly chance, the numerator also needs points where few survive. So those
        # whose history has failed get about half of the numerator's sampling density.
        now, before = self._chances
        new = float(self._exposed @ (now * (1 - before)) / (self._exposed @ now).clamp(min=1e-300))
        numerator, denominator = (
            self.log_likelihood + (1 - before + kept + _LEAST_KEPT).log()
            for kept in (new * self.renews, 0.0)
        )
        logs = list(map(torch.special.log_ndtr, self._scores(self.margins)))
        return numerator + self.system.log_likeliest(logs), denominator

    def normals(self, u: Tensor) -> Tensor:
        # New failures form a thin shell on the limit state, so the nearest margin adds a direction.
        means, gradients = planes(self.posteriors, u)
        nearest = (means.abs() / gradients.norm(dim=2)).nan_to_num(math.inf).argmin(1)
        own = gradients.take_along_dim(nearest.view(-1, 1, 1), 1)
        return torch.cat([super().normals(u), own], 1)

    def _rate(self, now: Tensor, before: Tensor) -> float:
        survivors = max(float(self._exposed @ (1 - before)), 1e-300)
        return min(float(self._exposed @ (now - before).clamp(min=0)) / survivors, 1.0)

    @cached_property
    def pf(self) -> float:
        return self._rate(*self._chances)

    def pf_if(self, moved: Moved) -> float:
        return self._rate(*self._chances_if(moved))

    @cached_property
    def shares(self) -> Tensor:
        now, before = self._chances
        new = (now - before).clamp(min=0) - self.pf * (1 - before)
        return self._exposed * new / self.survival

    @cached_property
    def independent_variance(self) -> float:
        # Only the new failures count, of all the points that may fail now.
        share = self.pf / max(float(self.weights @ self.probability), self.pf, 1e-300)
        return super().independent_variance * share**2

    @cached_property
    def earlier_effects(self) -> list[Tensor]:
        """For each margin: how much an error of one deviation in each earlier year moves Pf."""
        now, before = (torch.special.ndtri(p.clamp(1e-16, 1 - 1e-16)) for p in self._chances)
        scores, effects = self._scores(self._before), []
        chances = list(map(normal_cdf, scores))
        for k, (points, score) in enumerate(zip(self._before, scores, strict=True)):
            size = points.std / points.plain_std.hypot(self.blurs[k])
            # An earlier failure takes from the numerator only if the point fails now.
            gain = (normal_cdf((now - before) / size) - self.pf).abs()
            density = self.system.influence(chances, k) * normal_pdf(score) * size
            effects.append(self._exposed * gain * density / self.survival)
        return effects

    @cached_property
    @torch.inference_mode()
    def earlier_error(self) -> float:
        """The standard deviation of Pf from errors that differ between the two years."""
        total = 0.0
        for k, effects in enumerate(self.earlier_effects):
            if not (unit := float(effects.sum())) > 0:
                continue
            rows = thinned(effects, _PAIRS)
            now = replace(self.margins[k], x=self.located)[rows]
            then = self.earlier.margins[k][rows]
            both, own = then.joined(now), then.std / self._before[k].std[rows]
            signed = torch.cat([own, -torch.ones_like(own)]) / _PAIRS
            correlations = correlation_with(self.earlier.posteriors[k], both)(both)
            total += unit * math.sqrt(abs(float(signed @ correlations @ signed)))
        return total

    def with_condition(self, estimate: Estimate, factor: float) -> Estimate:
        # A difference can be zero within its error, so this is added to Pf, not to its logarithm.
        low, high = super().with_condition(estimate, factor).interval
        reach = Z_95 * factor * self.earlier_error
        return Estimate(estimate.pf, (max(low - reach, 0.0), min(high + reach, 1.0)))
