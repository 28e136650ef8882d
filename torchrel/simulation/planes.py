"""Gives each of many separate failure modes a component of its own.

Clustering cannot tell dozens of modes apart in dozens of inputs, as in a long series of independent
members. But g is cheap, so its gradient at a failure can say which way that mode faces.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.inputs.laws.law import normal_cdf
from torchrel.pools import MixtureState
from torchrel.simulation.margin import REACH, SystemMargin

# The step of the finite differences is long, so that rounding and slight noise do not spoil them.
_STEP = 0.1
# Along each mode's direction, g is tried at this spacing.
_SPACING = 0.25
# A failure belongs to a known mode if it is beyond that mode's plane, or this near to it.
_NEAR = 0.5
# The first round takes this many failures, and each later one twice as many, up to a limit on the
# planes that keeps the mixture's density cheap.
_FIRST_ROUND, _MOST_PLANES = 4, 500
# The points of a round have at most this many coordinates, to bound the memory.
_MOST_NUMBERS = 2**23
# The rounds end when the new planes of one hold less than this share of Pf for each failure.
_LEAST_SHARE = 1e-3


def find_planes(
    margin: SystemMargin, failures: Tensor, found: Tensor, pf: float, affords: Callable[[int], bool]
) -> Tensor:
    """Approximate the failure modes by half-spaces.

    Args:
        margin: The user's g.
        failures: Points at which it fails, n × d, from all modes.
        found: The half-spaces that are known already, as they are returned.
        pf: A rough estimate of Pf.
        affords: Says whether that many more calls may be made.

    Returns:
        Those and further half-spaces, each as its nearest point to the origin, K × d.
    """
    dim, count = failures.shape[1], _FIRST_ROUND
    axes = torch.eye(dim, dtype=failures.dtype, device=failures.device)
    radii = _SPACING * failures.new_tensor(range(1, int(REACH / _SPACING) + 1))
    while len(found) < _MOST_PLANES:
        failures = _unexplained(failures, found)
        u, failures = failures[:count].clamp(-REACH, REACH), failures[count:]
        if not len(u) or not affords(len(u) * (1 + dim + len(radii))):
            break
        # The steps lead towards the origin, since g gets no point beyond `REACH`.
        steps = -_STEP * u.sign()
        moved = margin((u[:, None] + steps[:, None] * axes).flatten(0, 1)).view(len(u), dim)
        slopes = (moved - margin(u)[:, None]) / steps
        normals = normalize(-slopes.nan_to_num(0.0, 0.0, 0.0), eps=1e-300)
        fails = (margin((normals[:, None] * radii[:, None]).flatten(0, 1)) <= 0).view(len(u), -1)
        distances = torch.where(fails, radii, torch.inf).amin(1)
        new = _unexplained((normals * distances[:, None])[fails.any(1)], found)
        found = torch.cat([found, new])
        if normal_cdf(-new.norm(dim=1)).sum() <= _LEAST_SHARE * pf * len(u):
            break
        count = min(2 * count, 1 + _MOST_NUMBERS // dim**2)
    return found


def _unexplained(points: Tensor, planes: Tensor) -> Tensor:
    """Those of the `points` that belong to none of the modes that the `planes` describe."""
    return points[(points @ normalize(planes).T < planes.norm(dim=1) - _NEAR).all(1)]


def with_planes(state: MixtureState, planes: Tensor, pf: float) -> MixtureState:
    """Add unit normals at the `planes`. If those hold all of `pf`, they get half of the points."""
    chances, dim = normal_cdf(-planes.norm(dim=1, keepdim=True)), planes.shape[1]
    others = sum(row[dim] for row in state.components)
    shares = others * chances / max(pf, float(chances.sum()))
    rows = torch.cat([planes, shares, planes.new_ones(len(planes), dim + 1)], 1).tolist()
    return MixtureState((*state.components, *map(tuple, rows)), state.by_state)
