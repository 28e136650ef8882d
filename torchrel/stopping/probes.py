"""Points that look for failure modes which the surrogate has no reason to suspect.

A missed mode is pictured as a half-space at some distance in some direction v. An evaluation at u
would have met it if u·v reaches that distance. Probes are chosen to meet the most such modes.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.pools.draws import Draws
from torchrel.pools.mixture import clusters, resample
from torchrel.stopping.assessment import Situation

_DIRECTIONS, _CANDIDATES = 900, 200
# Farther out a probe sees more, but solvers and surrogates cope less well.
_OVERSHOOT, _FARTHEST = 1.45, 8.5
# How far from an evaluated point the probes lie that look at its surroundings.
_BESIDE = 0.3
# In more inputs than this, any failure lies far from the modes' centres and on a ray that is mostly
# noise, and its slopes would cost as much as the whole study.
_MOST_STRAY_INPUTS = 25


def farthest(dim: int) -> float:
    """The largest radius of a probe. In many inputs, ordinary points already lie at √d."""
    return max(_FARTHEST, math.sqrt(dim) + 4.5)


@dataclass(frozen=True)
class Compass:
    """The directions of possible modes. Real ones often involve one input, or two."""

    directions: Tensor

    @staticmethod
    def of(draws: Draws) -> "Compass":
        normal = draws.normal(draws.generator("compass"), _DIRECTIONS)
        rank = normal.abs().argsort(1, descending=True).argsort(1)
        involved = draws.tensor([1, 2, draws.dim] * (_DIRECTIONS // 3)).unsqueeze(1)
        return Compass(normalize(normal * (rank < involved)))

    def reach(self, u: Tensor) -> Tensor:
        """How far the points `u` go in each direction."""
        return (self.directions @ torch.cat([u, u.new_zeros(1, u.shape[1])]).T).amax(1)

    def plan(self, unseen: Tensor, distance: float, least: int, most: int, gain: float) -> Tensor:
        """Between `least` and `most` probes for the modes at `distance` that are `unseen` (a mask).

        Beyond `least`, a probe has to meet a share `gain` of all modes. None is made in vain.
        """
        dim = self.directions.shape[1]
        # With more inputs a probe can go farther, without any one of them being more extreme.
        overshoot = max(_OVERSHOOT, math.sqrt(dim / 2))
        radius = min(max(overshoot * distance, distance + 1), farthest(dim))
        extreme = min(max(_OVERSHOOT * distance, distance + 1), _FARTHEST)
        distance = min(distance, extreme / 1.1)
        modes = self.directions[unseen]
        probes = [modes[:0]]
        while len(modes) and len(probes) <= most:
            # A point between several modes can meet them all.
            first = modes[:_CANDIDATES]
            pairs = first + first.roll(3, 0)
            mixes = torch.cat([first, pairs, pairs + pairs.roll(6, 0)])
            candidates = (radius * normalize(mixes)).clamp(-extreme, extreme)
            met = candidates @ modes.T >= distance
            best = int(met.sum(1).argmax())
            count = int(met[best].sum())
            if not count or (len(probes) > least and count < math.ceil(gain * _DIRECTIONS)):
                break
            probes.append(candidates[best : best + 1])
            modes = modes[~met[best]]
        return torch.cat(probes)


def follow_stray_failures(situation: Situation, distance: float) -> Tensor:
    """Probes for the nearest failure that no known mode explains: first on its ray, at `distance`.

    The surrogate can take such a failure for a small dent far out, when it is the only sign of a
    mode that begins much closer.
    """
    outlook, u = situation.outlook, situation.u
    strays = u[situation.failing & (u.norm(dim=1) > distance + 0.1)]
    if not len(strays) or outlook.pf > 0.5 or u.shape[1] > _MOST_STRAY_INPUTS:
        return u[:0]
    generator = situation.setting.draws.generator("modes", len(u))
    failures = resample(outlook.u, outlook.weights * outlook.probability, 1024)
    members = clusters(failures, 8, generator)
    members = members[:, members.sum(0) >= max(20, 2 * u.shape[1])]
    centres = members.T @ failures / members.sum(0).unsqueeze(1)
    explained = (strays @ centres.T >= 0.75 * centres.square().sum(1)).any(1)
    directions = normalize(strays)
    attested = (directions @ u[~situation.failing].T >= 0.95 * distance).any(1)
    open_ = ~explained & (outlook.probability_at(distance * directions) < 0.5)
    for index in strays.norm(dim=1).argsort().tolist():
        if open_[index] and not attested[index]:
            return distance * directions[index : index + 1]
        if open_[index] and len(probes := _descend(situation, strays[index], distance)):
            return probes
    return u[:0]


def _descend(situation: Situation, stray: Tensor, distance: float) -> Tensor:
    """The next probes of one linearisation at `stray`: its slopes, then its likeliest failure.

    In several inputs, the ray to a stray can miss its mode's likeliest point by far.
    """
    u, values, dim = situation.u, situation.values, len(stray)
    gaps = (u - stray).norm(dim=1)
    company = situation.failing & (gaps > 2 * _BESIDE) & (gaps < 2)
    isolated = not company.any() and stray.norm() > distance + 1
    if values is None or not isolated or dim < 3:
        return u[:0]
    near = gaps <= 2 * _BESIDE
    if near.sum() == 1:
        return stray + _BESIDE * torch.diag(torch.where(stray > 0, -1.0, 1.0).to(stray))
    near &= values.isfinite()
    design = torch.cat([u[near], torch.ones_like(u[near, :1])], 1)
    plane = torch.linalg.pinv(design) @ values[near]
    point = (-1.05 * plane[-1] * plane[:-1] / plane[:-1].square().sum()).unsqueeze(0)
    unknown = point.norm() < 1.05 * distance and torch.cdist(point, u).min() > 3 * _BESIDE
    return point if unknown and plane[-1] > 0 else u[:0]


def confirm_accidents(situation: Situation, distance: float) -> Tensor:
    """A probe just beyond each failed run that has no good run beside it, and could matter.

    One failed run cannot tell an accident from the edge of a region where the solver breaks down.
    """
    u, accidents = situation.u, situation.accidents
    doubtful = u[accidents & (u.norm(dim=1) < max(distance, math.sqrt(u.shape[1]) + 2))]
    if not len(doubtful):
        return doubtful
    doubtful = doubtful[torch.cdist(doubtful, u[~accidents]).amin(1) > 1.5 * _BESIDE]
    probes = doubtful + _BESIDE * normalize(doubtful + 1e-9)
    return probes[torch.cdist(probes, u).amin(1) > _BESIDE / 2]


def toward_failure(situation: Situation) -> Tensor:
    """The pool's point that is most likely to fail, and that with the least margin: 2 × d."""
    outlook = situation.outlook
    shortfalls = [-sites.mean / sites.mean.abs().median() for sites in outlook.margins]
    ranks = torch.stack([outlook.log_plausibility, outlook.system.log_likeliest(shortfalls)])
    beyond = outlook.u.norm(dim=1) > farthest(outlook.u.shape[1])
    best = ranks.nan_to_num().masked_fill(beyond, -math.inf).topk(2).indices
    return outlook.u[torch.stack([best[0, 0], best[1, int(best[1, 0] == best[0, 0])]])]
