"""The question of `design`: the cheapest parameters that meet the targets.

Each step finds two optima on the surrogates. The best one uses their means. The optimistic one
assumes that g lies at the upper end of their 95 % band everywhere. While the optimistic design is
clearly better, every other run goes to refuting or confirming it. The remaining runs narrow the
intervals of the margins at the best design, which then gets the stopping rule's checks.

Listed values are judged on large samples before those checks begin. If they cannot be shown to be
safe, they are rejected for the rest of the study, and the search goes on to the next cheapest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar

from msgspec import structs

from torchrel._base import State, Status
from torchrel.inputs import Position, parameter_text
from torchrel.learning.cases import Case, CaseState, Knowledge
from torchrel.learning.question import TooFewRuns
from torchrel.learning.step import Findings, Focus
from torchrel.moments.estimate import failure_probability
from torchrel.questions.designs.answer import answer_from, design_answer
from torchrel.questions.designs.costs import Costs
from torchrel.questions.designs.descent import distance
from torchrel.questions.designs.final import FinalDesign
from torchrel.questions.designs.search import CLOSE_CALL, OPTIMISM, DesignSearch, Optimum, Track
from torchrel.questions.designs.targets import Targets
from torchrel.questions.parametric import ParametricQuestion
from torchrel.records.margins import Margins
from torchrel.results import Design
from torchrel.results.building import empty_fields

# The optimistic design is worth runs if it saves the fraction `_SAVING` of the cost or, where no
# design is safe enough, if its β is larger by `_SAFER`. It is not if the means already put it
# within `_SETTLED` in β of the targets. Other sizes are worth runs for any saving.
_SAVING, _SAFER, _SETTLED = 0.005, 0.1, 0.06
# The global search has `_STARTS` starting points. One of them is tried every `_START_EVERY` steps,
# and all are tried before the study ends.
_STARTS, _START_EVERY = 4, 3
# A margin needs no estimate yet if its β exceeds its target by this much, even at the lower end of
# the surrogate's band.
_AMPLE = 0.7
# The checks stay at the design where they began, until the best design has moved by `_MOVED` in the
# unit cube, or Pf there has changed by the factor `_CHANGED`.
_MOVED, _CHANGED = 0.15, 2.0


class Check(State, frozen=True):
    """The state of the stopping rule's checks, and the design and the Pf at which they began."""

    position: Position
    pf: float
    case: CaseState


class Rejection(State, frozen=True):
    """Sizes that were given up: too close to call at that `rtol`, or unsafe if it is 0."""

    position: Position
    rtol: float


class DesignState(State, frozen=True):
    """What a design hands to the next step.

    Attributes:
        followed: The columns of the margins that the search takes into account.
        best: The optimum by the surrogates' means.
        hopeful: The optimum by the upper ends of their bands.
        margins: By column, the state of each margin's case at the best design.
        check: The state of the checks, once they have begun.
        turn: How many steps came before.
        with_scatter: Whether its pools have coordinates for g's scatter.
        rejected: The designs whose sizes could not be shown to be safe.
    """

    followed: tuple[int, ...]
    best: Track
    hopeful: Track
    margins: tuple[tuple[int, CaseState], ...] = ()
    check: Check | None = None
    turn: int = 0
    with_scatter: bool = False
    rejected: tuple[Rejection, ...] = ()


