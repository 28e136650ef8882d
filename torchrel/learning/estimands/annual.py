"""The estimand of a lifetime: the probability of failing in one year, given survival until then.

`moments/annual.py` has the formula. This module draws each point's history: the renewed inputs of
the earlier years.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrel._base import HOST
from torchrel.learning.estimands.estimand import ErrorSource, Estimand
from torchrel.learning.fits import Fits
from torchrel.models.calibrated.calibration import split_widening
from torchrel.moments.annual import AnnualPool
from torchrel.moments.conditional import ConditionalPool
from torchrel.moments.estimate import VANISHING
from torchrel.moments.indicator import normal_cdf
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import governing
from torchrel.pools import Domain

# A point gets a history if it is within this many standard deviations of failing now. A history
# ends once it has failed by as many, since the surrogate's error can then no longer change that.
_IN_DOUBT = 5.0
# The other points count only towards the probability of survival, which needs less accuracy. The
# share `_SAMPLED` of them gets a history, and stands for the rest unless over `_FEW_FAILED` fail.
_SAMPLED, _FEW_FAILED = 1 / 12, 0.02
# A blur (see `AnnualPool.blurs`) is halved until it changes Pf by under `_VISIBLE`, which a small
# pool can still measure. It is then divided by `_REDUCTION`. The change goes with its square, so
# that leaves at most 0.3 %.
_VISIBLE, _REDUCTION, _MOST_HALVINGS = 0.05, 4.0, 40


@dataclass(frozen=True, kw_only=True)
class AnnualRate(Estimand):
    """The rate in a year after the first, given the evidence if there is any.

    Attributes:
        space: The domain of the fits, in which the year is one more input.
        column: That input's column.
        earlier: Its coordinate in each earlier year.
        renewed: The columns that are drawn anew each year. So is any scatter of g that counts.
    """

    space: Domain
    column: int
    earlier: tuple[float, ...]
    renewed: tuple[int, ...]

    def weigh(self, fits: Fits, pool: PoolPosterior) -> PoolPosterior:
        given = ConditionalPool.weighed(pool, [each.factor(fits, pool) for each in self.evidence])
        blurs = [_blur(given, k) for k in range(len(pool.margins))]
        pairs = zip(pool.margins, blurs, strict=True)
        edges = [p.mean - _IN_DOUBT * p.std.hypot(p.std.new_tensor(blur)) for p, blur in pairs]
        is_safe, located = governing(pool.system, edges) > 0, fits.embedded(pool.u)
        # The random numbers are seeded by the pool's first point, so that each pool gets its own.
        key = round(1e6 * float(pool.u[0].abs().sum()))
        generator = self.space.draws.generator("years", len(self.earlier), key)
        is_skipped = is_safe & torch.from_numpy(generator.random(len(located)) > _SAMPLED)
        worst, has_failed = located.clone(), torch.zeros_like(is_safe)

        def draw_histories(rows: Tensor) -> None:
            found = self._worst_years(fits, located[rows].to(pool.device), blurs, generator)
            worst[rows], has_failed[rows] = (each.to(HOST) for each in found)

        draw_histories(~is_skipped)
        sampled = given.weights * (is_safe & ~is_skipped)
        if (failed := float(sampled[has_failed].sum() / sampled.sum())) <= _FEW_FAILED:
            unexamined = is_skipped.to(located) * math.log1p(-failed)
        else:
            draw_histories(is_skipped)
            unexamined = torch.zeros_like(sampled)
        x, weights = worst.to(pool.device), pool.weights.to(pool.device)
        return AnnualPool.weighed(
            pool,
            given.factors,
            located=located,
            earlier=PoolPosterior.of(pool.system, fits.fitted_posteriors, x, weights),
            blurs=located.new_tensor(blurs).unsqueeze(1).expand(-1, len(located)),
            unexamined=unexamined,
            renews=bool(self.renewed or fits.domain.scatter_dim),
        )

    def _worst_years(
        self, fits: Fits, x: Tensor, blurs: list[float], generator: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw a history for each of the points `x`, which are in the space of the fits.

        Returns:
            The point of the year in which each came nearest to failure, and whether it failed.
        """
        posteriors = [split_widening(each)[0] for each in fits.fitted_posteriors]
        dim, system = self.space.inputs.dim, fits.whole
        renewed = [*self.renewed, *range(dim, x.shape[1])]
        worst, least = x.clone(), torch.full_like(x[:, 0], math.inf)
        rows = torch.arange(len(x), device=x.device)
        # The latest year comes first. With ageing it ends the most histories.
        for coordinate in reversed(self.earlier):
            if not len(rows):
                break
            then = x[rows]
            then[:, renewed] = x.new_tensor(generator.standard_normal((len(rows), len(renewed))))
            then[:, self.column] = coordinate
            if not fits.domain.is_unrestricted:
                then[:, :dim] = self.space.project(then[:, :dim])
            pairs = zip((each.marginals(then) for each in posteriors), blurs, strict=True)
            scaled = [(mean / blur, std / blur) for (mean, std), blur in pairs]
            margin = governing(system, [mean for mean, _ in scaled])
            is_worse = margin < least[rows]
            worst[rows[is_worse]], least[rows[is_worse]] = then[is_worse], margin[is_worse]
            rows = rows[governing(system, [m + _IN_DOUBT * (1 + s) for m, s in scaled]) > 0]
        return worst, least <= 0

    def error_sources(self, fits: Fits, pool: PoolPosterior) -> Iterator[ErrorSource]:
        yield from super().error_sources(fits, pool)
        if isinstance(pool, AnnualPool) and pool.earlier_error > VANISHING:
            pairs = zip(pool.earlier.margins, pool.earlier_effects, strict=True)
            # As for evidence, a mean of zero makes the criterion follow the weights alone.
            margins = [replace(points, weights=own, mean=0 * own) for points, own in pairs]
            domain = self.space.with_scatter(fits.domain.scatter_dim)
            whole = replace(fits, domain=domain, embedding=None)
            yield ErrorSource(pool.earlier_error, whole, replace(pool.earlier, margins=margins))


def _blur(pool: PoolPosterior, margin: int) -> float:
    """The standard deviation of an error that, added to a `margin`, hardly changes Pf."""
    points, weights = pool.margins[margin], pool.influence_weights(margin)
    failures = pool.weights * pool.probability
    blur = float(failures @ points.mean.abs()) / max(float(failures.sum()), 1e-300)
    for _ in range(_MOST_HALVINGS):
        blurred = normal_cdf(-points.mean / points.std.hypot(points.std.new_tensor(blur)))
        change = float(weights @ (blurred - points.probability))
        if abs(change) * len(pool.margins) <= _VISIBLE * float(failures.sum()):
            break
        blur /= 2
    return max(blur / _REDUCTION, 1e-100)
