"""The median and the 95 % interval of Pf's posterior, by a model with one common error.

While little is known, that posterior is very skewed: its mean belongs to large regions with a small
chance of failing, and can be a thousand times its median. So its quantiles are computed directly.

The surrogate's error at point i is taken as σᵢ (s z + r εᵢ), where z is one standard normal number
for all points and the εᵢ are independent. The εᵢ average out over the pool, which leaves

    Pf(z) = Σ wᵢ Φ((s z σᵢ − μᵢ) / (r σᵢ)).

That rises with z, so the quantiles of Pf are its values at the quantiles of z (Vasicek's model).
With ρ² the mean posterior correlation along the limit state, r² = 1 − ρ², and s² = ρ² + bias².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.estimate import Z_95, Estimate, failure_probability, reliability_index
from torchrel.moments.indicator import normal_pdf
from torchrel.moments.points import ScoredPoints, correlation_tiles
from torchrel.moments.pool import PoolPosterior

# The correlation is held below 1, so that Pf(z) stays smooth on a finite pool.
_MOST_CORRELATION = 0.94
# Independent errors make a rare event likelier, but a poor fit often overstates them. So the end of
# the interval at which the event is rarest takes only this share of them.
_LEAST_SCATTER = 0.6
# Beyond these reliability indices, Pf would round to 1 or underflow.
_LEAST_BETA, _LARGEST_BETA = -8.0, 37.0


@dataclass(frozen=True)
class BetaInterval:
    """A reliability index, and how far its 95 % interval reaches on the two sides.

    Errors are combined in β, because they are more nearly normal there than in Pf or its logarithm.
    """

    beta: float
    toward_failure: float
    toward_safety: float

    @staticmethod
    def of(estimate: Estimate) -> "BetaInterval":
        """The same estimate in terms of β. All three numbers are finite."""
        most, beta, least = (
            min(max(reliability_index(pf), _LEAST_BETA), _LARGEST_BETA)
            for pf in (estimate.interval[0], estimate.pf, estimate.interval[1])
        )
        return BetaInterval(beta, max(beta - least, 0.0), max(most - beta, 0.0))

    @property
    def estimate(self) -> Estimate:
        """The inverse of `of`."""
        ends = self.beta + self.toward_safety, self.beta - self.toward_failure
        low, high = map(failure_probability, ends)
        return Estimate(failure_probability(self.beta), (low, high))

    def times(self, factor: float) -> "BetaInterval":
        """The interval that is `factor` times as wide."""
        return BetaInterval(self.beta, factor * self.toward_failure, factor * self.toward_safety)

    def at_least(self, toward_failure: float, toward_safety: float) -> "BetaInterval":
        """The interval, extended where it does not reach that far."""
        sides = max(self.toward_failure, toward_failure), max(self.toward_safety, toward_safety)
        return BetaInterval(self.beta, *sides)

    def with_error(self, cov: float) -> "BetaInterval":
        """With an independent error added, which is `cov` times the smaller of Pf and 1 − Pf."""
        size = abs(self.beta)
        mills_ratio = failure_probability(size) * math.sqrt(2 * math.pi) * math.exp(size**2 / 2)
        more = Z_95 * mills_ratio * math.sqrt(math.log1p(cov**2))
        sides = math.hypot(self.toward_failure, more), math.hypot(self.toward_safety, more)
        return BetaInterval(self.beta, *sides)


@torch.inference_mode()
def mean_correlation(posterior: Posterior, points: ScoredPoints, sample: int) -> float:
    """The mean posterior correlation of two points, each weighted by its effect on Pf.

    To first order, Var[Pf] is this times what it would be if all errors were fully correlated.

    Args:
        posterior: The posterior that `points` were scored under.
        points: The pool.
        sample: The size of the subsample of uncertain points that the mean is estimated from.

    Returns:
        The mean over all pairs of different points, or 1 if a single point has all the effect.
    """
    kept = points.take(*points.subsample(sample))
    effects = kept.weights * normal_pdf(kept.score)
    effects = effects / effects.max().clamp(min=1e-300)
    total = effects.new_zeros(())
    for down, across, rho in correlation_tiles(posterior, kept, kept, effects.dtype):
        rho.diagonal(down.start - across.start).zero_()
        total += effects[down] @ rho @ effects[across]
    pairs = float(effects.sum() ** 2 - effects @ effects)
    return float(total) / pairs if pairs > 1e-6 else 1.0


def pf_quantiles(pool: PoolPosterior, biases: Sequence[float], sample: int) -> Estimate:
    """The median of Pf on a pool, and its 2.5 % and 97.5 % quantiles.

    The margins of a system share their z, because they all learn from the same runs. Widening by
    past errors says that the surrogate may be far off, and not that failure is likelier. So it
    moves the ends of the interval, and leaves the median as it is.

    Args:
        pool: The predictions on the pool.
        biases: For each margin, the size of an error that all points share and that the posterior
            leaves out, in widened deviations.
        sample: As in `mean_correlation`.

    Returns:
        The estimate. It leaves out the pool's sampling error.
    """
    correlations = [
        min(max(mean_correlation(posterior, points, sample), 0.0), _MOST_CORRELATION)
        for posterior, points in zip(pool.posteriors, pool.variance_terms, strict=True)
    ]

    def moved(z: float, k: int, points: ScoredPoints) -> tuple[Tensor, Tensor]:
        rarer = z * (0.5 - pool.pf) < 0
        common = z * math.sqrt(correlations[k] + biases[k] ** 2) * points.std
        scatter = points.std if z and not rarer else points.plain_std
        share = math.sqrt(1 - correlations[k]) * (_LEAST_SCATTER if rarer else 1.0)
        return points.mean - common, share * scatter

    # A conditional probability need not rise with z.
    median, *ends = (pool.pf_if(partial(moved, z)) for z in (0.0, -Z_95, Z_95))
    return Estimate(median, (min(*ends, median), max(*ends, median)))
