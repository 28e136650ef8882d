"""Local optimisation of a design on fixed samples, by a trust-region method.

The quantile of a sample is too rough and too dear for an optimiser to use directly. It is replaced
by a smooth local model, a `SlackModel`, which is optimised and then rebuilt at its optimum. Along a
flat valley the optimiser exploits the model's errors, so the trust region shrinks after a step that
fails to halve the shortfall.

A slack is a margin's β less its target. The shortfall is the largest amount by which a β misses its
target, or 0.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs import Position
from torchrel.learning.fits import Fits
from torchrel.questions.designs.costs import Costs
from torchrel.questions.requirements import Limit
from torchrel.records.points import Array

# The penalty for a shortfall of 1 in β, in units of the cost of crossing the ranges. It is large
# enough that a safe design is always preferred.
_PENALTY = 30.0
# A model has this many points at each quantile, enough to represent a mode that holds a few per
# cent of Pf.
_POINTS = 48
# The step of the finite differences in the unit cube, and the limits of SLSQP.
_STEP, _ITERATIONS, _TOLERANCE = 1e-4, 25, 1e-4
# At most `_MOST_MODELS` models are built. One is accepted once it predicts the least slack within
# `_AGREEMENT` in β. Larger slacks may be less accurate.
_MOST_MODELS, _AGREEMENT = 5, 0.002
# The previous model stays as a constraint, relaxed by this much β. Otherwise the optimiser could
# walk back into a failure mode that only that model has points in.
_EASED = 0.25

At = Callable[[Position], Fits]
"""A function from a position to the surrogates for the inputs there."""


@dataclass(frozen=True)
class SlackModel:
    """A smooth approximation of the slacks near one position.

    A few points at each limit's quantile represent its failures. As the design moves, each point's
    contribution to Pf grows exponentially with the decrease of its margin.

    Attributes:
        limits: The limits.
        slacks: Their slacks at the position.
        points: The same number of points for each limit, one limit after another.
        values: For each limit, the margins at its points at the position.
    """

    limits: Sequence[Limit]
    slacks: Array
    points: Tensor
    values: list[Tensor]

    @staticmethod
    def of(limits: Sequence[Limit], at: Fits, count: int = _POINTS) -> "SlackModel":
        """Build the model at the position of the fits `at`, with `count` points for each limit."""
        slacks, points, values = zip(*(limit.measure(at, count) for limit in limits), strict=True)
        return SlackModel(limits, np.array(slacks), torch.cat(points), list(values))

    def thinned(self, stride: int) -> "SlackModel":
        """Return a rougher and quicker model, with one of every `stride` points."""
        points = torch.cat([own[::stride] for own in self.points.chunk(len(self.limits))])
        return replace(self, points=points, values=[own[::stride] for own in self.values])

    def __call__(self, designs: Sequence[Fits]) -> Array:
        """Predict the slacks at other `designs`, as designs × limits."""
        x = torch.stack([at.embedded(self.points) for at in designs]).chunk(len(self.limits), 1)
        gains = []
        for limit, own, before in zip(self.limits, x, self.values, strict=True):
            change = (limit.values(own.flatten(0, 1)).view(len(own), -1) - before) / limit.slope
            # This approximates −d ln Φ(−β) / dβ.
            rate = (limit.beta + math.hypot(limit.beta, 2)) / 2
            gains.append((math.log(len(before)) - (-rate * change).logsumexp(1)) / rate)
        return self.slacks + torch.stack(gains, 1).numpy()


def distance(a: Sequence[float], b: Sequence[float]) -> float:
    """Return the largest difference between two positions in any one parameter."""
    return float(np.abs(np.subtract(a, b)).max())


def descend(
    costs: Costs, at: At, limits: Sequence[Limit], start: Position, shortfall: float
) -> tuple[Position, SlackModel]:
    """Find the cheapest design near `start` that meets the limits, or else the safest.

    Only the continuous parameters move.

    Args:
        costs: The cost and the constraints.
        at: The surrogates by position.
        limits: The requirements, with their targets lowered by `shortfall`.
        start: The position to start from.
        shortfall: The shortfall there, as far as it is known.

    Returns:
        The optimum, and the model there.
    """
    models, radius = [SlackModel.of(limits, at(start))], 1.0
    for _ in range(_MOST_MODELS if costs.family.continuous else 0):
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
    return start, models[-1]


def _optimum(
    costs: Costs, at: At, models: list[SlackModel], start: Position, shortfall: float, radius: float
) -> Position:
    """Minimise the cost plus a penalty on the shortfall, within `radius` of `start`.

    With a penalty in place of a hard constraint, there is a solution even if no design is safe.
    """
    count = len(start)

    def around(position: Position) -> tuple[list[Position], Array]:
        """The position and its neighbours for finite differences, and the steps to those."""
        steps = np.where(np.array(position) > 0.5, -_STEP, _STEP)
        moved = (position + np.diag(steps)).tolist()
        return [position, *map(costs.family.snapped, moved)], steps

    @cache
    def linearised(position: Position) -> tuple[Array, Array]:
        """The slacks at the position, and their Jacobian in the optimiser's variables."""
        positions, steps = around(position)
        *earlier, slacks = (model(list(map(at, positions))) for model in models)
        slacks = np.hstack([slacks, *(each + _EASED for each in earlier)])
        return slacks[0], np.column_stack([(slacks[1:] - slacks[0]).T / steps, slacks[0] * 0 + 1])

    def inside(z: Array) -> Position:
        return tuple(z[:count].clip(0, 1).tolist())

    here, *moved = map(costs.cost, around(start)[0])
    unit = max(float(np.linalg.norm(np.subtract(moved, here))) / _STEP, 1e-3 * costs.spread)
    # The last variable is the change in the shortfall, which is added to every slack.
    slacks = {
        "type": "ineq",
        "fun": lambda z: linearised(inside(z))[0] + z[-1],
        "jac": lambda z: linearised(inside(z))[1],
    }
    found = costs.minimize(
        lambda z: (costs.cost(inside(z)) - here) / unit + _PENALTY * (z[-1] + shortfall),
        np.append(start, max(-linearised(start)[0].min(), -shortfall)),
        [slacks],
        [(-shortfall, np.inf)],
        radius,
        maxiter=_ITERATIONS,
        ftol=_TOLERANCE,
    )
    return costs.nearest(inside(found))
