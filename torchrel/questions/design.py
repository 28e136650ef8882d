"""The cheapest parameters that meet the targets.

Each step finds two optima on the surrogates: the best by their means, and the best if they erred
to the safe side everywhere. While the hopeful one is clearly better, every other run goes to
refute or confirm it. The rest narrow the margins at the best, which then gets the checks.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

from torchrel._base.state import State
from torchrel._base.status import Status
from torchrel._base.subsystems import Subsystem
from torchrel.inputs.parametric.family import Position
from torchrel.learning.cases import Case, CaseState, Knowledge
from torchrel.learning.question import Findings, Focus
from torchrel.learning.subsystems import divide_by_group
from torchrel.moments.estimate import failure_probability
from torchrel.moments.systems import System
from torchrel.questions.costs import Costs
from torchrel.questions.descent import distance
from torchrel.questions.design_surrogates import DesignSurrogates
from torchrel.questions.final_design import FinalDesign
from torchrel.questions.parametric import ParametricQuestion
from torchrel.questions.search import OPTIMISM, DesignSearch, Optimum, Track
from torchrel.questions.targets import Targets
from torchrel.records.margins import CutSets, Margins
from torchrel.results.design import Design

# A hopeful design is worth runs if it saves this share of the cost, or is this much safer where no
# design is safe enough; unless the means put it within this much β of the targets anyway.
_SAVING, _SAFER, _SETTLED = 0.005, 0.1, 0.06
# The starts of a global search: every third step tries one of them, and the last step all.
_STARTS, _START_EVERY = 4, 3
# A margin with this much slack, even if the surrogate erred against it, needs no estimate yet.
_AMPLE = 0.7
# Checks stay where they began until the best design has moved this far, or Pf there by this factor.
_MOVED, _CHANGED = 0.15, 2.0


class Check(State, frozen=True):
    """The stopping rule's checks, and the design and Pf at which they began."""

    position: Position
    pf: float
    case: CaseState


class DesignState(State, frozen=True):
    followed: tuple[int, ...]
    best: Track
    hopeful: Track
    margins: tuple[tuple[int, CaseState], ...] = ()
    check: Check | None = None
    turn: int = 0
    """How many steps came before."""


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
        beta = self.targets.beta
        self.rarest = failure_probability(max(beta.values()) if isinstance(beta, Mapping) else beta)

    def describe(self) -> dict[str, Any]:
        return self._described("design", target_beta=self.targets.beta)

    def check_margins(self, margins: Margins, system: object) -> None:
        self.targets.by_column(margins)

    def divide(
        self, margins: Margins, cut_sets: CutSets, together: bool
    ) -> tuple[list[Subsystem], System]:
        """Margins with a mild target would hide those with a strict one in their subsystem."""
        if len(groups := self.targets.groups(margins)) == 1:
            return super().divide(margins, cut_sets, together)
        return divide_by_group(margins, [group.tolist() for group in groups.values()], together)

    def allowed(self, position: Position) -> Position:
        nearest = self.costs.nearest(position)
        if self.costs.allows(nearest):
            return nearest
        return min(self.costs.candidates, key=partial(distance, position))

    def findings(self, known: Knowledge, state: DesignState | None) -> Findings[Design]:
        start = Track(self.allowed(self.family.centre))
        state = state or DesignState((), start, start)
        followed = self.targets.followed(known, state.followed)
        requirements = [self.targets.requirement(known, column) for column in followed]
        at = self.fits_by_position(known.fits)
        search = DesignSearch(known, self.costs, self.targets, requirements, at)
        # The same directory may be resumed with other constraints.
        allows = self.costs.allows
        best = search.follow(state.best if allows(state.best.position) else start)
        hope = state.hopeful if allows(state.hopeful.position) else start
        hopeful = search.follow(hope, OPTIMISM)
        turn, rest = divmod(state.turn, _START_EVERY)
        starts: list[Track] = [] if rest else search.starts(best, _STARTS)
        starts = starts[turn % len(starts) :][:1] if starts else []
        review = Review(self, search, state, *search.challenge(best, hopeful, starts))
        if review.is_complete:
            starts = search.starts(review.best, _STARTS)
            optima = search.challenge(review.best, review.hopeful, starts)
            if optima != (review.best, review.hopeful):
                review = Review(self, search, state, *optima)
        return review.findings()

    def answer(self, final: FinalDesign, status: Status) -> Design:
        common, own = final.fields(status)
        return self.unanswered(**common, **own, _surrogates=DesignSurrogates(final, common))

    def unanswered(self, **common: Any) -> Design:
        parameters = dict.fromkeys(self.family.ranges, math.nan)
        fields: dict[str, Any] = {"parameters": parameters, "cost": math.nan, "inputs": None}
        fields |= {"components": {}, "targets": {}, "governing": ()} | common
        ranges = {name: (low, high) for name, (low, high) in self.family.ranges.items()}
        return Design(**fields, ranges=ranges)


