"""A margin, or a system, that has to reach a target β; and how far it does, on a fixed sample.

β saturates far from the limit state, and gives a search nothing to follow. The margin's quantile at
the target does not, and is zero exactly where β is met (the performance measure).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrel.learning.cases import Knowledge
from torchrel.learning.fits import Fits
from torchrel.learning.question import Focus
from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools.mixture import thinned
from torchrel.questions.quantiles import Ranking, governing

# Half the span in β over which a quantile's slope is taken.
_SPAN = 0.4
# A margin whose slope is under this share of its spread does not depend on chance. It is given that
# slope, and so has to be positive by more than the surrogate's last digits.
_LEAST_SLOPE = 3e-4
# A sample is adapted to a quantile that is blurred by this much β, so that it has points on both
# sides; and a criterion picks among the points up to this much β inside it.
_BLUR, _INSIDE = 0.15, 0.7
_ONE = System.of([[0]])


@dataclass(frozen=True, eq=False)
class Requirement:
    """`fits` hold just its own margins. `column` is its place among all, or −1 for the system."""

    column: int
    name: str
    beta: float
    fits: Fits
    runs: Tensor

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        return self.fits.fitted_posteriors

    def at(self, other: Fits) -> Fits:
        """Its fits, for the inputs of `other`."""
        return replace(self.fits, domain=other.domain, embedding=other.embedding)

    @cached_property
    def scales(self) -> list[float]:
        """The spread of each posterior over the runs: the unit in which they are compared."""
        return [float(each.marginals(self.runs)[0].std()) or 1.0 for each in self._posteriors]

    def values(self, x: Tensor, optimism: float) -> Tensor:
        """At points in the space of the fits, if g is `optimism` deviations above its mean."""
        pairs = zip((each.marginals(x) for each in self._posteriors), self.scales, strict=True)
        return governing(self.fits.whole, [(m + optimism * s) / unit for (m, s), unit in pairs])


@dataclass(frozen=True, eq=False)
class Limit:
    """A requirement on a weighted sample `u` around its quantile at `beta`.

    The sample lies in standard normal space, where it suits nearby designs as well.
    """

    requirement: Requirement
    beta: float
    optimism: float
    u: Tensor
    weights: Tensor
    slope: float
    """Of the quantile against β, so that a slack counts in β."""
    reserve: float = 0.0
    """The slack that it has to keep."""

    @staticmethod
    def adapted(
        known: Knowledge,
        requirement: Requirement,
        at: Fits,
        beta: float,
        optimism: float,
        state: Any,
    ) -> tuple["Limit", Any]:
        """On a pool that follows the quantile from the pool's last `state`; and its new one."""
        slope = _LEAST_SLOPE

        def predict(u: Tensor, weights: Tensor) -> PoolPosterior:
            nonlocal slope
            values = requirement.values(at.locate(u), optimism).cpu()
            ranking = Ranking(values, weights := weights.cpu())
            slope = (ranking.quantile(beta - _SPAN) - ranking.quantile(beta + _SPAN)) / (2 * _SPAN)
            blur = torch.full_like(values, _BLUR * max(slope, _LEAST_SLOPE))
            points = ScoredPoints(u.cpu(), values - ranking.quantile(beta), blur, weights)
            return PoolPosterior(_ONE, (), [points])

        none = known.data.u.new_empty(0, at.domain.draws.dim)
        pool, state = known.parts.pool.draw(predict, at.domain.draws, state, known.step, none)
        reserve, slope = abs(beta) * max(1 - slope / _LEAST_SLOPE, 0.0), max(slope, _LEAST_SLOPE)
        return Limit(requirement, beta, optimism, pool.u, pool.weights, slope, reserve), state

    def values(self, x: Tensor) -> Tensor:
        return self.requirement.values(x, self.optimism)

    def measure(self, at: Fits, count: int) -> tuple[float, Tensor, Tensor]:
        """For the inputs of `at`: the slack, and `count` points at the quantile with their values.

        The slack is about β less the target and the reserve.
        """
        ranking = Ranking(self.values(at.locate(self.u)), self.weights)
        shares = ranking.shares(self.beta)
        slack = float(shares @ ranking.values) / self.slope - self.reserve
        places = thinned(shares, count)
        return slack, self.u[ranking.order[places]], ranking.values[places]

    def slack(self, at: Fits, optimism: float) -> float:
        return replace(self, optimism=optimism).measure(at, 1)[0]

    def focus(self, known: Knowledge, at: Fits) -> Focus:
        """For picks that tell the most about the quantile, however far that is from zero."""
        fits, scales = self.requirement.at(at), self.requirement.scales
        ranking = Ranking(self.values(at.locate(self.u)), self.weights)
        rows = ranking.order[: max(int((ranking.betas(self.beta) > self.beta - _INSIDE).sum()), 64)]
        pool = known.predict(fits, self.u[rows], self.weights[rows])
        means = [points.mean / unit for points, unit in zip(pool.margins, scales, strict=True)]
        level = Ranking(governing(pool.system, means), pool.weights).quantile(self.beta)
        pairs = zip(pool.margins, scales, strict=True)
        margins = [replace(points, mean=points.mean - level * unit) for points, unit in pairs]
        return Focus(fits, replace(pool, margins=margins))
