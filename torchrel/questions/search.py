"""The cheapest design on the surrogates: a screen of the ranges, and descents from there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchrel._base.state import State
from torchrel.inputs.parametric.family import Position
from torchrel.learning.cases import SHARED_SAMPLE, Case, CaseState, Knowledge
from torchrel.moments.estimate import failure_probability
from torchrel.pools.importance import MixtureState
from torchrel.pools.plain import GrowthState
from torchrel.questions.costs import Costs
from torchrel.questions.descent import At, SlackModel, descend, distance
from torchrel.questions.requirements import Limit, Requirement
from torchrel.questions.targets import Targets, with_worst
from torchrel.records.points import Array
from torchrel.stopping.goal import DISTRUST, Goal

# In deviations of the surrogates: as hopeful as their 95 % band allows.
OPTIMISM = 2.0
# A design that cannot meet its targets is judged at a β that it does reach, but no lower than this.
_LOWEST_BETA = -1.5
# A sample is drawn again once the design or its β has moved this far, but only so often in a step.
_MOVED, _MOVED_BETA, _MOST_SAMPLES = 0.1, 0.3, 3
# A shortfall in β under this is a descent's own inexactness.
_NO_SHORTFALL = 0.005
# Optima this far apart may be in different basins, and starts lie farther apart still.
_DISTINCT, _APART = 0.12, 0.2
# A screen has so many points for each limit, and is trusted no better than to this much β.
_SCREEN_POINTS, _SCREEN_ERROR = 6, 0.3
# The best design changes basins for this share of the cost, or if unsafe for this much β. Samples
# alone would toss it between two that are equal.
_CHEAPER, _SAFER = 0.001, 0.05
# A cost near zero is judged by this share of its spread over the ranges.
_LEAST_COST = 0.1
# Targets that differ by less than this much β are served by the same probes and audits.
_ALIKE = 0.35
# Of many margins, one that is left out is followed once it exceeds its target by this factor, by a
# sample of so many failures: in a step, and at the end.
_USAGE, _FINAL_USAGE = (1.15, 1024), (1.03, 8192)


class Track(State, frozen=True):
    """A design that is followed from step to step."""

    position: Position
    shortfall: float = 0.0
    """By how much β the worst of its margins misses its target."""
    pools: tuple[tuple[int, MixtureState | GrowthState], ...] = ()
    """By the requirements' columns."""


@dataclass(frozen=True, eq=False)
class Optimum:
    track: Track
    cost: float
    limits: list[Limit]
    slacks: Array
    """Of each limit."""

    @property
    def position(self) -> Position:
        return self.track.position

    def beats(self, other: "Optimum", by_beta: float = 0.0, by_cost: float = 0.0) -> bool:
        """Whether it is safer by that much, or as safe as is asked and that much cheaper."""
        own, theirs = self.track.shortfall, other.track.shortfall
        if theirs:
            return not own or own < theirs - by_beta
        return not own and self.cost < other.cost - by_cost


