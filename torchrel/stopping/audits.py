"""Audits: runs that test the surrogate however sure it is, on its limit state and beside it.

A criterion picks points where the surrogate is uncertain. It therefore never finds a place where
the surrogate is confident and wrong.
"""

import torch
from torch import Tensor

from torchrel.moments.pool import PoolPosterior
from torchrel.pools import thinned
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.probes import ModeDirections
from torchrel.stopping.untried import untried_bands

# The number of audits, unless untried bands need more. Every study pays for them, so they are few.
_AUDITS = 2
# The limit state is sampled along this many rays, which is enough to measure a band's share of Pf.
# This many bisections locate it on each ray, to under a thousandth of the ray's length.
_RAYS, _BISECTIONS = 192, 11
# A run off the limit state says little about where that lies. So its distance from the limit state
# counts this many times as much as a distance along it.
_OFF_STATE = 10.0
# The likely failures of a mode lie about `_BEYOND_BETA` beyond its β. A point is clear of the known
# limit state if it would still be safe `_CLEAR` times as far out. Nearer ones are the criterion's.
_BEYOND_BETA, _CLEAR = 0.4, 1.25
# A point is not audited if its log probability of failure is under this, that of 30 standard
# deviations. Had another mode governed at any run, the surrogate would be less sure than that.
_SURELY_SAFE = -450.0
# If one side of the limit state gives only bounds, g may jump to them early: a solver can crash
# while its margin is still positive. A run on the predicted limit state would not show that. So the
# audits lie on the side with values, by this many standard deviations plus a step that changes Pf
# by this share of rtol. A bound there contradicts the surrogate.
_ASIDE_DEVIATIONS, _ASIDE_SHARE = 3.0, 0.5


def plan_audits(assessment: Assessment, surplus: float = 0.0) -> Tensor:
    """Choose points on the predicted limit state, where much of Pf is far from any run.

    Bands of an input that have no run come first. Each further audit is the point that most reduces
    the mean distance from the limit state to the nearest run.

    Args:
        assessment: The runs and the surrogate.
        surplus: See `Goal.surplus`.

    Returns:
        The points, n × d. There are none if the pool holds no limit state.
    """
    circles = assessment.domain.circles
    candidates = assessment.domain.project(_limit_state(assessment))
    evaluated, values = assessment.u, assessment.values
    if not len(candidates):
        return candidates
    between = circles.distances(candidates, candidates)
    gaps = circles.distances(candidates, evaluated)
    if values is not None:
        # A typical slope of g turns each run's value into its distance from the limit state.
        radius = circles.radial(candidates).norm(dim=1).mean().clamp(min=1)
        slope = values.abs().nanquantile(0.75) / radius
        gaps = gaps.hypot((_OFF_STATE * values / slope).nan_to_num(nan=1e3).clamp(-1e3, 1e3))
    in_bands = untried_bands(assessment, candidates, surplus)
    gaps = torch.cat([gaps, circles.distances(candidates, in_bands)], 1).amin(1)
    chosen = []
    for _ in range(_AUDITS - len(in_bands)):
        gains = (gaps - between).clamp(min=0).sum(1)
        if gains.max() < 1e-3 * _RAYS:  # Every part of the limit state has a run on it.
            break
        chosen.append(int(gains.argmax()))
        gaps = torch.minimum(gaps, between[chosen[-1]])
    return torch.cat([in_bands, candidates[chosen]])


def least_safe(assessment: Assessment) -> Tensor:
    """Choose the point, clear of the known limit state, whose safety is least certain.

    A curved mode beside the known one can slip between the probes. It may still govern at a run or
    two, which leaves the surrogate less sure on that side than elsewhere.

    Args:
        assessment: The runs and the surrogate.

    Returns:
        The point, 1 × d, about as far from the origin as the likely failures are. There is none if
        all such points lie near the limit state, have a run beside them, or are surely safe.
    """
    pool, domain = assessment.pool, assessment.domain
    modes = ModeDirections.of(domain)
    distance = max(assessment.quantiles.beta, 0.0) + _BEYOND_BETA
    points = domain.project(modes.at(distance))
    untried = domain.circles.distances(domain.as_told(points), assessment.u).amin(1) > _BEYOND_BETA
    points = points[untried & (pool.probability_at(modes.at(_CLEAR * distance)) < 0.5)]
    if not len(points):
        return points
    found = PoolPosterior.of(pool.system, pool.posteriors, points, torch.ones_like(points[:, 0]))
    log_chance, index = found.log_plausibility.max(0, keepdim=True)
    return points[index[log_chance > _SURELY_SAFE]]


def surest_failure(pool: PoolPosterior) -> Tensor:
    """The point nearest to the origin among those that are all but sure to fail, 1 × d.

    A study runs it if it has seen no failure, since it claims no Pf until it has seen one.
    """
    sure = pool.probability >= min(0.999, float(pool.probability.max()))
    return pool.u[pool.u.norm(dim=1).masked_fill(~sure, torch.inf).argmin()].unsqueeze(0)


def _limit_state(assessment: Assessment) -> Tensor:
    """A sample of the predicted limit state, n × d, in proportion to the Pf behind it.

    Its points lie on rays from the likeliest safe point to a resample of the pool's failures. Where
    only one side gives values, they lie just on that side.
    """
    pool, circles = assessment.pool, assessment.domain.circles
    side = assessment.valued_side

    def may_fail(points: Tensor) -> Tensor:
        if not side:
            return pool.probability_at(points) > 0.5
        scores = (mean / std for mean, std in (each.marginals(points) for each in pool.posteriors))
        shifted = (_ASIDE_DEVIATIONS * side - score for score in scores)
        return pool.system.probability(list(map(torch.special.ndtr, shifted))) > 0.5

    u, failed = pool.u, pool.probability > 0.5
    if failed.all() or not failed.any():
        return u[:0]
    inside = u[thinned(pool.weights * failed, _RAYS)]
    outside = torch.zeros_like(u[:1])
    if pool.probability_at(outside) > 0.5:
        outside = u[u.norm(dim=1).masked_fill(failed, torch.inf).argmin()]
    if circles.round:  # A ray keeps its heading, if that is safe with the others at their medians.
        facing = circles.with_radial(inside, torch.zeros_like(inside))
        outside = torch.where(pool.probability_at(facing).unsqueeze(1) > 0.5, outside, facing)
    start = outside
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        fails = may_fail(middle).unsqueeze(1)
        inside, outside = torch.where(fails, middle, inside), torch.where(fails, outside, middle)
    if not side:
        return inside
    # Shortening the rays by a share s lowers β by s β, which raises ln Pf by about s (β² + 1).
    share = _ASIDE_SHARE * assessment.goal.rtol / (assessment.quantiles.beta**2 + 1)
    return inside + side * share * (start - inside)