class Cheapest(ParametricQuestion[Design]):
    """Asks for the cheapest parameters that meet the `targets`. See `design` for the rest."""

    state_type: ClassVar = DesignState

    def __init__(
        self, inputs: Any, ranges: Any, cost: Any, targets: Targets, constraints: Any
    ) -> None:
        super().__init__(inputs, ranges)
        self.costs, self.targets = Costs(self.family, cost, constraints), targets
        beta = targets.beta
        self.rarest = failure_probability(max(beta.values()) if isinstance(beta, Mapping) else beta)

    def describe(self) -> dict[str, Any]:
        return self._described("design", target_beta=self.targets.beta)

    def check_margins(self, margins: Margins, system: object) -> None:
        self.targets.by_column(margins)

    def groups(self, margins: Margins) -> list[list[int]]:
        """Keep margins with different targets apart.

        In one subsystem, the failures of those with a mild target would hide those of the others.
        """
        return [group.tolist() for group in self.targets.groups(margins).values()]

    def combines(self, margins: Margins) -> bool:
        return self.targets.for_system or len(margins) == 1

    def allowed(self, position: Position) -> Position:
        nearest = self.costs.nearest(position)
        if self.costs.allows(nearest):
            return nearest
        return min(self.costs.candidates, key=partial(distance, position))

    def findings(self, known: Knowledge, state: DesignState | None) -> Findings:
        """Follow both optima from the last step, try other starts, and review what was found."""
        start = Track(self.allowed(self.centre))
        state = state or DesignState((), start, start)
        # Undeclared scatter may be real, and a design that is safe with it is safe without it too.
        if known.scatter_is_in_doubt:
            known = replace(known, fits=known.fits.reading(with_scatter=True))
        if (counted := bool(known.fits.counted_scatter)) != state.with_scatter:
            # The pools have gained or lost coordinates, so only the positions carry over.
            was, hoped = (Track(t.position, t.shortfall) for t in (state.best, state.hopeful))
            state = DesignState(state.followed, was, hoped, turn=state.turn, with_scatter=counted)
        followed = self.targets.followed(known, state.followed)
        requirements = [self.targets.requirement(known, column) for column in followed]
        at = cache(partial(self.fits_at, known.fits))
        # A study that is resumed with a smaller rtol looks at its close calls again.
        rejected = tuple(each for each in state.rejected if each.rtol <= known.rtol)
        state, sizes = structs.replace(state, rejected=rejected), self._sizes_of(rejected)
        search = DesignSearch(known, self.costs, self.targets, requirements, at, sizes)
        # A stored optimum may violate the constraints, since a study can be resumed with others.
        allows = self.costs.allows
        best = search.follow(state.best if allows(state.best.position) else start)
        promising = state.hopeful if allows(state.hopeful.position) else start
        hopeful = search.follow(promising, OPTIMISM)
        turn, rest = divmod(state.turn, _START_EVERY)
        starts: list[Track] = [] if rest else search.starts(best, _STARTS)
        starts = starts[turn % len(starts) :][:1] if starts else []
        review = Review(self, search, state, *search.challenge(best, hopeful, starts))
        if self.family.stock and (review.is_due_for_checks or review.is_complete):
            review = review.searched_thoroughly()
        if review.is_complete:
            starts = search.starts(review.best, _STARTS)
            review = review.of(*search.challenge(review.best, review.hopeful, starts))
        while rejection := review.rejection:
            state = structs.replace(state, rejected=(*state.rejected, rejection))
            search = replace(search, rejected=self._sizes_of(state.rejected))
            review = replace(review, search=search, before=state).searched_thoroughly()
        return review.findings()

    def unanswered(self, runs: TooFewRuns, status: Status) -> Design:
        return design_answer(self.family, empty_fields(runs, status))

    def _sizes_of(self, rejected: tuple[Rejection, ...]) -> frozenset[tuple[int, ...]]:
        return frozenset(self.family.sizes(each.position) for each in rejected)


