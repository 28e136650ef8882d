"""What a tail, a sweep and a lifetime share: Pf along one coordinate, within `rtol` all the way.

Runs are spent on a few nodes, on the least accurate first. The rarest node, and the one farthest
from it, get the stopping rule's checks. Then nodes are added between them, at no cost in runs,
until the curve can be interpolated. Any of those whose interval is still too wide joins the nodes
that runs are spent on.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, starmap
from typing import Any, ClassVar

from torchrel._base import Note, State, Status, is_real
from torchrel.learning.cases import SHARED_SAMPLE, Case, CaseState, Knowledge
from torchrel.learning.question import A, Question, TooFewRuns
from torchrel.learning.step import Findings, Focus
from torchrel.moments.estimate import reliability_index
from torchrel.results.advice import sign_notes
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.building import Fields, case_fields, empty_fields
from torchrel.results.display import goal_text, percent
from torchrel.results.scatter import scatter_notes
from torchrel.stopping.goal import UNAUDITED_FACTOR, Goal
from torchrel.stopping.interval_stop import IntervalState

# The checks move to another node only if its β is larger by this much.
_RARER = 0.5
# A gap between two nodes is halved while interpolation across it errs by more than both
# `_INTERPOLATION` times rtol and `_BESIDE_THE_BAND` times the half-width of the estimate's own
# interval. The other two numbers limit the work.
_INTERPOLATION, _BESIDE_THE_BAND, _MOST_HALVINGS, _MOST_NODES = 0.25, 0.5, 14, 81
# A gap that spans more β than this is halved too, since a test at its middle could miss a jump.
_WIDEST_GAP = 1.5
# In one step, at most this many of the added nodes join those that runs are spent on.
_MOST_ADDED = 3
# The least `min_pf`. A pool reaches about 1e-18, and has to show that Pf is clearly below `min_pf`.
_LEAST_FLOOR = 1e-15


Cases = dict[float, Case]


class Node(State, frozen=True):
    """The state of a node that runs are spent on.

    Attributes:
        position: Where it lies along the curve.
        case: The state of its pool and its stopping rule.
        level: In a tail, the level of the margin at which it last failed.
        met: Whether it needed no more runs when it was last looked at.
    """

    position: float
    case: CaseState = CaseState()
    level: float = 0.0
    met: bool = False


class CurveState(State, frozen=True):
    """The `nodes` that runs are spent on, and the positions of those that are being `checked`."""

    nodes: tuple[Node, ...]
    checked: tuple[float, ...] = ()


class CurveQuestion(Question[A]):
    """The base of the questions whose answer is a curve.

    Attributes:
        positions: Those of the first nodes, in increasing order.
        beyond: Those of further nodes for the answer's table, on which no runs are spent.
        floor: A Pf that is clearly below this need not be known any better.
    """

    state_type: ClassVar = CurveState
    positions: tuple[float, ...]
    beyond: tuple[float, ...] = ()
    floor: float = 0.0
    subject: ClassVar[str] = "curve"
    """What the line of progress calls it."""

    @abstractmethod
    def case_at(self, known: Knowledge, node: Node, goal: Goal) -> Case:
        """Return the case of one `node` in this step, with that `goal`."""

    @abstractmethod
    def answer(self, fields: Fields, curve: BetaCurve | None) -> A:
        """Build the answer from the `fields` of all answers, and the `curve` if there is one."""

    def notes(self, rarest: Case, status: Status) -> Iterable[Note]:
        """Return the question's own notes, from the case of the `rarest` node that was checked."""
        return sign_notes(rarest, status, rarest.estimate.pf)

    def middle(self, start: float, end: float) -> float | None:
        """Return the position of a node between two others, or None if there can be none."""
        return (start + end) / 2

    def abscissa(self, position: float, case: Case) -> float:
        """Return the coordinate along which the table is interpolated, for one node."""
        return position

    def finished(self, curve: BetaCurve, known: Knowledge) -> BetaCurve:
        """Return the interpolated `curve` as the answer is to have it."""
        return replace(curve, floor=self.floor)

    def unanswered(self, runs: TooFewRuns, status: Status) -> A:
        return self.answer(empty_fields(runs, status), None)

    def findings(self, known: Knowledge, state: CurveState | None) -> Findings:
        """Update the nodes, begin the checks when it is time, and add nodes that need runs."""
        state = state or CurveState(tuple(map(Node, self.positions)))
        nodes, checked = {node.position: node for node in state.nodes}, state.checked
        table = CurveCases(self, known, nodes)
        # Once the checks have begun, a node whose goal was met is not looked at again until the
        # goals of all others are met too.
        cases = table.cases([at for at in nodes if not (checked and nodes[at].met)], checked)
        if not checked or least_status(cases) != Status.RUNNING:
            cases = table.cases(nodes, ())
            if checked or all(case.is_nearly_met for case in cases.values()):
                cases = table.down_to_floor(cases)
                checked = self._checked(cases, checked)
            cases = table.cases(cases, checked)
        # Before the study may end, look for unmet goals in three ways, cheapest first: midway
        # between the nodes, on the final pools, and in the whole table.
        for look in (table.between, table.refined, partial(table.filled, until_unmet=True)):
            if least_status(cases) != Status.RUNNING:
                found = look(cases)
                cases = {at: found.get(at, case) for at, case in cases.items()}
                cases |= dict(most_urgent(found)[:_MOST_ADDED])
        nodes = nodes | {
            at: Node(at, case.state, case.fits.level, met=case.status != Status.RUNNING)
            for at, case in cases.items()
        }
        state = CurveState(tuple(nodes[at] for at in sorted(nodes)), checked)
        return findings_of(cases, state, self.subject, partial(self._answer, table, cases, checked))

    def curve(self, cases: Cases, status: Status = Status.CONVERGED) -> BetaCurve:
        """Interpolate the estimates of `cases`, as an answer with this `status` reports them."""
        nodes = {self.abscissa(at, case): case.reported(status) for at, case in cases.items()}
        return BetaCurve.through(nodes)

    def _checked(self, cases: Cases, before: tuple[float, ...]) -> tuple[float, ...]:
        """Choose the positions that get the checks, keeping those from `before` if they will do."""
        pf = {position: case.pool.pf for position, case in cases.items()}
        least = {at: max(self.floor, case.goal.negligible) for at, case in cases.items()}
        # Where Pf is over one half, a missed failure mode would add little to it.
        eligible = [at for at in sorted(pf) if least[at] < pf[at] <= 0.5]
        if not eligible:
            return (min(pf, key=lambda at: abs(reliability_index(pf[at]))),)
        rarest = min(eligible, key=pf.__getitem__)
        if before and set(before) <= set(eligible):
            gain = reliability_index(pf[rarest]) - reliability_index(pf[before[0]])
            if gain < _RARER:
                return before
        return tuple(dict.fromkeys([rarest, max(eligible, key=lambda at: abs(at - rarest))]))

    def _answer(
        self, table: "CurveCases", cases: Cases, checked: tuple[float, ...], status: Status
    ) -> A:
        cases = table.filled(table.cases(table.nodes, checked) | cases, until_unmet=False)
        rarest = cases[checked[0] if checked else min(cases, key=lambda at: cases[at].pool.pf)]
        # The effect of scatter is given at both ends of the curve, and in its middle.
        shown = [case for _, case in sorted(cases.items()) if case.pool.pf > self.floor]
        some = shown and [shown[0], shown[len(shown) // 2], shown[-1]]
        places = {f"Where the curve has {case.estimate.pf:.2e}, ": case for case in some}
        own = [*self.notes(rarest, status), *scatter_notes(places, status)]
        curve = self.curve(cases | table.refined(table.cases(self.beyond, ())), status)
        return self.answer(case_fields(rarest, status, own), self.finished(curve, rarest.known))


@dataclass
class CurveCases:
    """Makes and caches one step's cases along a curve. `nodes` are those that runs are spent on."""

    question: CurveQuestion[Any]
    known: Knowledge
    nodes: dict[float, Node]
    _drafts: Cases = field(default_factory=dict)
    _refined: Cases = field(default_factory=dict)

    def cases(self, positions: Iterable[float], checked: Collection[float]) -> Cases:
        """Return the cases at `positions` on small pools, with checks at the `checked` ones."""
        found = {at: self._draft(at) for at in positions}
        return found | {at: with_checks(self._draft(at)) for at in checked}

    def between(self, cases: Cases) -> Cases:
        """Return the cases midway between neighbouring `cases`."""
        middles = starmap(self.question.middle, pairwise(sorted(cases)))
        return self.cases([at for at in middles if at is not None], ())

    def down_to_floor(self, cases: Cases) -> Cases:
        """Add a node just above the floor if the curve crosses it, so that the checks go there."""
        floor = self.question.floor
        for _ in range(_MOST_HALVINGS if floor else 0):
            pf = {at: cases[at].pool.pf for at in sorted(cases)}
            rarest = min((each for each in pf.values() if each > floor), default=0.0)
            crossings = [(a, b) for a, b in pairwise(pf) if (pf[a] > floor) != (pf[b] > floor)]
            if not crossings or reliability_index(rarest) > reliability_index(floor) - _WIDEST_GAP:
                break
            cases = cases | self.between({at: cases[at] for at in crossings[0]})
        return cases

    def refined(self, cases: Cases) -> Cases:
        """Return `cases` on their final pools."""
        for at in cases.keys() - self._refined.keys():
            self._refined[at] = cases[at].refined(SHARED_SAMPLE)
        return {at: self._refined[at] for at in cases}

    def filled(self, learnt: Cases, *, until_unmet: bool) -> Cases:
        """Halve the gaps between nodes until the curve can be interpolated across them.

        Args:
            learnt: The cases to start from.
            until_unmet: Whether to stop as soon as a case needs more runs.

        Returns:
            Those cases and the added ones, all on their final pools.
        """
        cases, spans = self.refined(learnt), list(pairwise(sorted(learnt)))
        for _ in range(_MOST_HALVINGS):
            coarse, halves = self.question.curve(cases), []
            for start, end in spans[: max(_MOST_NODES - len(cases), 0)]:
                if (middle := self.question.middle(start, end)) is None:
                    continue
                cases |= self.refined(self.cases([middle], ()))
                rough = not self._is_interpolated(coarse, middle, (start, end))
                parts = (start, middle), (middle, end)
                halves += [(a, b) for a, b in parts if rough or self._is_steep(cases[a], cases[b])]
            if not (spans := halves) or (until_unmet and most_urgent(cases)):
                break
        return cases

    def _draft(self, position: float) -> Case:
        """The case at `position`, on a small pool and without checks."""
        if position not in self._drafts:
            if (node := self.nodes.get(position)) is None:
                # A new node's pool starts from that of the nearest node.
                nearest = self._drafts[min(self._drafts, key=lambda at: abs(at - position))]
                state = CaseState(nearest.state.pool, inherited_stop(nearest.state))
                node = Node(position, state, nearest.fits.level)
            goal = unchecked_goal(self.known, self.question.floor)
            self._drafts[position] = self.question.case_at(self.known, node, goal)
        return self._drafts[position]

    def _is_steep(self, *ends: Case) -> bool:
        """Whether β changes too much between two neighbouring cases, at a Pf that matters."""
        least, most = sorted(case.estimate.pf for case in ends)
        matters = most > self.question.floor and least < 1 - _INTERPOLATION * self.known.rtol
        return matters and reliability_index(least) - reliability_index(most) > _WIDEST_GAP

    def _is_interpolated(self, coarse: BetaCurve, middle: float, ends: tuple[float, float]) -> bool:
        """Whether the `coarse` curve predicts the case at the `middle` of a gap well enough."""
        case = self._refined[middle]
        pf, (_, high) = case.estimate.pf, case.estimate.interval
        if all(self._refined[at].estimate.pf <= self.question.floor for at in (middle, *ends)):
            return True
        guess = coarse.at(self.question.abscissa(middle, case)).pf
        if not (pf and guess):
            return False
        allowed = max(_INTERPOLATION * self.known.rtol, _BESIDE_THE_BAND * math.log(high / pf))
        return abs(math.log(guess / pf)) <= allowed * case.goal.sampling_factor


def read_floor(min_pf: Any) -> float:
    """Check the argument `min_pf`, and return it as a float."""
    if not (is_real(min_pf) and _LEAST_FLOOR <= min_pf < 0.5):
        raise ValueError(f"min_pf must lie between {_LEAST_FLOOR:g} and 0.5, not {min_pf!r}.")
    return float(min_pf)


def unchecked_goal(known: Knowledge, floor: float) -> Goal:
    """Return the goal of a node that relies on the probes and audits of other nodes."""
    return Goal(known.rtol, floor, checked=False, error_factor=UNAUDITED_FACTOR)


def inherited_stop(neighbour: CaseState) -> IntervalState | None:
    """Return the stopping rule's state for a new node, from the state of its `neighbour`.

    Only the count of runs spent on impossible evidence carries over. If each new node began that
    count afresh, the study would never give up.
    """
    calls = getattr(neighbour.stopping, "calls_ruled_out", None)
    return None if calls is None else IntervalState(calls_ruled_out=calls)


def with_checks(case: Case) -> Case:
    """Return the `case` of such a node, with probes and audits of its own."""
    return case.aiming(checked=True, error_factor=1.0)


def findings_of(
    cases: Mapping[Any, Case], state: State, subject: str, answer: Callable[[Status], Any]
) -> Findings:
    """Return the findings of a question that ends once all of its `cases` meet their goals.

    The progress line has the `subject`, and then how far the widest interval is from the goal.
    `state` and `answer` are as in `Findings`.
    """
    widest, status = max(cases.values(), key=lambda case: case.urgency), least_status(cases)
    urgency, rtol = widest.urgency, widest.known.rtol
    width = f"within ± {percent(urgency * rtol)}" if urgency * rtol < 1 else "vague"
    summary = f"{subject} {width} {goal_text(rtol, status == Status.RUNNING and urgency <= 1)}"
    wanted = [points for case in cases.values() for points in case.wanted]
    focus = [Focus(case.fits, case.pool) for _, case in most_urgent(cases) or cases.items()]
    return Findings(status, state, summary, wanted, focus, answer)


def least_status(cases: Mapping[Any, Case]) -> Status:
    """Return the status of the case that is the farthest from having converged."""
    return min((case.status for case in cases.values()), key=list(Status).index)


def most_urgent(cases: Mapping[Any, Case]) -> list[tuple[Any, Case]]:
    """Return the positions and cases that need more runs, with the widest interval first."""
    unmet = [each for each in cases.items() if each[1].status == Status.RUNNING]
    return sorted(unmet, key=lambda each: -each[1].urgency)
