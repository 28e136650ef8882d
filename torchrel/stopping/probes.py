"""Points that look for failure modes which the surrogate has no reason to suspect.

A missed mode is pictured as a half-space at some distance in some direction v. An evaluation at u
would have met it if u·v reaches that distance. Probes are chosen to meet the most such modes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.moments.estimate import failure_probability, reliability_index
from torchrel.pools.domain import Domain
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.leads import MOST_INPUTS_TO_FOLLOW, confirm_isolated_crashes, follow_leads
from torchrel.stopping.visits import unvisited_states

# Enough modes to measure a share of a few per cent, and the first of them that suggest probes.
_DIRECTIONS, _CANDIDATES = 1800, 100
# A probe is made if it meets this share of all modes.
_PROBE_GAIN = 0.03
# It is also made while more than this share of the likeliest ones, which would add as much as the
# known ones do, would not even show in g. They show from this share of the distance on.
_UNMET, _SHOWING = 0.03, 0.72
# The fewest and the most: so many, or in few enough inputs three more than those up to a limit.
_LEAST_PROBES, _USUAL_PROBES, _MOST_PROBES = 2, 7, 18
# A long study can afford more.
_CALLS_PER_PROBE = 5
# Further probes that may go to failures which no known mode explains.
_MOST_LEADS, _LEADS_PER_INPUT = 30, 4
# Probes look for modes that would add this share to Pf, or with no failure seen, for any this far.
_MISSED_SHARE, _FAR = 0.1, 7.0
# A failure this share of the way to a pictured mode shows that the known ones lie there too.
_NEARLY = 0.6
# Farther out a probe sees more, but solvers and surrogates cope less well.
_OVERSHOOT, _FARTHEST = 1.45, 8.5
# Spread over many inputs, this radius leaves each within three deviations.
_FARTHEST_IN_MANY = 13.0


def farthest(dim: int) -> float:
    """The largest radius of a probe. In many inputs, ordinary points already lie at √d."""
    spread = min(2.9 * math.sqrt(dim), _FARTHEST_IN_MANY) if dim <= MOST_INPUTS_TO_FOLLOW else 0
    return max(_FARTHEST, math.sqrt(dim) + 4.5, spread)


@dataclass(frozen=True)
class ModeDirections:
    """The directions of possible modes. Real ones often involve one input, or two."""

    directions: Tensor
    domain: Domain

    @staticmethod
    def of(domain: Domain) -> "ModeDirections":
        draws = domain.draws
        normal = draws.normal(draws.generator("modes"), _DIRECTIONS)
        if draws.strata:  # Few states are each visited.
            normal[:, draws.strata.columns] = 0
        for count, rows in ((1, normal[::3]), (2, normal[1::3])):
            least_kept = rows.abs().topk(min(count, draws.dim)).values[:, -1:]
            rows *= rows.abs() >= least_kept
        return ModeDirections(normalize(normal), domain)

    def reach(self, u: Tensor) -> Tensor:
        """How far the points `u` go in each direction."""
        return (self.directions @ torch.cat([u, u.new_zeros(1, u.shape[1])]).T).amax(1)

    def plan(
        self, reach: Tensor, distance: float, least: int, most: int, thorough: bool, gain: float
    ) -> Tensor:
        """Between `least` and `most` probes for the modes at `distance` that are beyond `reach`.

        Beyond `least`, a probe has to meet a share `gain` of all modes. If `thorough`, it is enough
        that too many modes would not yet have shown. None is made in vain.
        """
        dim = self.directions.shape[1]
        # With more inputs a probe can go farther, without any one of them being more extreme.
        overshoot = max(_OVERSHOOT, math.sqrt(dim / 2))
        radius = min(max(overshoot * distance, distance + 1), farthest(dim))
        extreme = min(max(_OVERSHOOT * distance, distance + 1), _FARTHEST)
        distance = min(distance, extreme / 1.1)
        modes, reach = self.directions[reach < distance], reach[reach < distance]
        probes = [modes[:0]]
        while len(modes) and len(probes) <= most:
            # A point between several modes can meet them all, and so can one opposite the others.
            unshown = reach < _SHOWING * distance
            first = torch.cat([modes[unshown][:_CANDIDATES], modes[:_CANDIDATES]])
            pairs = first + first.roll(3, 0)
            mixes = torch.cat([first, pairs, pairs + pairs.roll(6, 0), -torch.cat(probes)])
            candidates = self.domain.project((radius * normalize(mixes)).clamp(-extreme, extreme))
            along = candidates @ modes.T
            met, shown = (
                (along >= distance).sum(1),
                (along[:, unshown] >= _SHOWING * distance).sum(1),
            )
            best = int((met + 2 * shown).argmax())
            needed = len(probes) <= least or int(met[best]) >= gain * _DIRECTIONS
            needed |= thorough and int(unshown.sum()) > _UNMET * _DIRECTIONS / 3
            if not (needed and met[best] + shown[best]):
                break
            probes.append(candidates[best : best + 1])
            reach = reach.maximum(along[best])
            modes, reach = modes[reach < distance], reach[reach < distance]
        return torch.cat(probes)


def plan_probes(assessment: Assessment, pf: float | None, done: int, bought: int | None) -> Tensor:
    """For modes that would matter beside `pf`, or with None for any failure at all.

    `done` have been made. With `bought`, they go on up to that many while any mode is unmet.
    """
    u = assessment.u
    distance = _FAR if pf is None else reliability_index(_MISSED_SHARE * pf)
    coverable = u.shape[1] <= MOST_INPUTS_TO_FOLLOW
    # More probes for a g that has switched modes before, or has cost many calls anyway.
    erred = any(uncertainty.gross_error for uncertainty in assessment.uncertainty)
    most = max(_USUAL_PROBES * (1 + erred), len(u) // _CALLS_PER_PROBE)
    most = max(most, min(u.shape[1] + 3, _MOST_PROBES) * coverable) if bought is None else bought
    leads = unvisited_states(assessment, pf)
    if pf is not None:
        # A bound that grew with the calls would never be reached in large batches.
        if done < max(_MOST_LEADS, _LEADS_PER_INPUT * u.shape[1] * coverable) + min(
            most, _MOST_LEADS
        ):
            leads = torch.cat([leads, follow_leads(assessment, distance)])
        leads = torch.cat([leads, confirm_isolated_crashes(assessment, distance)])
    if done >= most:
        return leads
    modes = ModeDirections.of(assessment.domain)
    reach = modes.reach(u) if pf is None else _reach_beside_known_modes(assessment, modes, distance)
    gain = _PROBE_GAIN if bought is None else 0.0
    probes = modes.plan(reach, distance, _LEAST_PROBES - done, most - done, coverable, gain)
    return torch.cat([leads, probes])


def coverage(assessment: Assessment, pf: float) -> float:
    """The share of steep modes, in all inputs and as likely as `pf`, that would show."""
    modes = ModeDirections.of(assessment.domain)
    distance = min(reliability_index(_MISSED_SHARE * pf), _FAR)
    reach = _reach_beside_known_modes(assessment, modes, distance)
    return float((reach[2::3] >= _SHOWING * distance).double().mean())


def unreached(assessment: Assessment) -> tuple[float, float]:
    """How far out the runs lie in 95 % of directions, and the probability of a mode just beyond."""
    modes = ModeDirections.of(assessment.domain)
    reach = float(modes.reach(assessment.u).quantile(0.05))
    return reach, failure_probability(reach)


def _reach_beside_known_modes(
    assessment: Assessment, modes: ModeDirections, distance: float
) -> Tensor:
    """Where failure is both predicted and seen, a further mode would add little."""
    seen = modes.reach(assessment.u[assessment.failing]) > _NEARLY * distance
    known = seen.clone()
    if seen.any():
        known[seen] = assessment.pool.probability_at(distance * modes.directions[seen]) >= 0.5
    return modes.reach(assessment.u).masked_fill(known | ~modes.directions.any(1), math.inf)


def toward_failure(assessment: Assessment) -> Tensor:
    """The pool's point that is most likely to fail, and that with the least margin: 2 × d."""
    pool = assessment.pool
    shortfalls = [-points.mean / points.mean.abs().median() for points in pool.margins]
    ranks = torch.stack([pool.log_plausibility, pool.system.log_likeliest(shortfalls)])
    beyond = pool.u.norm(dim=1) > farthest(pool.u.shape[1])
    best = ranks.nan_to_num().masked_fill(beyond, -math.inf).topk(2).indices
    return pool.u[torch.stack([best[0, 0], best[1, int(best[1, 0] == best[0, 0])]])]
