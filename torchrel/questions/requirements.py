"""A margin or a system that has to reach a target β, and by how much it does on a fixed sample.

An estimate of β saturates far from the limit state, and so gives an optimiser no gradient. The
margin's quantile at the target probability does not, and is zero exactly where the target is met.
This is the performance measure approach.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrel.learning.cases import Knowledge
from torchrel.learning.estimands.estimand import Estimand
from torchrel.learning.fits import Fits
from torchrel.learning.step import Focus
from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System, governing
from torchrel.pools import thinned
from torchrel.questions.quantiles import Ranking

# A quantile's slope against β is a central difference with this step.
_SPAN = 0.4
# A margin whose slope is less than this fraction of its spread over the runs is in effect
# deterministic. It is given this slope, so that it has to be positive by more than the surrogate's
# rounding errors.
_LEAST_SLOPE = 3e-4
# In units of β. A sample is adapted to a quantile that is blurred by `_BLUR`, so that it has points
# on both sides. The criterion chooses among the points up to `_INSIDE` on its safe side.
_BLUR, _INSIDE = 0.15, 0.7
_ONE = System.of([[0]])


@dataclass(frozen=True, eq=False)
class Requirement:
    """A margin, or the system, with its target.

    Attributes:
        column: The margin's column in `y`, or −1 for the system.
        name: Its name.
        beta: Its target.
        fits: The surrogates of this margin or system alone.
        runs: The points that were run, in the space of the fits.
    """

    column: int
    name: str
    beta: float
    fits: Fits
    runs: Tensor

    @cached_property
    def _posteriors(self) -> list[Posterior]:
        return self.fits.fitted_posteriors

    def at(self, other: Fits) -> Fits:
        """Return its fits, for the inputs that `other` is for."""
        return replace(self.fits, domain=other.domain, embedding=other.embedding)

    @cached_property
    def scales(self) -> list[float]:
        """Each posterior mean's standard deviation over the runs, which makes them comparable."""
        runs = self.fits.domain.padded(self.runs)
        return [float(each.marginals(runs)[0].std()) or 1.0 for each in self._posteriors]

    def values(self, x: Tensor, optimism: float) -> Tensor:
        """Return the scaled margin at points `x` of the space of the fits.

        It is the posterior mean plus `optimism` times the standard deviation.
        """
        pairs = zip((each.marginals(x) for each in self._posteriors), self.scales, strict=True)
        return governing(self.fits.whole, [(m + optimism * s) / unit for (m, s), unit in pairs])


@dataclass(frozen=True, eq=False)
class Limit:
    """A requirement as a constraint for the optimiser, on a fixed importance sample.

    Attributes:
        requirement: The requirement.
        beta: The β at which the margin's quantile is taken. It is the target less any shortfall.
        optimism: How many standard deviations are added to the surrogate's mean.
        pool: The sample around that quantile, of which only the points and weights are used. It
            lies in standard normal space, and so serves nearby designs as well.
        slope: The quantile's slope against β, which converts it to units of β.
        reserve: The slack that the design has to keep.
    """

    requirement: Requirement
    beta: float
    optimism: float
    pool: PoolPosterior
    slope: float
    reserve: float = 0.0

    @staticmethod
    def adapted(
        known: Knowledge, need: Requirement, at: Fits, beta: float, optimism: float, state: Any
    ) -> tuple["Limit", Any]:
        """Draw a sample around a requirement's quantile.

        Args:
            known: The step's runs and surrogates.
            need: The requirement.
            at: The fits for the inputs at the design.
            beta, optimism: As the attributes.
            state: The pool's state from the last such sample.

        Returns:
            The limit, and the pool's new state.
        """
        slope = _LEAST_SLOPE

        def predict(u: Tensor, weights: Tensor) -> PoolPosterior:
            nonlocal slope
            values = need.values(at.embedded(u), optimism).cpu()
            points = ScoredPoints(u.cpu(), weights.cpu(), values, values, values)
            pool = at.estimand.weigh(at, PoolPosterior(_ONE, (), [points]))
            ranking = Ranking(values, pool.weights)
            slope = (ranking.quantile(beta - _SPAN) - ranking.quantile(beta + _SPAN)) / (2 * _SPAN)
            blur = torch.full_like(values, _BLUR * max(slope, _LEAST_SLOPE))
            points = ScoredPoints(pool.u, pool.weights, values - ranking.quantile(beta), blur, blur)
            return replace(pool, margins=[points])

        none = known.data.u.new_empty(0, at.domain.draws.dim)
        pool, state = known.parts.pool.draw(predict, at.domain.draws, state, known.step, none)
        reserve, slope = abs(beta) * max(1 - slope / _LEAST_SLOPE, 0.0), max(slope, _LEAST_SLOPE)
        return Limit(need, beta, optimism, pool, slope, reserve), state

    def values(self, x: Tensor) -> Tensor:
        """Return the requirement's margin at points `x` of the space of the fits."""
        return self.requirement.values(x, self.optimism)

    def measure(self, at: Fits, count: int) -> tuple[float, Tensor, Tensor]:
        """Evaluate the limit at one design.

        Args:
            at: The fits for the inputs at the design.
            count: How many points to return.

        Returns:
            The slack, which is about β less the target and the reserve; `count` points at the
            quantile; and the margins there.
        """
        ranking = self._ranking(at)
        shares = ranking.shares(self.beta)
        slack = float(shares @ ranking.values) / self.slope - self.reserve
        places = thinned(shares, count)
        return slack, self.pool.u[ranking.order[places]], ranking.values[places]

    def slack(self, at: Fits, optimism: float) -> float:
        """Return the slack at the design of the fits `at`, with another `optimism`."""
        return replace(self, optimism=optimism).measure(at, 1)[0]

    def focus(self, known: Knowledge, at: Fits) -> Focus:
        """Return a pool on which the criterion learns this quantile at the design of `at`.

        Criteria look for the level 0, so the means are shifted until the quantile lies there.
        """
        # The sample's weights have any evidence in them already.
        fits = replace(self.requirement.at(at), estimand=Estimand())
        scales = self.requirement.scales
        ranking = self._ranking(at)
        rows = ranking.order[: max(int((ranking.betas(self.beta) > self.beta - _INSIDE).sum()), 64)]
        pool = known.predict(fits, self.pool.u[rows], self.pool.weights[rows])
        means = [points.mean / unit for points, unit in zip(pool.margins, scales, strict=True)]
        level = Ranking(governing(pool.system, means), pool.weights).quantile(self.beta)
        pairs = zip(pool.margins, scales, strict=True)
        margins = [replace(points, mean=points.mean - level * unit) for points, unit in pairs]
        return Focus(fits, replace(pool, margins=margins))

    def _ranking(self, at: Fits) -> Ranking:
        return Ranking(self.values(at.embedded(self.pool.u)), self.pool.weights)
