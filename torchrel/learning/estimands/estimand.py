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


class ErrorSource(NamedTuple):
    """One source of error in Pf.

    Attributes:
        error: The standard deviation that it gives Pf.
        fits: The surrogates that cause it.
        pool: A pool in their domain, on which a criterion finds the runs that reduce it.
    """

    error: float
    fits: "Fits"
    pool: PoolPosterior


@dataclass(frozen=True)
class Observed:
    """An output of g on which there is evidence, with its surrogate.

    Attributes:
        seen: The evidence: a range or a measurement.
        runs: Its values in all runs.
        fits: The single surrogate, of those values minus `seen.centre`.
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

    def error_source(self, pool: ConditionalPool, k: int, x: Tensor) -> ErrorSource:
        """Return this surrogate, which is factor `k` of the `pool`, as a source of error.

        The criteria are made to learn the sign of a mean. So the mean is set to zero: a criterion
        then values a run by the variance that it removes at each point. Each point is weighted by
        its effect on Pf. `x` are the pool's points in the space of the fits.
        """
        factor, error = pool.factors[k], pool.errors[k]
        effects = factor.effects(pool.shares).abs()
        weights = effects * (math.sqrt(2 * math.pi) * error / effects.sum())
        points = replace(factor.points, x=x, weights=weights, mean=0 * weights)
        own = PoolPosterior(self.fits.system, self.fits.fitted_posteriors, [points])
        return ErrorSource(error, self.fits, own)


@dataclass(frozen=True)
class Estimand:
    """Pf given the `evidence`, if there is any."""

    evidence: tuple[Observed, ...] = ()

    def weigh(self, fits: "Fits", pool: PoolPosterior) -> PoolPosterior:
        """Turn the predictions of `fits` on a `pool` into the pool of this estimand."""
        if not self.evidence:
            return pool
        return ConditionalPool.weighed(pool, [each.factor(fits, pool) for each in self.evidence])

    def error_sources(self, fits: "Fits", pool: PoolPosterior) -> Iterator[ErrorSource]:
        """Yield the errors that the weights add to the Pf of a `pool` that `weigh` has returned."""
        for k, observed in enumerate(self.evidence):
            if isinstance(pool, ConditionalPool) and pool.errors[k] > VANISHING:
                yield observed.error_source(pool, k, fits.locate(pool.u))