@dataclass(frozen=True)
class Review:
    """Decides, for one step's two optima, which runs are still needed.

    Attributes:
        question: The question.
        search: The search that found the optima.
        before: The state from the last step.
        best: The optimum by the surrogates' means.
        hopeful: The optimum by the upper ends of their bands.
    """

    question: Cheapest
    search: DesignSearch
    before: DesignState
    best: Optimum
    hopeful: Optimum

    @property
    def is_complete(self) -> bool:
        """Whether the best design is known well enough, has passed its checks, and has no rival."""
        settled = self._followed == self.search.columns and not (self._to_refute or self._unmet)
        return settled and self._check is not None

    @property
    def is_due_for_checks(self) -> bool:
        """Whether the best design is known well enough for the checks, which have yet to begin."""
        if self._ongoing_check or self._to_refute:
            return False
        return all(case.is_nearly_met for case in self._margins.values())

    @property
    def rejection(self) -> Rejection | None:
        """The best design, if its sizes are to be given up."""
        if not ((self._is_in_doubt or self.is_complete) and self.question.family.stock):
            return None
        rtol = self.search.known.rtol * self._final.is_close
        return Rejection(self.best.position, rtol) if self._final.is_rejected else None

    def of(self, best: Optimum, hopeful: Optimum) -> "Review":
        """Return the review of those optima: this one, with its cache, if they are the same."""
        if (best, hopeful) == (self.best, self.hopeful):
            return self
        return replace(self, best=best, hopeful=hopeful)

    def searched_thoroughly(self) -> "Review":
        """Return the review after a thorough search for better sizes."""
        search, (best, hopeful) = replace(self.search, thorough=True), (self.best, self.hopeful)
        found = search.follow(best.track)
        if found.beats(best) or search.is_rejected(best):
            best = found
        found = search.follow(hopeful.track, OPTIMISM)
        if search.other_sizes(found, hopeful) or search.is_rejected(hopeful):
            hopeful = found
        return self.of(*self.search.challenge(best, hopeful, []))

    def findings(self) -> Findings:
        """Return the step's status, and where to run g next."""
        known, to_refute = self.search.known, self._to_refute
        check, whole = self._check or (None, None)
        status, unmet, followed = Status.RUNNING, self._unmet, self._followed
        if self.is_complete:
            status, unmet, followed = self._final.status, self._final.unmet, self._final.followed
        # Once the evidence is given up as impossible, no design has a Pf to learn.
        judged = filter(None, [*self._margins.values(), whole])
        if any(case.pool.is_ruled_out and case.status == Status.UNDECIDED for case in judged):
            status = Status.UNDECIDED
        own = [Focus(case.fits, case.pool) for case in unmet]
        # Runs at a design that may yet be beaten could be wasted, so even its checks alternate with
        # runs at the optimistic design.
        exploring = bool(to_refute) and (self.before.turn % 2 == 0 or not own)
        governing = self.best.limits[int(self.best.slacks.argmin())]
        focus = to_refute + own if exploring else own + to_refute
        tracks = self.best.track, self.hopeful.track
        margins = tuple((column, case.state) for column, case in self._margins.items())
        kept = self.before.with_scatter, self.before.rejected
        state = DesignState(followed, *tracks, margins, check, self.before.turn + 1, *kept)
        summary = self._summary(self._final.solution if self.is_complete else self.best, status)
        wanted = whole.wanted if whole and not exploring else []
        focus = focus or [governing.focus(known, self.search.at(self.best.position))]
        return Findings(status, state, summary, wanted, focus, partial(self._answer, whole))

    def _answer(self, checked: Case | None, status: Status) -> Design:
        close = [each.position for each in self.before.rejected if each.rtol]
        return answer_from(self._final, checked, close, status)

    def _summary(self, best: Optimum, status: Status) -> str:
        shortfall, to_refute = best.track.shortfall, self._to_refute
        standing = f"beta {shortfall:.2f} short" if shortfall else f"cost {best.cost:.5g}"
        hoped = f", perhaps {self.hopeful.cost:.4g}" if to_refute and not shortfall else ""
        phase = "searching" if to_refute else "checking" if self._check else "narrowing"
        if status == Status.RUNNING:
            return f"{standing}{hoped} ({phase})"
        return f"{standing} at {parameter_text(self.question.family.values(best.position))}"

    @cached_property
    def _final(self) -> FinalDesign:
        return FinalDesign(self.question.family, self.search, self.best, self._margins).sharpened()

    @cached_property
    def _is_in_doubt(self) -> bool:
        """Whether the checks must wait, since the best design's sizes may yet be rejected."""
        if not (self.question.family.stock and self.is_due_for_checks):
            return False
        if all(case.goal.is_decided(case.expected) for case in self._margins.values()):
            return False
        # The checks' own runs often decide a close call. Once they have failed to, the surrogates
        # are as good as they will get, and the next one need not wait for checks of its own.
        if self._final.is_close and not any(each.rtol for each in self.before.rejected):
            return False
        return not self._final.is_safe and bool(self._final.unmet or self._final.is_rejected)

    @property
    def _unmet(self) -> list[Case]:
        """The cases at the best design that need more runs, with the widest interval first."""
        cases = self._final.unmet if self._is_in_doubt else list(self._margins.values())
        cases.sort(key=lambda case: -case.urgency)
        cases += [self._check[1]] if self._check else []
        return [case for case in cases if case.status == Status.RUNNING]

    @cached_property
    def _margins(self) -> dict[int, Case]:
        """By column, the cases at the best design of the requirements that may govern there."""
        search, best, cases = self.search, self.best, {}
        states = {column: CaseState(pool) for column, pool in best.track.pools}
        states |= dict(self.before.margins)
        for each, limit in zip(search.requirements, best.limits, strict=True):
            if limit.slack(search.at(best.position), -OPTIMISM) < _AMPLE:
                cases[each.column] = search.margin(each, best.position, states[each.column])
        return cases

    @cached_property
    def _to_refute(self) -> list[Focus]:
        """Pools for the margins that, by their means, miss their targets at the optimistic design.

        Empty if that design is not clearly better than the best one.
        """
        search, hopeful = self.search, self.hopeful
        saving, settled = _SAVING * search.cost_scale(self.best), _SETTLED
        if search.other_sizes(hopeful, self.best):
            saving, settled = 0.0, CLOSE_CALL
        if not hopeful.beats(self.best, _SAFER, saving):
            return []
        at = search.at(hopeful.position)
        by_means = [limit.slack(at, 0.0) for limit in hopeful.limits]
        order = sorted(range(len(by_means)), key=by_means.__getitem__)
        return [hopeful.limits[k].focus(search.known, at) for k in order if by_means[k] < -settled]

    @cached_property
    def _check(self) -> tuple[Check, Case] | None:
        """The state of the checks and the case that gets them, or None if it is too early."""
        if not self.is_due_for_checks or self._is_in_doubt:
            return self._ongoing_check
        case = self.search.checked(self.best.position, CaseState())
        return Check(self.best.position, case.pool.pf, case.state), case

    @cached_property
    def _ongoing_check(self) -> tuple[Check, Case] | None:
        """The same for the checks of earlier steps, if they still hold for the best design."""
        before = self.before.check
        if before and distance(before.position, self.best.position) < _MOVED:
            case = self.search.checked(before.position, before.case)
            # Changes of Pf far below the target do not matter.
            now, then = (max(pf, case.goal.below / _CHANGED**2) for pf in (case.pool.pf, before.pf))
            if then / _CHANGED < now < then * _CHANGED:
                return Check(before.position, before.pf, case.state), case
        return None

    @cached_property
    def _followed(self) -> tuple[int, ...]:
        """The columns of the margins that the next step's search is to take into account."""
        return self.search.followed(self.best.position, final=False)