@dataclass(frozen=True)
class Review:
    """What is still to be learnt about one step's two optima."""

    question: Cheapest
    search: DesignSearch
    before: DesignState
    best: Optimum
    hopeful: Optimum

    @property
    def is_complete(self) -> bool:
        settled = self._followed == self.search.columns and not (self._doubts or self._unmet)
        return settled and self._check is not None

    def findings(self) -> Findings[Design]:
        known, question, doubts = self.search.known, self.question, self._doubts
        check, whole = self._check or (None, None)
        final = FinalDesign(question.family, self.search, self.best, self._margins, whole)
        status, unmet, followed = Status.RUNNING, self._unmet, self._followed
        if self.is_complete:
            status, unmet, followed = final.status, final.unmet, final.followed
        own = [Focus(case.fits, case.pool) for case in unmet]
        # Checks at a design that may yet be beaten could be wasted, so they take turns too.
        exploring = bool(doubts) and (self.before.turn % 2 == 0 or not own)
        governing = self.best.limits[int(self.best.slacks.argmin())]
        focus = doubts + own if exploring else own + doubts
        tracks = self.best.track, self.hopeful.track
        margins = tuple((column, case.state) for column, case in self._margins.items())
        return Findings(
            status,
            DesignState(followed, *tracks, margins, check, self.before.turn + 1),
            self._summary(final.solution if self.is_complete else self.best, status),
            whole.wanted if whole and not exploring else [],
            focus or [governing.focus(known, self.search.at(self.best.position))],
            partial(question.answer, final),
        )

    def _summary(self, best: Optimum, status: Status) -> str:
        shortfall, doubts = best.track.shortfall, self._doubts
        standing = f"beta {shortfall:.2f} short" if shortfall else f"cost {best.cost:.5g}"
        hoped = f", perhaps {self.hopeful.cost:.4g}" if doubts and not shortfall else ""
        phase = "searching" if doubts else "checking" if self._check else "narrowing"
        if status == Status.RUNNING:
            return f"{standing}{hoped} ({phase})"
        values = self.question.family.values(best.position).items()
        return f"{standing} at {', '.join(f'{name} = {value:.6g}' for name, value in values)}"

    @property
    def _unmet(self) -> list[Case]:
        cases = sorted(self._margins.values(), key=lambda case: -case.urgency)
        cases += [self._check[1]] if self._check else []
        return [case for case in cases if case.status == Status.RUNNING]

    @cached_property
    def _margins(self) -> dict[int, Case]:
        """At the best design, by column, for the requirements that may govern there."""
        search, best, cases = self.search, self.best, {}
        states = {column: CaseState(pool) for column, pool in best.track.pools}
        states |= dict(self.before.margins)
        for each, limit in zip(search.requirements, best.limits, strict=True):
            if limit.slack(search.at(best.position), -OPTIMISM) < _AMPLE:
                cases[each.column] = search.margin(each, best.position, states[each.column])
        return cases

    @cached_property
    def _doubts(self) -> list[Focus]:
        """For the margins that stand between the hopeful design and the targets."""
        search, hopeful = self.search, self.hopeful
        if not hopeful.beats(self.best, _SAFER, _SAVING * search.size(self.best)):
            return []
        at = search.at(hopeful.position)
        sober = [limit.slack(at, 0.0) for limit in hopeful.limits]
        order = sorted(range(len(sober)), key=sober.__getitem__)
        return [hopeful.limits[k].focus(search.known, at) for k in order if sober[k] < -_SETTLED]

    @cached_property
    def _check(self) -> tuple[Check, Case] | None:
        """Once the checks have begun."""
        before, position = self.before.check, self.best.position
        if before and distance(before.position, position) < _MOVED:
            case = self.search.checked(before.position, before.case)
            # Far below the target, Pf may change as it likes.
            now, then = (max(pf, case.goal.below / _CHANGED**2) for pf in (case.pool.pf, before.pf))
            if then / _CHANGED < now < then * _CHANGED:
                return Check(before.position, before.pf, case.state), case
        if self._doubts or not all(case.is_nearly_met for case in self._margins.values()):
            return None
        case = self.search.checked(position, CaseState())
        return Check(position, case.pool.pf, case.state), case

    @cached_property
    def _followed(self) -> tuple[int, ...]:
        """For the next step."""
        return self.search.followed(self.best.position, final=False)
