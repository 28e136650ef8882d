"""Finds likely values of an input that no run has tried: a band, a state, or a heading.

Probes look for a missed failure mode far from the origin. But g can also change within the bulk of
an input that seems to have no effect, as when a number between 0 and 1 selects a load case.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchrel.inputs import TURN, joint_of, shortest
from torchrel.moments.estimate import reliability_index
from torchrel.pools import Domain, Strata
from torchrel.stopping.assessment import Assessment

# A band of an input's range needs a run if it holds over this share of Pf, so that about six runs
# cover an input. One narrower than `_NARROWEST` standard deviations has runs close by on each side.
# Each such run is paid for, so one set of audits has at most `_MOST_BAND_POINTS`.
_WIDEST_SHARE, _NARROWEST = 0.16, 0.3
_MOST_BAND_POINTS = 8
# A run lies near the limit state if that is crossed within this share of its distance from the
# origin, inwards or outwards. It then most likely lies on the same piece of g.
_NEAR = 0.3
# A state matters if its probability exceeds this share of Pf: even if it always failed, a rarer one
# would change Pf by less than the usual rtol. While Pf is unknown, the limit is `_LEAST_STATE`.
_STATE_SHARE, _LEAST_STATE = 0.02, 1e-12
# An input with more states than this is taken as a count, along which the surrogate interpolates.
# A run in each state would cost as much as a whole study.
_MOST_STATES = 30
# A run tests its state if it goes this share of the way to where a failure in that state would
# matter. That distance is capped, since solvers cope badly with very remote points.
_FAR_ENOUGH, _FARTHEST = 0.7, 8.0
# A periodic input that spans its whole circle is tried like a state in each of `_SECTORS` sectors,
# so that every heading is within 30° of a run. Those runs are chosen among `_HEADINGS` headings.
_SECTORS, _HEADINGS = 6, 72


def untried_bands(assessment: Assessment, candidates: Tensor, surplus: float) -> Tensor:
    """Choose points so that every wide band of every input has a run.

    Args:
        assessment: The runs and the surrogate.
        candidates: An equally weighted sample of the limit state, n × d. A band's share of these
            points estimates its share of Pf.
        surplus: Bands with a smaller share of Pf are left out, since they could not change on which
            side of a target Pf lies. See `Goal.surplus`.

    Returns:
        Some of the candidates, possibly none.
    """
    u, circles, chosen = assessment.u, assessment.domain.circles, []
    # If g is smooth, any run shows that its band is like the others. If not, only a run near the
    # limit state does.
    if not all(each.smooth for each in assessment.uncertainty):
        ends = (circles.with_radial(u, u * (1 + share)) for share in (-_NEAR, _NEAR))
        inner, outer = (assessment.pool.probability_at(end) > 0.5 for end in ends)
        u = u[inner != outer]
    # A circle is cut open at a run, so that a band across 0° stays in one piece.
    start = torch.cat([u, candidates])[:1]
    u, (ordered, order) = circles.unrolled(u, start), circles.unrolled(candidates, start).T.sort(1)
    count = len(candidates)
    widest = max(_WIDEST_SHARE, surplus) * count
    places = torch.arange(count, device=u.device).expand_as(order)
    # Each input's sorted candidates are cut wherever a run lies between two. A band goes from one
    # cut to the next.
    cuts = torch.searchsorted(ordered.contiguous(), u.T.contiguous())
    for _ in range(_MOST_BAND_POINTS):
        edges = torch.cat([places[:, :1], cuts, places[:, -1:] + 1], 1).sort(1).values
        above = torch.searchsorted(edges, places.contiguous(), right=True)
        start, end = edges.gather(1, above - 1), edges.gather(1, above)
        width = ordered.gather(1, end - 1) - ordered.gather(1, start)
        wide = (end - start > widest) & (width > _NARROWEST)
        if not wide.any():
            break
        # A candidate is scored by how many runs its band needs now, less what the two parts would
        # need after a cut there. Ties go to the most central candidate.
        parts = torch.stack([end - start, places - start, end - places]) / widest
        needed = (parts.ceil() - 1).clamp(min=0)
        worth = wide * (needed[0] - needed[1] - needed[2] + 0.1 * parts[1:].amin(0) / parts[0])
        chosen.append(int(worth.gather(1, order.argsort(1)).sum(0).argmax()))
        cuts = torch.cat([cuts, order.argsort(1)[:, chosen[-1:]]], 1)
    return candidates[chosen]


def untried_states(assessment: Assessment, pf: float | None) -> Tensor:
    """Choose a point in each state of the discrete inputs that could matter, and has no run yet.

    The point lies in the direction of the likeliest failure, at the distance within which a failure
    in that state would add noticeably to Pf.

    Args:
        assessment: The runs and the surrogate.
        pf: The Pf that a state is compared with, or None if no failure is known.

    Returns:
        The points, n × d, possibly none.
    """
    u, domain = assessment.u, assessment.domain
    discrete, least = joint_of(domain.inputs).discrete, _STATE_SHARE * pf if pf else _LEAST_STATE
    if not discrete:
        return u[:0]
    (start, direction), points = _towards_failure(assessment), [u[:0]]
    for columns, coordinates, chance in _states(domain, least):
        point = start + _distance(least, chance) * direction
        point[columns] = coordinates
        point = domain.as_told(point.unsqueeze(0))
        same = torch.isclose(u[:, columns], point[:, columns]).all(1)
        reached = u @ direction >= _FAR_ENOUGH * (point @ direction) - 1e-6
        if not (same & (reached | assessment.failing)).any():
            points.append(point)
    return torch.cat(points).unique(dim=0)


def untried_headings(assessment: Assessment, pf: float | None, planned: Tensor) -> Tensor:
    """Choose points round each circle, so that every heading is near a run that lies far out.

    The likeliest mode to have been missed is the known load, from another direction. The points
    lie as those of `untried_states` do.

    Args:
        assessment: The runs and the surrogate.
        pf: The Pf that a sector is compared with, or None if no failure is known.
        planned: Points that are to be run anyway, and count as runs.

    Returns:
        The points, n × d, possibly none.
    """
    u, domain, chosen = torch.cat([assessment.u, planned]), assessment.domain, []
    if not domain.circles.round:
        return u[:0]
    start, direction = _towards_failure(assessment)
    distance = _distance(_STATE_SHARE * pf if pf else _LEAST_STATE, 1 / _SECTORS)
    phases = TURN * (torch.arange(_HEADINGS, dtype=u.dtype, device=u.device) + 0.5) / _HEADINGS
    for angle in domain.circles.round:
        points = (start + distance * direction).repeat(_HEADINGS, 1)
        points[:, angle.column] = angle.turned(points[:, angle.column], phases)
        points = domain.project(points)
        tested = u @ direction >= _FAR_ENOUGH * (points @ direction).min() - 1e-6
        tested[: len(assessment.u)] |= assessment.failing
        own, tried = (angle.phase(each[:, angle.column]) for each in (points, u[tested]))
        apart = shortest(own.unsqueeze(1) - torch.cat([own, tried])).abs()
        gaps = torch.nn.functional.pad(apart[:, _HEADINGS:], (0, 1), value=TURN).amin(1)
        while gaps.max() > TURN / _SECTORS / 2:
            chosen.append(points[widest := int(gaps.argmax())])
            gaps = gaps.minimum(apart[:, widest])
    return torch.stack(chosen) if chosen else u[:0]


def _towards_failure(assessment: Assessment) -> tuple[Tensor, Tensor]:
    """The likeliest failure's states and headings, and its unit direction in the other inputs."""
    pool, domain = assessment.pool, assessment.domain
    free = domain.circles.radial(torch.ones_like(assessment.u[:1]))[0]
    free[[states.column for states in joint_of(domain.inputs).discrete]] = 0
    density = -0.5 * domain.project(pool.u).square().sum(1)
    likeliest = domain.project(pool.u[(density + pool.log_plausibility).argmax()].unsqueeze(0))[0]
    return likeliest * (1 - free), torch.nn.functional.normalize(likeliest * free, dim=0)


def _distance(least: float, chance: float) -> float:
    """How far out a failure has the probability `least`, in a state with that `chance`."""
    return min(max(reliability_index(least / chance), 0.0), _FARTHEST)


def _states(domain: Domain, least: float) -> Iterator[tuple[list[int], Tensor, float]]:
    """The columns, coordinates and probability of each state that is more likely than `least`.

    These are joint states of all discrete inputs if those are few, and otherwise each input's own.
    """
    groups = [Strata.joint([each]) for each in joint_of(domain.inputs).discrete]
    if (joint := domain.draws.strata) and (joint.probabilities > least).sum() <= _MOST_STATES:
        groups = [joint]
    for group in groups:
        if len(likely := (group.probabilities > least).nonzero()[:, 0].tolist()) <= _MOST_STATES:
            for k in likely:
                yield group.columns, group.coordinates[k], float(group.probabilities[k])