@dataclass(frozen=True)
class DesignSearch:
    """On one step's surrogates. `at` gives the fits for the inputs at a position."""

    known: Knowledge
    costs: Costs
    targets: Targets
    requirements: Sequence[Requirement]
    at: At

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(each.column for each in self.requirements)

    def follow(self, track: Track, optimism: float = 0.0) -> Optimum:
        """The local optimum next to `track`."""
        for _ in range(_MOST_SAMPLES):
            start, found = track, self.descend(*self.limits(track, optimism))
            track = found.track
            near = distance(track.position, start.position) < _MOVED
            if near and abs(track.shortfall - start.shortfall) < _MOVED_BETA:
                break
        return found

    def limits(self, track: Track, optimism: float) -> tuple[list[Limit], Track]:
        """With fresh samples at `track`, which takes up the pools' states."""
        at, before, limits, pools = self.at(track.position), dict(track.pools), [], []
        for each in self.requirements:
            beta, state = max(each.beta - track.shortfall, _LOWEST_BETA), before.get(each.column)
            limit, state = Limit.adapted(self.known, each, at, beta, optimism, state)
            # What a lower β does not take up of the shortfall eases the limit.
            rest = beta - (each.beta - track.shortfall)
            limits.append(replace(limit, reserve=limit.reserve - rest))
            pools.append((each.column, state))
        return limits, Track(track.position, track.shortfall, tuple(pools))

    def descend(self, limits: list[Limit], track: Track) -> Optimum:
        position, slacks = descend(self.costs, self.at, limits, track.position, track.shortfall)
        shortfall = track.shortfall - float(slacks.min())
        track = Track(position, shortfall if shortfall > _NO_SHORTFALL else 0.0, track.pools)
        return Optimum(track, self.costs.cost(position), limits, slacks)

    def challenge(
        self, best: Optimum, hopeful: Optimum, starts: Sequence[Track]
    ) -> tuple[Optimum, Optimum]:
        """The two optima after hopeful descents from `starts`, and a sober one from their best."""
        for start in [*starts, *[best.track] * best.beats(hopeful)]:
            if (found := self.follow(start, OPTIMISM)).beats(hopeful):
                hopeful = found
        gain = _SAFER, _CHEAPER * self.size(best)
        if distance(hopeful.position, best.position) > _DISTINCT and hopeful.beats(best, *gain):
            best = found if (found := self.follow(hopeful.track)).beats(best, *gain) else best
        return best, hopeful

    def size(self, solution: Optimum) -> float:
        """What a saving is measured against."""
        return max(abs(solution.cost), _LEAST_COST * self.costs.spread)

    def starts(self, best: Optimum, count: int) -> list[Track]:
        """Far from `best` and from one another; first those that may be safe, and are cheap.

        The screen knows only the modes that govern at `best`, so it errs on the hopeful side.
        """
        limits = [replace(limit, optimism=OPTIMISM) for limit in best.limits]
        model = SlackModel.of(limits, self.at(best.position), _SCREEN_POINTS)
        slacks = model([self.at(position) for position in self.costs.candidates])
        misses = (-slacks.min(1) - _SCREEN_ERROR).clip(min=0)
        chosen = [best.position]
        for k in np.lexsort([self.costs.of_candidates, misses]).tolist():
            position = self.costs.candidates[k]
            if len(chosen) <= count and all(distance(position, each) > _APART for each in chosen):
                chosen.append(position)
        return [Track(position, best.track.shortfall, best.track.pools) for position in chosen[1:]]

    def margin(self, requirement: Requirement, position: Position, state: CaseState) -> Case:
        """One requirement's own case, without checks."""
        distrust = 1.0 if requirement.beta >= self._strictest - _ALIKE else DISTRUST
        goal = replace(self._goal(requirement.beta), distrust=distrust)
        return self.known.case(requirement.at(self.at(position)), goal, state)

    def whole(self, position: Position) -> Case:
        """The case of all margins in series, or of the user's system."""
        return self.known.case(self.at(position), self._goal(self._strictest), CaseState())

    def checked(self, position: Position, state: CaseState) -> Case:
        """The same under the checks, less any margins whose mild targets would drown the others."""
        beta = self._strictest
        fits = self.targets.among(self.known, self.at(position), beta - _ALIKE, beta)
        return self.known.case(fits, replace(self._goal(beta), checked=True), state)

    def followed(self, position: Position, *, final: bool) -> tuple[int, ...]:
        """The columns for the next step: of many margins, also one that exceeds its target here."""
        known, targets = self.known, self.targets
        if targets.follows_all(known):
            return self.columns
        excess, count = _FINAL_USAGE if final else _USAGE
        usages = []
        for beta in targets.groups(known.data.margins):
            fits = targets.among(known, self.at(position), beta, beta)
            case = known.case(fits, self._goal(beta), CaseState())
            usages.append(targets.usage(case.refined(SHARED_SAMPLE) if final else case, count))
        return with_worst(self.columns, torch.stack(usages).sum(0), excess)

    @property
    def _strictest(self) -> float:
        return float(self.targets.by_column(self.known.data.margins).max())

    def _goal(self, beta: float) -> Goal:
        return Goal(self.known.rtol, below=failure_probability(beta), checked=False)
