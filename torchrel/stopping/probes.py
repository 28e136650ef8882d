"""Probes: runs far from the origin, which look for failure modes that nothing has suggested yet.

A missed mode is modelled as a half-space u·v ≥ b, where v is a unit direction and b is the distance
at which the mode would matter. A run at u would have hit that mode if u·v ≥ b. The largest u·v over
all runs is their reach in the direction v. Probes are chosen greedily, to hit as many as possible
of a fixed sample of such modes.

A round angle, which is a periodic input that spans its whole circle, has no part in v. A mode may
instead have a heading on that circle, and a run reaches less far the more its own heading differs.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.inputs import TURN
from torchrel.moments.estimate import failure_probability, reliability_index
from torchrel.pools import Domain
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.follow_ups import MOST_INPUTS_TO_FOLLOW, confirm_isolated_crashes, follow_up
from torchrel.stopping.untried import untried_headings, untried_states

# The sample has this many modes, enough to measure a share of a few per cent. Candidates for a
# probe are built from the first `_CANDIDATES` of those that no run has hit.
_DIRECTIONS, _CANDIDATES = 1800, 100
# A probe is worth a run if it hits this share of all modes. In many inputs no probe does, and more
# of them would only cost runs.
_PROBE_GAIN = 0.03
# A run need not hit a mode to reveal it. From `_REVEALING` of the distance on, it would hit the
# larger modes, which double Pf, or at least see g fall. In few inputs, probes go on until the modes
# left unrevealed are `_UNREVEALED` of those that involve all inputs, a third of the sample.
_UNREVEALED, _REVEALING = 0.03, 0.72
# A study makes at least `_LEAST_PROBES`, and to save runs usually at most `_USUAL_PROBES`. It takes
# d + 1 points to surround the origin, so in few inputs it may make d + 3, up to `_MOST_PROBES`.
_LEAST_PROBES, _USUAL_PROBES, _MOST_PROBES = 2, 7, 18
# A full initial design reveals modes too. To make up for a short one, `_UNREVEALED` is multiplied
# by this factor, and this many more probes are allowed.
_AFTER_SHORT_DESIGN, _FURTHER_PROBES = 0.4, 2
# A long study can afford more: one probe for this many runs.
_CALLS_PER_PROBE = 5
# Follow-ups of unexplained failures may take this many further runs, or this many for each input.
# That pays for a few finite-difference gradients, and keeps a rough g from using up the budget.
_MOST_FOLLOW_UPS, _FOLLOW_UPS_PER_INPUT = 30, 4
# A mode matters if it would add this share to Pf, which is twice the default rtol. If no failure
# has been seen, any mode within the distance `_FAR` does, which has a probability of 1e-12.
_MISSED_SHARE, _FAR = 0.1, 7.0
# A direction needs no probe if failure is predicted there, and a failed run reaches this share of
# the distance. A known mode then covers it already.
_NEARLY = 0.6
# A probe lies this many times as far out as the modes, and no input exceeds `_FARTHEST` standard
# deviations. Farther out it would hit more modes, but solvers and surrogates cope less well.
_OVERSHOOT, _FARTHEST = 1.45, 8.5
# A probe that spreads over many inputs may lie this far out, with each input under 3 deviations.
_FARTHEST_IN_MANY = 13.0
# A run that is turned at a right angle from the way that a mode faces loses this much of its reach.
# A probe then reveals the modes that face within about 75° of it.
_SIDEWAYS_LOSS = 4.0


def largest_radius(dim: int) -> float:
    """How far from the origin a probe may lie. In many inputs, even typical points lie at √d."""
    spread = min(2.9 * math.sqrt(dim), _FARTHEST_IN_MANY) if dim <= MOST_INPUTS_TO_FOLLOW else 0
    return max(_FARTHEST, math.sqrt(dim) + 4.5, spread)


@dataclass(frozen=True)
class ModeDirections:
    """A sample of the unit directions in which a missed mode could lie.

    Real modes often involve only one input or two. So of every three directions, the first has one
    input, the second has two, and the third has all.

    Attributes:
        directions: M × d, with 0 for the round angles.
        headings: M points whose round angles say which way each mode faces.
        losses: For each mode and round angle, the reach that a run loses at a right angle to that.
            For half of them it is 0, since a mode need not depend on an angle.
        domain: The space that they lie in.
    """

    directions: Tensor
    headings: Tensor
    losses: Tensor
    domain: Domain

    @staticmethod
    def of(domain: Domain) -> "ModeDirections":
        """The sample for a study. It is the same at every step."""
        draws, circles = domain.draws, domain.circles
        drawn = draws.normal(draws.generator("modes"), _DIRECTIONS)
        normal = circles.radial(drawn)
        if draws.strata:  # Discrete inputs with few states get a run in each state instead.
            normal[:, draws.strata.columns] = 0
        normal[:, domain.inputs.dim :] = 0  # A run cannot choose its scatter.
        for count, rows in ((1, normal[::3]), (2, normal[1::3])):
            least_kept = rows.abs().topk(min(count, draws.dim)).values[:, -1:]
            rows *= rows.abs() >= least_kept
        shape = 2, _DIRECTIONS, len(circles.round)
        turns, depends = draws.tensor(draws.generator("headings").random(shape))
        headings, losses = circles.turned(drawn, TURN * turns), _SIDEWAYS_LOSS * depends.round()
        return ModeDirections(normalize(normal), headings, losses, domain)

    def __getitem__(self, rows: Tensor) -> "ModeDirections":
        own = self.directions[rows], self.headings[rows], self.losses[rows]
        return ModeDirections(*own, self.domain)

    def at(self, distance: float) -> Tensor:
        """The point at which each mode would begin, at that `distance` from the origin."""
        return self.domain.circles.with_radial(self.headings, distance * self.directions)

    def along(self, u: Tensor) -> Tensor:
        """How far each of the points `u` (n × d) reaches towards each mode, M × n."""
        phases = self.domain.circles.phases
        turned_away = 1 - (phases(self.headings).unsqueeze(1) - phases(u)).cos()
        return self.directions @ u.T - (self.losses.unsqueeze(1) * turned_away).sum(2)

    def reach(self, u: Tensor) -> Tensor:
        """For each mode, the largest reach of the points `u` (n × d), and at least 0."""
        return self.along(torch.cat([u, u.new_zeros(1, u.shape[1])])).amax(1).clamp(min=0)

    def plan(
        self, reach: Tensor, distance: float, least: int, most: int, thorough: float, gain: float
    ) -> Tensor:
        """Choose probes, one after another, each to hit the most modes that are still left.

        Args:
            reach: The reach of the runs so far in each direction.
            distance: The distance of the modes from the origin.
            least: This many probes are chosen if they hit or reveal any mode at all.
            most: The largest number of probes.
            thorough: The factor on `_UNREVEALED`, or 0 if probes need not reveal so many modes.
            gain: A probe that neither of those two rules needs must hit this share of all modes.

        Returns:
            The probes, n × d.
        """
        circles = self.domain.circles
        dim = self.directions.shape[1] - len(circles.round)
        # With more inputs a probe can go farther, without any one of them being more extreme.
        overshoot = max(_OVERSHOOT, math.sqrt(dim / 2))
        radius = min(max(overshoot * distance, distance + 1), largest_radius(dim))
        extreme = min(max(_OVERSHOOT * distance, distance + 1), _FARTHEST)
        distance = min(distance, extreme / 1.1)
        modes, reach = self[reach < distance], reach[reach < distance]
        probes = [self.directions[:0]]
        while len(reach) and len(probes) <= most:
            # The candidates point at single modes, between two or four of them, or away from the
            # earlier probes.
            hidden, single, away = reach < _REVEALING * distance, modes.at(1.0), -torch.cat(probes)
            first = torch.cat([single[hidden][:_CANDIDATES], single[:_CANDIDATES]])
            pairs = first + first.roll(3, 0)
            mixes = circles.radial(torch.cat([first, pairs, pairs + pairs.roll(6, 0), away]))
            radial = (radius * normalize(mixes)).clamp(-extreme, extreme)
            headings = torch.cat([first, first, first, away])
            candidates = self.domain.project(circles.with_radial(headings, radial))
            along = modes.along(candidates).T
            hits = (along >= distance).sum(1)
            revealed = (along[:, hidden] >= _REVEALING * distance).sum(1)
            best = int((hits + 2 * revealed).argmax())
            needed = len(probes) <= least or int(hits[best]) >= gain * _DIRECTIONS
            needed |= 0 < thorough * _UNREVEALED * _DIRECTIONS / 3 < int(hidden.sum())
            if not (needed and hits[best] + revealed[best]):
                break
            probes.append(candidates[best : best + 1])
            reach = reach.maximum(along[best])
            modes, reach = modes[reach < distance], reach[reach < distance]
        return torch.cat(probes)


def plan_probes(assessment: Assessment, pf: float | None, done: int, limit: int | None) -> Tensor:
    """Choose all the runs that look for missed modes: probes, follow-ups and untried values.

    Args:
        assessment: The runs and the surrogate.
        pf: The Pf beside which a mode must matter. With None, any failure is looked for.
        done: How many such runs the study has made already.
        limit: The user's limit on probes, if any. They then go on while they hit any new mode.

    Returns:
        The points, n × d, possibly none.
    """
    u = assessment.u
    distance = _FAR if pf is None else reliability_index(_MISSED_SHARE * pf)
    coverable = u.shape[1] <= MOST_INPUTS_TO_FOLLOW
    # A g that has once been far from its prediction is likelier to hide another mode.
    erred = any(uncertainty.gross_error for uncertainty in assessment.uncertainty)
    most = max(_USUAL_PROBES * (1 + erred), len(u) // _CALLS_PER_PROBE)
    to_cover = min(u.shape[1] + 3, _MOST_PROBES) + _FURTHER_PROBES * assessment.short_design
    most = max(most, to_cover * coverable) if limit is None else limit
    wanted = untried_states(assessment, pf)
    if pf is not None:
        # `most` is capped here. It grows with the runs, so large batches would never reach it.
        follow_ups = max(_MOST_FOLLOW_UPS, _FOLLOW_UPS_PER_INPUT * u.shape[1] * coverable)
        if done < follow_ups + min(most, _MOST_FOLLOW_UPS):
            wanted = torch.cat([wanted, follow_up(assessment, distance)])
        wanted = torch.cat([wanted, confirm_isolated_crashes(assessment, distance)])
    if done < most:
        modes, gain = ModeDirections.of(assessment.domain), _PROBE_GAIN if limit is None else 0.0
        beside = pf is not None
        reach = _reach_beside_known_modes(assessment, modes, distance) if beside else modes.reach(u)
        thorough = coverable * (_AFTER_SHORT_DESIGN if assessment.short_design else 1.0)
        probes = modes.plan(reach, distance, _LEAST_PROBES - done, most - done, thorough, gain)
        wanted = torch.cat([wanted, probes])
    return torch.cat([wanted, untried_headings(assessment, pf, wanted)])


def coverage(assessment: Assessment, pf: float) -> float:
    """How thoroughly the runs have looked for missed modes.

    Args:
        assessment: The runs and the surrogate.
        pf: The estimate of Pf.

    Returns:
        The share that the runs would have revealed, of modes that involve all inputs and are about
        as likely as `pf`.
    """
    modes = ModeDirections.of(assessment.domain)
    distance = min(reliability_index(_MISSED_SHARE * pf), _FAR)
    reach = _reach_beside_known_modes(assessment, modes, distance)
    return float((reach[2::3] >= _REVEALING * distance).double().mean())


def unexplored(assessment: Assessment) -> tuple[float, float]:
    """What the runs cannot rule out.

    Args:
        assessment: The runs.

    Returns:
        The distance that they reach in 95 % of directions, and the probability of a half-space
        that begins at that distance.
    """
    modes = ModeDirections.of(assessment.domain)
    reach = float(modes.reach(assessment.u).quantile(0.05))
    return reach, failure_probability(reach)


def _reach_beside_known_modes(
    assessment: Assessment, modes: ModeDirections, distance: float
) -> Tensor:
    """The runs' reach in each direction, or infinity where no probe is needed.

    None is needed where failure is both predicted and seen, since a further mode there would add
    little to Pf.
    """
    reach = modes.reach(assessment.u)
    seen = modes.reach(assessment.u[assessment.failing]) > _NEARLY * distance
    seen &= reach < distance
    known = seen.clone()
    if seen.any():
        known[seen] = assessment.pool.probability_at(modes[seen].at(distance)) >= 0.5
    return reach.masked_fill(known | ~modes.directions.any(1), math.inf)


def toward_failure(assessment: Assessment) -> Tensor:
    """Two points for a study that is still searching for its first failure.

    Args:
        assessment: The surrogate's predictions on the pool.

    Returns:
        The pool's point that is most likely to fail, and another with the least predicted g, 2 × d.
    """
    pool = assessment.pool
    shortfalls = [-points.mean / points.mean.abs().median() for points in pool.margins]
    ranks = torch.stack([pool.log_plausibility, pool.system.log_likeliest(shortfalls)])
    beyond = pool.u.norm(dim=1) > largest_radius(pool.u.shape[1])
    best = ranks.nan_to_num().masked_fill(beyond, -math.inf).topk(2).indices
    return pool.u[torch.stack([best[0, 0], best[1, int(best[1, 0] == best[0, 0])]])]
