"""The global search for the cheapest design on the surrogates.

A rough screening of the ranges gives starting points, and `descent` optimises the continuous
parameters from each. `stock` proposes other listed values to try.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchrel._base import State
from torchrel.inputs import Position
from torchrel.learning.cases import SHARED_SAMPLE, Case, CaseState, Knowledge
from torchrel.moments.estimate import failure_probability
from torchrel.pools import GrowthState, MixtureState
from torchrel.questions.designs.costs import Costs
from torchrel.questions.designs.descent import At, SlackModel, descend, distance
from torchrel.questions.designs.stock import Neighbourhood
from torchrel.questions.designs.targets import Targets, with_worst
from torchrel.questions.requirements import Limit, Requirement
from torchrel.records.points import Array
from torchrel.stopping.goal import UNAUDITED_FACTOR, Goal

# The optimistic search adds this many standard deviations to the surrogates' means, which is the
# upper end of their 95 % band.
OPTIMISM = 2.0
# If a design misses its targets, its quantiles are taken at the β that it does reach, but not below
# this.
_LOWEST_BETA = -1.5
# A sample is drawn again once the design has moved by `_MOVED` in the unit cube or its shortfall
# has changed by `_MOVED_BETA`, up to `_MOST_SAMPLES` times in a step.
_MOVED, _MOVED_BETA, _MOST_SAMPLES = 0.1, 0.3, 3
# A shortfall of less than this in β is the optimiser's own error, and counts as none.
_NO_SHORTFALL = 0.005
# Listed values cannot be adjusted afterwards. So sizes that fall short by less than `CLOSE_CALL`,
# which is a few times the error of a step's samples, count as safe until a large sample rejects
# them. A fine catalogue has very many such, so each rejection lowers this by `_PER_REJECTION`.
CLOSE_CALL, _PER_REJECTION = 0.025, 0.003
# A search tries up to this many other sizes: in a usual step, and when it is thorough. If there are
# continuous parameters too, each trial is an optimisation of those, so it tries a third as many.
_TRIALS, _THOROUGH_TRIALS = 9, 30
# Sizes that are to replace unsafe ones must gain this much in β.
_LEAST_GAIN = 0.01
# Distances in the unit cube. Optima farther apart than `_DISTINCT` may be different local optima.
# Starting points are at least `_APART` from one another.
_DISTINCT, _APART = 0.12, 0.2
# The screening uses only `_SCREENING_POINTS` points for each limit, so it ignores shortfalls of up
# to `_SCREENING_ERROR` in β.
_SCREENING_POINTS, _SCREENING_ERROR = 6, 0.3
# Another local optimum replaces the best one only if it saves the fraction `_CHEAPER` of the cost
# or, if neither is safe, gains `_SAFER` in β. Otherwise sampling error would make the search
# alternate between two equal ones.
_CHEAPER, _SAFER = 0.001, 0.05
# If the cost is near zero, savings are measured against this fraction of its standard deviation.
_LEAST_COST = 0.1
# Margins whose targets differ by less than this in β share the same probes and audits.
_ALIKE = 0.35
# Of many margins, the search follows only some. Another joins them once its Pf, relative to its
# target, exceeds theirs by a factor. These are that factor and the number of sampled failures that
# it is judged by: in a usual step, and before the study ends.
_USAGE, _FINAL_USAGE = (1.15, 1024), (1.03, 8192)


class Track(State, frozen=True):
    """The state of an optimum that is followed from step to step."""

    position: Position
    shortfall: float = 0.0
    """The largest amount by which the β of one of its margins misses its target."""
    pools: tuple[tuple[int, MixtureState | GrowthState], ...] = ()
    """The state of each requirement's pool, by its column."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local optimum in this step, with the `limits` that it was found on and their `model`."""

    track: Track
    cost: float
    limits: list[Limit]
    model: SlackModel

    @property
    def slacks(self) -> Array:
        """The slack of each limit."""
        return self.model.slacks

    @property
    def position(self) -> Position:
        """Its parameters, in the unit cube."""
        return self.track.position

    def beats(self, other: "Optimum", by_beta: float = 0.0, by_cost: float = 0.0) -> bool:
        """Return whether this design is better than `other`.

        If `other` is safe enough, this one must be so too, and cheaper by `by_cost`. If not, this
        one must be safe enough, or safer by `by_beta`.
        """
        own, theirs = self.track.shortfall, other.track.shortfall
        if theirs:
            return not own or own < theirs - by_beta
        return not own and self.cost < other.cost - by_cost


