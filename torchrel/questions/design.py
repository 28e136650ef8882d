"""The cheapest parameters that meet the targets.

Each step finds two optima on the surrogates: the best by their means, and the best if they erred
to the safe side everywhere. While the hopeful one is clearly better, every other run goes to
refute or confirm it. The rest narrow the margins at the best, which then gets the checks.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

from torchrel.inputs.family import Position
from torchrel.learning.cases import Case, CaseState, Knowledge
from torchrel.learning.question import Findings, Focus
from torchrel.models.state import State
from torchrel.moments.estimate import failure_probability
from torchrel.questions.costs import Costs
from torchrel.questions.final_design import FinalDesign, margin_goal
from torchrel.questions.parametric import ParametricQuestion
from torchrel.questions.search import Search, Solution, Track, distance
from torchrel.questions.targets import Targets, with_worst
from torchrel.records.margins import Margins
from torchrel.results.design import Design
from torchrel.stopping.goal import Goal

# In deviations of the surrogates: as hopeful as their 95 % band allows.
_OPTIMISM = 2.0
# A hopeful design is worth runs if it saves this share of the cost, or is this much safer where no
# design is safe enough; unless the means put it within this much β of the targets anyway.
_SAVING, _SAFER, _SETTLED = 0.005, 0.1, 0.06
# A cost near zero is judged by this share of its spread over the ranges.
_LEAST_COST = 0.1
# The starts of a global search: a step tries one of these in turn, and the last step all.
_STARTS = 4
# A margin with this much slack, even if the surrogate erred against it, needs no estimate yet.
_AMPLE = 0.7
# Checks narrow the intervals too, so they start while the widest is still this many times too wide.
_NEARLY = 1.5
# They stay where they began until the best design has moved this far, or Pf there by this factor.
_MOVED, _CHANGED = 0.12, 2.0
# Of many margins, a step also follows the one that most exceeds its target, from so many points.
_EXCESS, _USAGE_POINTS = 1.15, 1024


class DesignState(State, frozen=True):
    followed: tuple[int, ...]
    best: Track
    hopeful: Track
    margins: tuple[tuple[int, CaseState], ...] = ()
    checked: Position | None = None
    checked_pf: float = 0.0
    whole: CaseState = CaseState()


class Cheapest(ParametricQuestion[Design]):
    state_type: ClassVar = DesignState

    def __init__(
        self,
        inputs: Any,
        ranges: Any,
        cost: Any,
        target_beta: Any,
        constraints: Any,
        system: object,
    ) -> None:
        self.targets = Targets.read(target_beta, system)
        super().__init__(inputs, ranges)
        self.costs = Costs(self.family, cost, constraints)

    def describe(self) -> dict[str, Any]:
        return self._described("design", target_beta=self.targets.beta)

    def check_margins(self, margins: Margins, system: object) -> None:
        self.targets.by_column(margins)

    def allowed(self, position: Position) -> Position:
        nearest = self.costs.nearest(position)
        if self.costs.allows(nearest):
            return nearest
        return min(self.costs.candidates, key=partial(distance, position))

    def findings(self, known: Knowledge, state: DesignState | None) -> Findings[Design]:
        start = Track(self.allowed(self.family.centre))
        state = state or DesignState((), start, start)
        # The same directory may be resumed with other constraints.
        best, hopeful = (
            t if self.costs.allows(t.position) else start for t in (state.best, state.hopeful)
        )
        followed = self.targets.followed(known, state.followed)
        requirements = [self.targets.requirement(known, column) for column in followed]
        search = Search(known, self.costs, requirements, self.fits_by_position(known.fits))
        return _Step(self, search, state, *self._optima(search, best, hopeful)).findings()

    def unanswered(self, **common: Any) -> Design:
        parameters = dict.fromkeys(self.family.ranges, math.nan)
        nothing = {"inputs": None, "components": {}, "targets": {}, "governing": ()}
        fields: dict[str, Any] = {"parameters": parameters, "cost": math.nan} | nothing | common
        ranges = {name: (low, high) for name, (low, high) in self.family.ranges.items()}
        return Design(**fields, ranges=ranges)

    def _optima(self, search: Search, best: Track, hopeful: Track) -> tuple[Solution, Solution]:
        found, hoped = search.follow(best), search.follow(hopeful, _OPTIMISM)
        if search.known.step % 2:
            starts = search.starts(found, _OPTIMISM, _STARTS)
            turn = search.known.step // 2 % max(len(starts), 1)
            return challenged(search, found, hoped, starts[turn : turn + 1])
        return challenged(search, found, hoped, [])


def challenged(
    search: Search, best: Solution, hopeful: Solution, starts: list[Track]
) -> tuple[Solution, Solution]:
    """The two optima after hopeful descents from `starts`, and a sober one from their best."""
    if best.beats(hopeful, 0.0, 0.0):
        starts = [*starts, best.track]
    for start in starts:
        if (found := search.follow(start, _OPTIMISM)).beats(hopeful, 0.0, 0.0):
            hopeful = found
    if distance(hopeful.position, best.position) > _MOVED:
        found = search.follow(hopeful.track)
        best = found if found.beats(best, _SETTLED, _saving(search, best) / 5) else best
    return best, hopeful


def _saving(search: Search, best: Solution) -> float:
    return _SAVING * max(abs(best.cost), _LEAST_COST * search.costs.spread)


@dataclass(frozen=True)
class _Step:
    question: Cheapest
    search: Search
    before: DesignState
    best: Solution
    hopeful: Solution

    def findings(self, searched: bool = False) -> Findings[Design]:
        known, before, whole = self.search.known, self.before, self._whole
        margins = sorted(self._margins.values(), key=lambda case: -case.urgency)
        unmet = [case for case in margins if case.status == "running"]
        unmet += [whole] if whole and whole.status == "running" else []
        doubts, followed = self._doubts, self._followed
        final = FinalDesign(
            self.question.targets,
            self.question.family,
            self.search,
            self.best,
            self._margins,
            whole,
        )
        status = "running"
        if whole and not (unmet or doubts) and followed == final.followed:
            if not searched:
                starts = self.search.starts(self.best, _OPTIMISM, _STARTS)
                best, hopeful = challenged(self.search, self.best, self.hopeful, starts)
                return replace(self, best=best, hopeful=hopeful).findings(searched=True)
            status, unmet, followed = final.status, final.unmet, final.polished.followed
        own = [Focus(case.fits, case.pool) for case in unmet]
        # Checks at a design that may yet be beaten could be wasted, so they take turns too.
        exploring = bool(doubts) and (known.step % 2 == 0 or not own)
        focus = doubts + own if exploring else own + doubts
        state = DesignState(
            followed,
            self.best.track,
            self.hopeful.track,
            tuple((column, case.state) for column, case in self._margins.items()),
            *(
                (
                    self._checked,
                    whole.pool.pf if self._checked != before.checked else before.checked_pf,
                    whole.state,
                )
                if whole
                else ()
            ),
        )
        shortfall = self.best.track.shortfall
        standing = f"beta {shortfall:.2f} short" if shortfall else f"cost {self.best.cost:.5g}"
        hoped = f", perhaps {self.hopeful.cost:.4g}" if doubts and not shortfall else ""
        phase = "searching" if doubts else "checking" if whole else "narrowing"
        return Findings(
            status,
            state,
            f"{standing}{hoped}" + f" ({phase})" * (status == "running"),
            whole.wanted if whole and not exploring else [],
            focus or [self.best.limits[int(self.best.slacks.argmin())].focus(known, self._at_best)],
            lambda status: self.question.unanswered(**final.fields(status)),
        )

    @property
    def _at_best(self) -> Any:
        return self.search.at(self.best.position)

    @cached_property
    def _margins(self) -> dict[int, Case]:
        """At the best design, by column, for the requirements that may govern there."""
        known, at, states, cases = self.search.known, self._at_best, dict(self.before.margins), {}
        for limit, pool in zip(self.best.limits, self.best.track.pools, strict=True):
            each = limit.requirement
            if replace(limit, optimism=-_OPTIMISM).measure(at, 1)[0] < _AMPLE:
                state = states.get(each.column) or CaseState(pool[1])
                cases[each.column] = known.case(each.at(at), margin_goal(known, each), state)
        return cases

    @cached_property
    def _doubts(self) -> list[Focus]:
        """For the margins that stand between the hopeful design and the targets."""
        search, hopeful = self.search, self.hopeful
        if not hopeful.beats(self.best, _SAFER, _saving(search, self.best)):
            return []
        at = search.at(hopeful.position)
        sober = [replace(limit, optimism=0.0).measure(at, 1)[0] for limit in hopeful.limits]
        order = sorted(range(len(sober)), key=sober.__getitem__)
        return [hopeful.limits[k].focus(search.known, at) for k in order if sober[k] < -_SETTLED]

    @cached_property
    def _checked(self) -> Position | None:
        """The design at which the checks are made, once they have begun."""
        before, here = self.before.checked, self.best.position
        if before is not None and distance(before, here) < _MOVED:
            change = self._whole_at(before).pool.pf / max(self.before.checked_pf, 1e-300)
            if (
                1 / _CHANGED < change < _CHANGED
                or self._whole_at(before).pool.pf < self._goal.below / 10
            ):
                return before
        urgent = any(c.urgency > _NEARLY and c.status == "running" for c in self._margins.values())
        return None if urgent or self._doubts else here

    @property
    def _whole(self) -> Case | None:
        """All margins in series, or the user's system, under the checks."""
        return None if self._checked is None else self._whole_at(self._checked)

    @cached_property
    def _wholes(self) -> dict[Position, Case]:
        return {}

    def _whole_at(self, position: Position) -> Case:
        if position not in self._wholes:
            state = self.before.whole if position == self.before.checked else CaseState()
            self._wholes[position] = self.search.known.case(
                self.search.at(position), self._goal, state
            )
        return self._wholes[position]

    @property
    def _goal(self) -> Goal:
        strictest = max(each.beta for each in self.search.requirements)
        return Goal(self.search.known.rtol, below=failure_probability(strictest))

    @cached_property
    def _followed(self) -> tuple[int, ...]:
        """For the next step."""
        followed = tuple(each.column for each in self.search.requirements)
        if self.question.targets.for_system or len(followed) == len(self.search.known.data.margins):
            return followed
        usage = self.question.targets.usage(self._whole_at(self.best.position), _USAGE_POINTS)
        return with_worst(followed, usage, _EXCESS)
