"""The cheapest design on the surrogates: a screen of the ranges, and descents from there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.family import Position
from torchrel.learning.cases import Knowledge
from torchrel.learning.fits import Fits
from torchrel.models.state import State
from torchrel.pools.importance import MixtureState
from torchrel.pools.plain import GrowthState
from torchrel.questions.costs import Costs
from torchrel.questions.requirements import Limit, Requirement
from torchrel.records.points import Array

# The price of a shortfall of 1 in β, in the cost of crossing the ranges. No safe design costs that.
_PENALTY = 30.0
# A design that cannot meet its targets is judged at a β that it does reach, but no lower than this.
_LOWEST_BETA = -1.5
# The points that give a quantile's gradient, and those that stand for it in a screen.
_GRADIENT_POINTS, _SCREEN_POINTS = 32, 6
_STEP, _ITERATIONS, _TOLERANCE = 1e-3, 20, 3e-4
# A sample is drawn again for a design that has moved this far, but only so often in a step.
_MOVED, _MOST_SAMPLES = 0.05, 3
# A shortfall in β under this is a descent's own inexactness.
NO_SHORTFALL = 0.005
# Starts lie this far apart, and a screen is trusted no better than to this much β.
_APART, _SCREEN_ERROR = 0.2, 0.3


class Track(State, frozen=True):
    """A design that is followed from step to step."""

    position: Position
    shortfall: float = 0.0
    """By how much β the worst of its margins misses its target."""
    pools: tuple[tuple[int, MixtureState | GrowthState], ...] = ()
    """By the requirements' columns."""


@dataclass(frozen=True)
class Solution:
    track: Track
    cost: float
    limits: list[Limit]
    slacks: Array
    """Of each limit, at targets that are lowered by the shortfall."""

    @property
    def position(self) -> Position:
        return self.track.position

    def beats(self, other: "Solution", by_beta: float, by_cost: float) -> bool:
        """Whether it is safer by that much, or no less safe and that much cheaper."""
        own, theirs = self.track.shortfall, other.track.shortfall
        if theirs > NO_SHORTFALL:
            return own <= NO_SHORTFALL or own < theirs - by_beta
        return own <= NO_SHORTFALL and self.cost < other.cost - by_cost


def distance(a: Sequence[float], b: Sequence[float]) -> float:
    return float(np.abs(np.subtract(a, b)).max())