@dataclass(frozen=True)
class DesignSearch:
    """Finds optima, and makes the cases at them, on one step's surrogates.

    Attributes:
        known: The step's runs and surrogates.
        costs: The cost and the constraints.
        targets: The targets of all margins.
        requirements: The margins that the search follows.
        at: The fits for the inputs at a position.
        rejected: The sizes that are not to count as safe, as `Family.sizes` gives them.
        thorough: Whether to try more sizes than a usual step has time for.
    """

    known: Knowledge
    costs: Costs
    targets: Targets
    requirements: Sequence[Requirement]
    at: At
    rejected: frozenset[tuple[int, ...]] = frozenset()
    thorough: bool = False

    @property
    def columns(self) -> tuple[int, ...]:
        """The columns of the margins that the search follows."""
        return tuple(each.column for each in self.requirements)

    def follow(self, track: Track, optimism: float = 0.0) -> Optimum:
        """Return the local optimum next to `track`, with `optimism` deviations added to g."""
        for _ in range(_MOST_SAMPLES):
            start, (limits, track) = track, self.limits(track, optimism)
            found = self._with_best_sizes(self.descend(limits, track), track)
            track = found.track
            near = distance(track.position, start.position) < _MOVED
            if near and abs(track.shortfall - start.shortfall) < _MOVED_BETA:
                break
        return found

    def limits(self, track: Track, optimism: float) -> tuple[list[Limit], Track]:
        """Draw fresh samples at `track`. Return the limits, and `track` with the pools' states."""
        at, before, limits, pools = self.at(track.position), dict(track.pools), [], []
        for each in self.requirements:
            beta, state = max(each.beta - track.shortfall, _LOWEST_BETA), before.get(each.column)
            limit, state = Limit.adapted(self.known, each, at, beta, optimism, state)
            # β is clamped at `_LOWEST_BETA`, and the constraint is relaxed by the remaining
            # shortfall.
            rest = beta - (each.beta - track.shortfall)
            limits.append(replace(limit, reserve=limit.reserve - rest))
            pools.append((each.column, state))
        return limits, Track(track.position, track.shortfall, tuple(pools))

    def descend(self, limits: list[Limit], track: Track) -> Optimum:
        """Optimise the continuous parameters from `track`, on the fixed samples of `limits`."""
        position, model = descend(self.costs, self.at, limits, track.position, track.shortfall)
        shortfall = track.shortfall - float(model.slacks.min())
        is_short = shortfall > self._tolerance(limits) or self._sizes(position) in self.rejected
        track = Track(position, max(shortfall, _NO_SHORTFALL) if is_short else 0.0, track.pools)
        return Optimum(track, self.costs.cost(position), limits, model)

    def is_rejected(self, design: Optimum) -> bool:
        """Return whether the sizes of `design` were rejected."""
        return self._sizes(design.position) in self.rejected

    def other_sizes(self, one: Optimum, other: Optimum) -> bool:
        """Return whether the two designs differ in a listed value."""
        return self._sizes(one.position) != self._sizes(other.position)

    def _with_best_sizes(self, best: Optimum, sampled: Track) -> Optimum:
        """Improve `best` by other listed values, on its samples, which were drawn at `sampled`."""
        family, limits = self.costs.family, best.limits
        if not family.stock:
            return best
        trials = (_THOROUGH_TRIALS if self.thorough else _TRIALS) // (3 if family.continuous else 1)
        tried = {self._sizes(best.position), *self.rejected}
        around = self._around(best, sampled.shortfall)
        listed = around.shortlist(tried)
        while listed and (trials := trials - 1) >= 0:
            tried.add(self._sizes(position := listed.pop(0)))
            found = self.descend(limits, Track(position, sampled.shortfall, sampled.pools))
            if found.beats(best):
                best, around = found, self._around(found, sampled.shortfall)
                listed = around.shortlist(tried)
            else:
                listed = around.passing(listed, found.model)
        return best

    def _around(self, best: Optimum, lowered: float) -> Neighbourhood:
        """The neighbourhood of `best`, whose limits have their targets reduced by `lowered`."""
        needed, ceiling = lowered - self._tolerance(best.limits), best.cost
        if best.track.shortfall:
            needed, ceiling = min(needed, best.slacks.min() + _LEAST_GAIN), math.inf
        aim = needed, lowered, ceiling, self.thorough
        return Neighbourhood(self.costs, self.at, best.position, best.model, *aim)

    def _tolerance(self, limits: list[Limit]) -> float:
        """The shortfall up to which a design counts as safe on these `limits`."""
        family, close = self.costs.family, CLOSE_CALL - _PER_REJECTION * len(self.rejected)
        if not family.stock:
            return _NO_SHORTFALL
        # The optimiser drives the shortfall to zero, so with it the tolerance must stay positive.
        close = max(close, _NO_SHORTFALL) if family.continuous else close
        return min(close, _NO_SHORTFALL) if limits[0].optimism else close

    def _sizes(self, position: Position) -> tuple[int, ...]:
        return self.costs.family.sizes(position)

    def challenge(
        self, best: Optimum, hopeful: Optimum, starts: Sequence[Track]
    ) -> tuple[Optimum, Optimum]:
        """Try to improve both optima.

        Args:
            best: The optimum by the surrogates' means.
            hopeful: The optimistic one.
            starts: Further starting points for the optimistic search.

        Returns:
            The two optima. If the optimistic one is distinct and better, the search by the means
            has been repeated from there.
        """
        for start in [*starts, *[best.track] * best.beats(hopeful)]:
            if (found := self.follow(start, OPTIMISM)).beats(hopeful):
                hopeful = found
        gain = _SAFER, _CHEAPER * self.cost_scale(best) * bool(self.costs.family.continuous)
        apart = distance(hopeful.position, best.position) > _DISTINCT
        if (apart or self.other_sizes(hopeful, best)) and hopeful.beats(best, *gain):
            best = found if (found := self.follow(hopeful.track)).beats(best, *gain) else best
        return best, hopeful

    def cost_scale(self, solution: Optimum) -> float:
        """Return the cost that a saving is compared with: that of `solution`, unless it is tiny."""
        return max(abs(solution.cost), _LEAST_COST * self.costs.spread)

    def starts(self, best: Optimum, count: int) -> list[Track]:
        """Choose up to `count` starting points that lie far from `best` and from one another.

        Those that may be safe come first, and among them the cheap ones. The screening knows only
        the failure modes that govern at `best`, so it is optimistic.
        """
        limits = [replace(limit, optimism=OPTIMISM) for limit in best.limits]
        model = SlackModel.of(limits, self.at(best.position), _SCREENING_POINTS)
        slacks = model([self.at(position) for position in self.costs.candidates])
        misses = (-slacks.min(1) - _SCREENING_ERROR).clip(min=0)
        chosen = [best.position]
        for k in np.lexsort([self.costs.of_candidates, misses]).tolist():
            position = self.costs.candidates[k]
            if len(chosen) <= count and all(distance(position, each) > _APART for each in chosen):
                chosen.append(position)
        return [Track(position, best.track.shortfall, best.track.pools) for position in chosen[1:]]

    def margin(self, requirement: Requirement, position: Position, state: CaseState) -> Case:
        """Return one requirement's case at `position`, without the stopping rule's checks."""
        factor = 1.0 if requirement.beta >= self._strictest - _ALIKE else UNAUDITED_FACTOR
        goal = replace(self._goal(requirement.beta), error_factor=factor)
        return self.known.case(requirement.at(self.at(position)), goal, state)

    def whole(self, position: Position) -> Case:
        """Return the case of all margins in series, or of the user's system, at `position`."""
        return self.known.case(self.at(position), self._goal(self._strictest), CaseState())

    def checked(self, position: Position, state: CaseState) -> Case:
        """Return the case that gets the stopping rule's checks at `position`.

        It has only the margins with the strictest targets, whose failures the others would hide.
        """
        beta = self._strictest
        fits = self.targets.among(self.known, self.at(position), beta - _ALIKE, beta)
        return self.known.case(fits, replace(self._goal(beta), checked=True), state)

    def followed(self, position: Position, *, final: bool) -> tuple[int, ...]:
        """Choose the margins for the next step's search.

        Args:
            position: The current design.
            final: Whether the study is about to end, which calls for larger samples.

        Returns:
            The present columns, and that of any other margin that misses its target most.
        """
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
