"""The estimand: what the weighted sum over a pool estimates.

Without evidence, that is Pf = Σ wᵢ pᵢ, and the pool is left as it is. Otherwise the estimand
changes the pool's weights, so that the moments, the stopping rule and the criterion see the
conditional probability.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchrel._base import HOST, to_device
from torchrel.explain.evidence import Sighting
from torchrel.learning.estimands.given import Ends, Seen
from torchrel.models.adapters.posteriors import Projected
from torchrel.moments.conditional import ConditionalPool, EvidenceFactor
from torchrel.moments.estimate import VANISHING
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior
from torchrel.records.data import Evaluations

if TYPE_CHECKING:
    from torchrel.learning.fits import Fits


class Doubt(NamedTuple):
    """An `error` of Pf from the weights, and the `pool` in the domain of `fits` to learn it on."""

    error: float
    fits: "Fits"
    pool: PoolPosterior


@dataclass(frozen=True)
class Observed:
    """An output of g that was seen, with its surrogate.

    Attributes:
        seen: What was seen of it.
        runs: Its values in all runs.
        fits: The one surrogate of those less `seen.centre`, in the space of the fits.
    """

    seen: Seen
    runs: Evaluations
    fits: "Fits"

    @property
    def centred(self) -> Tensor:
        """Its values as they were fitted, n × m."""
        return self.runs.y - self.seen.centre

    @property
    def plateaus(self) -> Ends:
        """Its floor and its ceiling, or −∞ and ∞."""
        if (found := self.fits.plateaus) is None:
            return -math.inf, math.inf
        return float(found.floor.min()), float(found.ceiling.max())

    def factor(self, fits: "Fits", pool: PoolPosterior) -> EvidenceFactor:
        """Return its likelihood on a `pool` in the domain of `fits`."""
        (margin,) = self.fits.margins
        posterior = Projected(margin.posterior, fits.locate)
        points = ScoredPoints.of(posterior, pool.u.to(pool.device))
        terms = self.seen.likelihood(
            points.mean, points.plain_std, margin.fitted.warp, self.plateaus
        )
        return EvidenceFactor(posterior, *to_device((points, terms), HOST), margin.uncertainty.bias)

    def sighting(self, factor: EvidenceFactor) -> Sighting:
        """Return what an explanation needs of it, from its `factor` on a pool."""
        name, warp = self.fits.subsystems[0].name, self.fits.margins[0].fitted.warp
        ends = self.seen.ends(self.plateaus)
        return Sighting(name, factor.posterior, warp, ends, self.seen.width)

    def doubt(self, x: Tensor, factor: EvidenceFactor, effects: Tensor, error: float) -> Doubt:
        """Return a pool on which a criterion reduces the `error` that this surrogate causes.

        A criterion learns the sign of a mean. With a mean of zero, it values a run by what that
        tells about each point, and the weights say how much each of the points `x` matters.
        """
        weights = effects.abs() * (math.sqrt(2 * math.pi) * error / effects.abs().sum())
        points = replace(factor.points, x=x, weights=weights, mean=0 * weights)
        pool = PoolPosterior(self.fits.system, self.fits.fitted_posteriors, [points])
        return Doubt(error, self.fits, pool)


@dataclass(frozen=True)
class Estimand:
    """Pf given the `evidence`, if there is any."""

    evidence: tuple[Observed, ...] = ()

    def weigh(self, fits: "Fits", pool: PoolPosterior) -> PoolPosterior:
        """Turn the predictions of `fits` on a `pool` into the pool of this estimand."""
        if not self.evidence:
            return pool
        return ConditionalPool.weighed(pool, [each.factor(fits, pool) for each in self.evidence])

    def doubts(self, fits: "Fits", pool: PoolPosterior) -> Iterator[Doubt]:
        """Yield the errors that the weights add to the Pf of a `pool` that `weigh` has returned."""
        if not isinstance(pool, ConditionalPool):
            return
        for observed, factor, error in zip(self.evidence, pool.factors, pool.errors, strict=True):
            if error > VANISHING:
                effects = factor.effects(pool.shares)
                yield observed.doubt(fits.locate(pool.u), factor, effects, error)