@dataclass(frozen=True)
class Search:
    """On one step's surrogates. `at` gives the fits for the inputs at a position."""

    known: Knowledge
    costs: Costs
    requirements: Sequence[Requirement]
    at: Callable[[Position], Fits] = field(repr=False)

    def follow(self, track: Track, optimism: float = 0.0) -> Solution:
        """The local optimum next to `track`."""
        for _ in range(_MOST_SAMPLES):
            start, (limits, track) = track, self.limits(track, optimism)
            found = self.descend(limits, track)
            track = found.track
            moved = max(
                distance(track.position, start.position), abs(track.shortfall - start.shortfall) / 5
            )
            if moved < _MOVED:
                break
        return found

    def limits(self, track: Track, optimism: float) -> tuple[list[Limit], Track]:
        """With fresh samples at `track`, which takes up the pools' states."""
        at, before, limits, pools = self.at(track.position), dict(track.pools), [], []
        for each in self.requirements:
            beta = max(each.beta - track.shortfall, _LOWEST_BETA)
            limit, state = Limit.adapted(
                self.known, each, at, beta, optimism, before.get(each.column)
            )
            # The lowered β is a means to measure; what is left of the shortfall eases the limit.
            eased = limit.reserve - (track.shortfall - (each.beta - beta))
            limits.append(replace(limit, reserve=eased))
            pools.append((each.column, state))
        return limits, Track(track.position, track.shortfall, tuple(pools))

    def descend(self, limits: list[Limit], track: Track) -> Solution:
        """Least cost plus a steep price on the shortfall, so that there always is a solution."""
        start, count, costs = np.array(track.position), len(track.position), self.costs
        unit = max(self._steepness(track.position), 1e-3 * costs.spread)

        @cache
        def measured(position: Position) -> tuple[Array, list[Tensor]]:
            at = self.at(position)
            slacks, points = zip(*(e.measure(at, _GRADIENT_POINTS) for e in limits), strict=True)
            return np.array(slacks), list(points)

        def inside(z: Array) -> Position:
            return tuple(z[:count].clip(0, 1).tolist())

        def jacobian(z: Array) -> Array:
            position = inside(z)
            steps = np.where(np.array(position) > 0.5, -_STEP, _STEP)
            moved = [position, *map(tuple, (position + np.diag(steps)).tolist())]
            slacks = self._mean_slacks(limits, measured(position)[1], moved)
            return np.column_stack([((slacks[1:] - slacks[0]).T / steps), np.ones(len(limits))])

        def shortfall(position: Position) -> float:
            return max(track.shortfall - float(measured(position)[0].min()), 0.0)

        # The last variable is the change in the shortfall.
        found = costs.minimize(
            lambda z: costs.cost(inside(z)) / unit + _PENALTY * z[-1],
            np.append(start, shortfall(track.position) - track.shortfall),
            [{"type": "ineq", "fun": lambda z: measured(inside(z))[0] + z[-1], "jac": jacobian}],
            [(-track.shortfall, np.inf)],
            maxiter=_ITERATIONS,
            ftol=_TOLERANCE,
        )
        ends = [end for end in (costs.nearest(inside(found)), track.position) if costs.allows(end)]
        position = min(
            ends or [costs.candidates[0]],
            key=lambda end: costs.cost(end) / unit + _PENALTY * max(shortfall(end), NO_SHORTFALL),
        )
        missed = shortfall(position) * (shortfall(position) > NO_SHORTFALL)
        slacks = measured(position)[0] + missed - track.shortfall
        return Solution(Track(position, missed, track.pools), costs.cost(position), limits, slacks)

    def starts(self, best: Solution, optimism: float, count: int) -> list[Track]:
        """Far from `best` and from one another; first those that look safe and cheap.

        The screen knows only the modes that govern at `best`, so it errs on the hopeful side.
        """
        limits = [replace(limit, optimism=optimism) for limit in best.limits]
        points = [limit.measure(self.at(best.position), _SCREEN_POINTS)[1] for limit in limits]
        slacks = self._mean_slacks(limits, points, self.costs.candidates)
        misses = (-slacks.min(1) - _SCREEN_ERROR).clip(min=0)
        chosen = [best.position]
        for k in np.lexsort([self.costs.of_candidates, misses]).tolist():
            position = self.costs.candidates[k]
            if len(chosen) <= count and all(distance(position, each) > _APART for each in chosen):
                chosen.append(position)
        return [Track(position, best.track.shortfall, best.track.pools) for position in chosen[1:]]

    def _mean_slacks(
        self, limits: Sequence[Limit], points: Sequence[Tensor], positions: Sequence[Any]
    ) -> Array:
        """Positions × limits, from as many `points` for each limit."""
        u = torch.cat(list(points))
        x = torch.stack([self.at(position).locate(u) for position in positions])
        own = (part.flatten(0, 1) for part in x.chunk(len(limits), 1))
        pairs = zip(limits, own, strict=True)
        means = [e.slack(e.values(part).view(len(positions), -1).mean(1)) for e, part in pairs]
        return torch.stack(means, 1).numpy()

    def _steepness(self, position: Position) -> float:
        steps = np.diag(np.where(np.array(position) > 0.5, -_STEP, _STEP))
        changes = [self.costs.cost(position + step) - self.costs.cost(position) for step in steps]
        return float(np.linalg.norm(changes)) / _STEP
