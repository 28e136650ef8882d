"""Points that test the limit state where Pf rests on it, however sure the surrogate is there.

A criterion looks where the surrogate doubts itself, and so never finds what it is wrongly sure of.
"""

import torch
from torch import Tensor

from torchrel.moments.pool import PoolPosterior
from torchrel.pools.mixture import thinned
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.visits import untried_bands

# Rays sample the limit state: enough to measure bands, each bisected to a thousandth.
_AUDITS, _RAYS, _BISECTIONS = 2, 192, 11
# An evaluation off the limit state attests it as one that lies this many times farther along it.
_OFF_STATE = 10.0


def plan_audits(assessment: Assessment, surplus: float = 0.0) -> Tensor:
    """Points of the predicted limit state: in untried bands, and where it is least attested."""
    candidates = assessment.domain.project(_limit_state(assessment.pool))
    evaluated, values = assessment.u, assessment.values
    if not len(candidates):
        return candidates
    between = torch.cdist(candidates, candidates)
    gaps = torch.cdist(candidates, evaluated)
    if values is not None:
        slope = values.abs().nanquantile(0.75) / candidates.norm(dim=1).mean().clamp(min=1)
        gaps = gaps.hypot((_OFF_STATE * values / slope).nan_to_num(nan=1e3).clamp(-1e3, 1e3))
    in_bands = untried_bands(assessment, candidates, surplus)
    gaps = torch.cat([gaps, torch.cdist(candidates, in_bands)], 1).amin(1)
    chosen = []
    for _ in range(_AUDITS - len(in_bands)):
        gains = (gaps - between).clamp(min=0).sum(1)
        if gains.max() < 1e-3 * _RAYS:
            break
        chosen.append(int(gains.argmax()))
        gaps = torch.minimum(gaps, between[chosen[-1]])
    return torch.cat([in_bands, candidates[chosen]])


def surest_failure(pool: PoolPosterior) -> Tensor:
    """A likely point that should fail (1 × d), since no Pf is claimed before a failure is seen."""
    sure = pool.probability >= min(0.999, float(pool.probability.max()))
    return pool.u[pool.u.norm(dim=1).masked_fill(~sure, torch.inf).argmin()].unsqueeze(0)


def _limit_state(pool: PoolPosterior) -> Tensor:
    """Where rays from the likeliest safe point to some of the failures cross the limit state."""
    u, failed = pool.u, pool.probability > 0.5
    if failed.all() or not failed.any():
        return u[:0]
    inside = u[thinned(pool.weights * failed, _RAYS)]
    outside = torch.zeros_like(u[:1])
    if pool.probability_at(outside) > 0.5:
        outside = u[u.norm(dim=1).masked_fill(failed, torch.inf).argmin()]
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        fails = pool.probability_at(middle).unsqueeze(1) > 0.5
        inside, outside = torch.where(fails, middle, inside), torch.where(fails, outside, middle)
    return inside
