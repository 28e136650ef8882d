"""The cheapest design near a start, on fixed samples.

A sample's quantile is too rough and too dear for an optimiser. So a few points at it stand for
it: as the design moves, each one's part of Pf grows with what its value loses. That model is
smooth, and is measured again where its optimum lies. Along a flat valley an optimiser exploits a
model's errors, so the trust region shrinks after a step that fails to halve the shortfall.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.parametric.family import Position
from torchrel.learning.fits import Fits
from torchrel.questions.costs import Costs
from torchrel.questions.requirements import Limit
from torchrel.records.points import Array

# The price of a shortfall of 1 in β, in the cost of crossing the ranges. No safe design costs that.
_PENALTY = 30.0
# Enough points to show a mode that holds a few per cent of Pf.
_POINTS = 48
_STEP, _ITERATIONS, _TOLERANCE = 1e-4, 25, 1e-4
# A model is taken as right once it predicts the slacks that matter this well, in β.
_MOST_MODELS, _AGREEMENT = 5, 0.002
# The last model stays, eased by this much β, so that a mode which it alone knew is not walked into.
_EASED = 0.25

At = Callable[[Position], Fits]


@dataclass(frozen=True)
class SlackModel:
    """For each of the `limits`, its slack at one position, and as many `points` at its quantile."""

    limits: Sequence[Limit]
    slacks: Array
    points: Tensor
    values: list[Tensor]

    @staticmethod
    def of(limits: Sequence[Limit], at: Fits, count: int = _POINTS) -> "SlackModel":
        slacks, points, values = zip(*(limit.measure(at, count) for limit in limits), strict=True)
        return SlackModel(limits, np.array(slacks), torch.cat(points), list(values))

    def __call__(self, designs: Sequence[Fits]) -> Array:
        """Designs × limits."""
        x = torch.stack([at.locate(self.points) for at in designs]).chunk(len(self.limits), 1)
        gains = []
        for limit, own, before in zip(self.limits, x, self.values, strict=True):
            change = (limit.values(own.flatten(0, 1)).view(len(own), -1) - before) / limit.slope
            # A normal tail's probability falls at about this rate with β.
            rate = (limit.beta + math.hypot(limit.beta, 2)) / 2
            gains.append((math.log(len(before)) - (-rate * change).logsumexp(1)) / rate)
        return self.slacks + torch.stack(gains, 1).numpy()


def distance(a: Sequence[float], b: Sequence[float]) -> float:
    return float(np.abs(np.subtract(a, b)).max())


def descend(
    costs: Costs, at: At, limits: Sequence[Limit], start: Position, shortfall: float
) -> tuple[Position, Array]:
    """The optimum and its slacks. The `limits` are those of targets lowered by `shortfall`."""
    models, radius = [SlackModel.of(limits, at(start))], 1.0
    for _ in range(_MOST_MODELS):
        end = _optimum(costs, at, models[-2:], start, shortfall, radius)
        if not costs.allows(end) or end == start:
            break
        expected, move, start = models[-1]([at(end)])[0], distance(start, end), end
        models.append(SlackModel.of(limits, at(end)))
        found = models[-1].slacks
        if (np.abs(found - expected) <= _AGREEMENT + (found - found.min()) / 2).all():
            break
        before, after = (shortfall - model.slacks.min() for model in models[-2:])
        if found.min() < expected.min() and after > max(before / 2, 0):
            radius = move / 2
    return start, models[-1].slacks


def _optimum(
    costs: Costs,
    at: At,
    models: Sequence[SlackModel],
    start: Position,
    shortfall: float,
    radius: float,
) -> Position:
    """Least cost plus a steep price on the shortfall, so that there always is a solution."""
    count = len(start)

    def around(position: Position) -> tuple[list[Position], Array]:
        steps = np.where(np.array(position) > 0.5, -_STEP, _STEP)
        return [position, *map(tuple, (position + np.diag(steps)).tolist())], steps

    @cache
    def linearised(position: Position) -> tuple[Array, Array]:
        positions, steps = around(position)
        *earlier, slacks = (model(list(map(at, positions))) for model in models)
        slacks = np.hstack([slacks, *(each + _EASED for each in earlier)])
        return slacks[0], np.column_stack([(slacks[1:] - slacks[0]).T / steps, slacks[0] * 0 + 1])

    def inside(z: Array) -> Position:
        return tuple(z[:count].clip(0, 1).tolist())

    here, *moved = map(costs.cost, around(start)[0])
    unit = max(float(np.linalg.norm(np.subtract(moved, here))) / _STEP, 1e-3 * costs.spread)
    # The last variable is the change in the shortfall.
    found = costs.minimize(
        lambda z: (costs.cost(inside(z)) - here) / unit + _PENALTY * (z[-1] + shortfall),
        np.append(start, max(-linearised(start)[0].min(), -shortfall)),
        [
            {
                "type": "ineq",
                "fun": lambda z: linearised(inside(z))[0] + z[-1],
                "jac": lambda z: linearised(inside(z))[1],
            }
        ],
        [(-shortfall, np.inf)],
        radius,
        maxiter=_ITERATIONS,
        ftol=_TOLERANCE,
    )
    return costs.nearest(inside(found))
