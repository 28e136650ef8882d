"""Likely values of an input that no run has tried: a band of its range, or one of its states.

Probes picture a missed mode far out. But g may also change within the bulk of an input that seems
idle, as when a number between 0 and 1 picks a load case.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchrel.inputs.joint.inputs import joint_of
from torchrel.moments.estimate import reliability_index
from torchrel.pools.strata import Strata
from torchrel.stopping.assessment import Assessment

# No band of an input that holds this share of Pf, and is this many deviations wide, stays untried.
_WIDEST_SHARE, _NARROWEST = 0.16, 0.3
_MOST_BAND_POINTS = 8
# A run lies near the limit state if moving it this share of the way in or out would cross it.
_NEAR = 0.3
# A state matters if failing throughout it would add this share to Pf; with no Pf yet, this much.
_STATE_SHARE, _LEAST_STATE = 0.02, 1e-12
# More states than this are counts, along which the surrogate interpolates.
_MOST_STATES = 30
# A run tries its state if it goes this share of the way to where a failure there would matter.
_FAR_ENOUGH, _FARTHEST = 0.7, 8.0


def near_limit_state(assessment: Assessment) -> Tensor:
    """A mask of the runs."""
    pool, u = assessment.pool, assessment.u
    inner, outer = (pool.probability_at(u * (1 + step)) > 0.5 for step in (-_NEAR, _NEAR))
    return inner != outer


def untried_bands(assessment: Assessment, candidates: Tensor, surplus: float) -> Tensor:
    """Those of the `candidates`, a sample of the limit state, that leave no wide band untried.

    A band that holds less of Pf than the goal's `surplus` could not change the answer.
    """
    u, chosen = assessment.u, []
    # While g is smooth, any run shows that its band is like the others.
    if not all(each.smooth for each in assessment.uncertainty):
        u = u[near_limit_state(assessment)]
    ordered, order = candidates.T.sort(1)
    count = len(candidates)
    widest = max(_WIDEST_SHARE, surplus) * count
    places = torch.arange(count, device=u.device).expand_as(order)
    # Between the candidates at these places, in each input's order, lies a run.
    cuts = torch.searchsorted(ordered.contiguous(), u.T.contiguous())
    for _ in range(_MOST_BAND_POINTS):
        edges = torch.cat([places[:, :1], cuts, places[:, -1:] + 1], 1).sort(1).values
        above = torch.searchsorted(edges, places.contiguous(), right=True)
        start, end = edges.gather(1, above - 1), edges.gather(1, above)
        width = ordered.gather(1, end - 1) - ordered.gather(1, start)
        wide = (end - start > widest) & (width > _NARROWEST)
        if not wide.any():
            break
        # A point is worth the points that it saves: best, it leaves parts that are just narrow.
        parts = torch.stack([end - start, places - start, end - places]) / widest
        needed = (parts.ceil() - 1).clamp(min=0)
        worth = wide * (needed[0] - needed[1] - needed[2] + 0.1 * parts[1:].amin(0) / parts[0])
        chosen.append(int(worth.gather(1, order.argsort(1)).sum(0).argmax()))
        cuts = torch.cat([cuts, order.argsort(1)[:, chosen[-1:]]], 1)
    return candidates[chosen]


def unvisited_states(assessment: Assessment, pf: float | None) -> Tensor:
    """A point for each state of a discrete input that could matter, and that no run has tried.

    It lies towards the likeliest failure, as far out as one in that state would have to be.
    """
    u, pool, domain = assessment.u, assessment.pool, assessment.domain
    discrete, least = joint_of(domain.inputs).discrete, _STATE_SHARE * pf if pf else _LEAST_STATE
    if not discrete:
        return u[:0]
    free = torch.ones_like(u[0])
    free[[states.column for states in discrete]] = 0
    density = -0.5 * domain.project(pool.u).square().sum(1)
    likeliest = domain.project(pool.u[(density + pool.log_plausibility).argmax()].unsqueeze(0))[0]
    direction = torch.nn.functional.normalize(likeliest * free, dim=0)
    points = [u[:0]]
    for columns, coordinates, chance in _states(assessment, least):
        distance = min(max(reliability_index(least / chance), 0.0), _FARTHEST)
        point = likeliest * (1 - free) + distance * direction
        point[columns] = coordinates
        point = domain.as_told(point.unsqueeze(0))
        same = torch.isclose(u[:, columns], point[:, columns]).all(1)
        reached = u @ direction >= _FAR_ENOUGH * (point @ direction) - 1e-6
        if not (same & (reached | assessment.failing)).any():
            points.append(point)
    return torch.cat(points).unique(dim=0)


def _states(assessment: Assessment, least: float) -> Iterator[tuple[list[int], Tensor, float]]:
    """Those more likely than `least`: the joint ones if they are few, or else each input's own."""
    domain = assessment.domain
    kinds = [
        Strata(
            [s.column],
            domain.draws.tensor(s.law.representatives).unsqueeze(1),
            domain.draws.tensor(s.law.probabilities),
        )
        for s in joint_of(domain.inputs).discrete
    ]
    if (joint := domain.draws.strata) and (joint.probabilities > least).sum() <= _MOST_STATES:
        kinds = [joint]
    for kind in kinds:
        if (likely := kind.probabilities > least).sum() <= _MOST_STATES:
            for coordinates, chance in zip(
                kind.coordinates[likely], kind.probabilities[likely], strict=True
            ):
                yield kind.columns, coordinates, float(chance)
