"""Follows up runs that the surrogate does not explain: a lone failure, or a run without a value."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.inputs import shortest
from torchrel.pools import clusters, thinned
from torchrel.stopping.assessment import Assessment

# A known mode explains a failed run if that lies at least this share of the way to the mode's
# centre, measured in the centre's direction. The limit state lies a little short of the centre.
_EXPLAINED = 0.75
# The known modes are up to `_MODES` clusters of `_FAILURES` of the pool's failures. To count, a
# cluster needs `_LEAST_IN_MODE` of those points and two for each input, or its centre is noise.
_MODES, _FAILURES, _LEAST_IN_MODE = 8, 1024, 20
# The distance from a run of the points that examine its surroundings, in standard deviations. It is
# long enough for a finite difference to exceed a solver's noise.
_BESIDE = 0.3
# With more inputs, a lone failure is not followed up. Every failure then lies far from the modes'
# centres, its direction is mostly noise, and its gradient would cost as much as the whole study.
MOST_INPUTS_TO_FOLLOW = 25


def follow_up(assessment: Assessment, distance: float) -> Tensor:
    """Choose points that examine signs of a failure mode which the surrogate has not yet learnt.

    First come the points that a surrogate asks for itself, because one of its pieces has too few
    runs to determine its gradient. Then come those for an unexplained failure.

    Args:
        assessment: The runs and the surrogate.
        distance: A mode matters if it begins within this distance of the origin.

    Returns:
        The points, n × d, possibly none.
    """
    domain = assessment.domain
    for points in (each.unresolved for each in assessment.uncertainty):
        if points is not None and len(points):
            gaps = domain.circles.distances(domain.as_told(points), assessment.u).amin(1)
            if (new := gaps > _BESIDE / 2).any():
                return points[new]
    return _follow_unexplained_failures(assessment, distance)


def _follow_unexplained_failures(assessment: Assessment, distance: float) -> Tensor:
    """Points for the nearest failed run that no known mode explains.

    The surrogate can take such a failure for a small, remote region, when it is the only sign of a
    mode that begins much closer to the origin. So g is first run in the same direction at
    `distance`. If a safe run lies there already, `_descend` looks in other directions.
    """
    pool, u, circles = assessment.pool, assessment.u, assessment.domain.circles
    unexplained = u[assessment.failing & (circles.radial(u).norm(dim=1) > distance + 0.1)]
    if not len(unexplained) or pool.pf > 0.5 or u.shape[1] > MOST_INPUTS_TO_FOLLOW:
        return u[:0]
    directions = normalize(circles.radial(unexplained))
    nearer = circles.with_radial(unexplained, distance * directions)
    # There is nothing to find in a direction where the surrogate predicts failure anyway.
    unresolved = pool.probability_at(nearer) < 0.5
    if not unresolved.any():
        return u[:0]
    generator = assessment.domain.draws.generator("modes", len(u))
    # A mode is known even if evidence has made it unlikely.
    rows = thinned(pool.as_drawn.weights * pool.probability, _FAILURES)
    failures = circles.embedded(pool.u[rows])
    members = clusters(failures, _MODES, generator)
    members = members[:, members.sum(0) >= max(_LEAST_IN_MODE, 2 * u.shape[1])]
    centres = members.T @ failures / members.sum(0).unsqueeze(1)
    along = circles.embedded(unexplained) @ centres.T
    unresolved &= (along < _EXPLAINED * centres.square().sum(1)).all(1)
    safe = u[~assessment.failing]
    turning = shortest(circles.phases(unexplained).unsqueeze(1) - circles.phases(safe))
    tested = ((directions @ safe.T >= 0.95 * distance) & (turning.abs() < _BESIDE).all(2)).any(1)
    for index in circles.radial(unexplained).norm(dim=1).argsort().tolist():
        if unresolved[index] and not tested[index]:
            return nearer[index : index + 1]
        if unresolved[index] and len(probes := _descend(assessment, unexplained[index], distance)):
            return probes
    return u[:0]


def _descend(assessment: Assessment, failure: Tensor, distance: float) -> Tensor:
    """The next points of one FORM iteration that starts at an isolated `failure`.

    In several inputs, the direction of a failed run can be far from that of its mode's design
    point. So one call gives d points for a finite-difference gradient. Once those are run, the next
    call gives the design point of the linearised g, if it is near enough and has no run beside it.
    """
    u, values, dim = assessment.u, assessment.values, len(failure)
    circles, gaps = assessment.domain.circles, (u - failure).norm(dim=1)
    apart = circles.distances(u, failure[None])[:, 0]
    other_failures = assessment.failing & (gaps > 2 * _BESIDE) & (apart < 2)
    isolated = not other_failures.any() and circles.radial(failure[None]).norm() > distance + 1
    if values is None or values[gaps.argmin()].isnan() or not isolated or dim < 3:
        return u[:0]
    # A failure that the surrogate had predicted is part of its interval, and left to the criterion.
    foreseen = assessment.uncertainty[0].foreseen
    if foreseen is not None and (foreseen == failure).all(1).any():
        return u[:0]
    near = gaps <= 2 * _BESIDE
    if near.sum() == 1:
        return failure + _BESIDE * torch.diag(torch.where(failure > 0, -1.0, 1.0).to(failure))
    near &= values.isfinite()
    design = torch.cat([u[near], torch.ones_like(u[near, :1])], 1)
    plane = torch.linalg.pinv(design) @ values[near]
    # The point lies 5 % beyond the linearised limit state, so that it fails if the mode is there.
    point = (-1.05 * plane[-1] * plane[:-1] / plane[:-1].square().sum()).unsqueeze(0)
    unknown = point.norm() < 1.05 * distance and torch.cdist(point, u).min() > 3 * _BESIDE
    return point if unknown and plane[-1] > 0 else u[:0]


def confirm_isolated_crashes(assessment: Assessment, distance: float) -> Tensor:
    """Choose a point just beyond each run that gave no value and has no successful run beside it.

    One such run may be an accident, or the edge of a region in which the solver breaks down. A
    second run tells the two apart.

    Args:
        assessment: The runs.
        distance: Runs farther than this from the origin are ignored, unless typical points of the
            inputs lie that far out.

    Returns:
        The points, n × d, possibly none.
    """
    u, crashed, circles = assessment.u, assessment.isolated_crashes, assessment.domain.circles
    lone = u[crashed & (circles.radial(u).norm(dim=1) < max(distance, math.sqrt(u.shape[1]) + 2))]
    if not len(lone):
        return lone
    lone = lone[circles.distances(lone, u[~crashed]).amin(1) > 1.5 * _BESIDE]
    probes = lone + _BESIDE * normalize(lone + 1e-9)
    return probes[circles.distances(probes, u).amin(1) > _BESIDE / 2]
