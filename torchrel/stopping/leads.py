"""Points that follow up a run which the surrogate has not accounted for."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.pools.mixture import clusters, thinned
from torchrel.stopping.assessment import Assessment

# A known mode explains a failure that reaches this share of its distance, in its direction.
_EXPLAINED = 0.75
# The known modes are up to so many clusters of so many of the pool's failures. A centre takes this
# many of those, and two for each input.
_MODES, _FAILURES, _LEAST_IN_MODE = 8, 1024, 20
# How far from an evaluated point the probes lie that look at its surroundings.
_BESIDE = 0.3
# In more inputs than this, any failure lies far from the modes' centres and on a ray that is mostly
# noise, and its slopes would cost as much as the whole study.
MOST_INPUTS_TO_FOLLOW = 25


def follow_leads(assessment: Assessment, distance: float) -> Tensor:
    """For a piece of g that the surrogate has seen too little of, or an unexplained failure."""
    for points in (each.unresolved for each in assessment.uncertainty):
        if points is not None and len(points):
            gaps = torch.cdist(assessment.domain.as_told(points), assessment.u).amin(1)
            if (new := gaps > _BESIDE / 2).any():
                return points[new]
    return _follow_unexplained_failures(assessment, distance)


def _follow_unexplained_failures(assessment: Assessment, distance: float) -> Tensor:
    """Probes for the nearest failure that no known mode explains: first on its ray, at `distance`.

    The surrogate can take such a failure for a small dent far out, when it is the only sign of a
    mode that begins much closer.
    """
    pool, u = assessment.pool, assessment.u
    unexplained = u[assessment.failing & (u.norm(dim=1) > distance + 0.1)]
    if not len(unexplained) or pool.pf > 0.5 or u.shape[1] > MOST_INPUTS_TO_FOLLOW:
        return u[:0]
    generator = assessment.domain.draws.generator("modes", len(u))
    failures = pool.u[thinned(pool.weights * pool.probability, _FAILURES)]
    members = clusters(failures, _MODES, generator)
    members = members[:, members.sum(0) >= max(_LEAST_IN_MODE, 2 * u.shape[1])]
    centres = members.T @ failures / members.sum(0).unsqueeze(1)
    explained = (unexplained @ centres.T >= _EXPLAINED * centres.square().sum(1)).any(1)
    directions = normalize(unexplained)
    attested = (directions @ u[~assessment.failing].T >= 0.95 * distance).any(1)
    open_ = ~explained & (pool.probability_at(distance * directions) < 0.5)
    for index in unexplained.norm(dim=1).argsort().tolist():
        if open_[index] and not attested[index]:
            return distance * directions[index : index + 1]
        if open_[index] and len(probes := _descend(assessment, unexplained[index], distance)):
            return probes
    return u[:0]


def _descend(assessment: Assessment, failure: Tensor, distance: float) -> Tensor:
    """The next probes of one linearisation at `failure`: its slopes, then its likeliest failure.

    In several inputs, the ray to a failure can miss its mode's likeliest point by far.
    """
    u, values, dim = assessment.u, assessment.values, len(failure)
    gaps = (u - failure).norm(dim=1)
    company = assessment.failing & (gaps > 2 * _BESIDE) & (gaps < 2)
    isolated = not company.any() and failure.norm() > distance + 1
    if values is None or not isolated or dim < 3:
        return u[:0]
    # A failure that the surrogate allowed for is in its interval, and the criterion's to follow.
    foreseen = assessment.uncertainty[0].foreseen
    if foreseen is not None and (foreseen == failure).all(1).any():
        return u[:0]
    near = gaps <= 2 * _BESIDE
    if near.sum() == 1:
        return failure + _BESIDE * torch.diag(torch.where(failure > 0, -1.0, 1.0).to(failure))
    near &= values.isfinite()
    design = torch.cat([u[near], torch.ones_like(u[near, :1])], 1)
    plane = torch.linalg.pinv(design) @ values[near]
    point = (-1.05 * plane[-1] * plane[:-1] / plane[:-1].square().sum()).unsqueeze(0)
    unknown = point.norm() < 1.05 * distance and torch.cdist(point, u).min() > 3 * _BESIDE
    return point if unknown and plane[-1] > 0 else u[:0]


def confirm_isolated_crashes(assessment: Assessment, distance: float) -> Tensor:
    """A probe just beyond each failed run that has no good run beside it, and could matter.

    One failed run cannot tell an accident from the edge of a region where the solver breaks down.
    """
    u, isolated_crashes = assessment.u, assessment.isolated_crashes
    doubtful = u[isolated_crashes & (u.norm(dim=1) < max(distance, math.sqrt(u.shape[1]) + 2))]
    if not len(doubtful):
        return doubtful
    doubtful = doubtful[torch.cdist(doubtful, u[~isolated_crashes]).amin(1) > 1.5 * _BESIDE]
    probes = doubtful + _BESIDE * normalize(doubtful + 1e-9)
    return probes[torch.cdist(probes, u).amin(1) > _BESIDE / 2]
