"""What a tail and a sweep share: Pf along one coordinate, known within `rtol` all the way.

A few nodes are learnt, the least known first. The rarest, and the one farthest from it, are held to
the stopping rule's checks. Then a table is filled in, and any of its nodes that is still too wide
joins those that are learnt.
"""

import math
from abc import abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

from torchrel._base.state import State
from torchrel._base.status import Status
from torchrel.learning import report
from torchrel.learning.cases import SHARED_SAMPLE, Case, CaseState, Knowledge
from torchrel.learning.question import A, Findings, Focus, Question
from torchrel.moments.estimate import reliability_index
from torchrel.questions.summary import goal_text, percent
from torchrel.results.advice import Note
from torchrel.results.beta_curve import BetaCurve
from torchrel.stopping.goal import DISTRUST, Goal

# Checks move to another node if that is rarer by this much in β.
_RARER = 0.5
# An interval of the table is halved while interpolating it errs by over this share of rtol, or this
# share of the estimate's own uncertainty; but only so often, and up to so many nodes.
_INTERPOLATION, _BESIDE_THE_BAND, _MOST_HALVINGS, _MOST_NODES = 0.25, 0.5, 14, 81
# So is one that spans this much β, which can hide a whole transition beside its middle.
_WIDEST_GAP = 1.5
# A step takes over at most this many nodes from the table.
_MOST_ADDED = 3
# The status of a curve is the first of these that any node has.
_STATUSES = (
    Status.RUNNING,
    Status.UNDECIDED,
    Status.POOL_TOO_SMALL,
    Status.NO_FAILURE_FOUND,
    Status.CONVERGED,
)

Cases = dict[float, Case]


class Node(State, frozen=True):
    position: float
    case: CaseState = CaseState()
    level: float = 0.0
    met: bool = False


class CurveState(State, frozen=True):
    nodes: tuple[Node, ...]
    checked: tuple[float, ...] = ()
    """The positions of the nodes that get the checks, once those have begun."""


class CurveQuestion(Question[A]):
    state_type: ClassVar = CurveState
    positions: tuple[float, ...]
    """Of the first nodes, rising."""
    beyond: tuple[float, ...] = ()
    """Of further nodes for the table, which need not be known well."""
    floor: float = 0.0
    """A Pf that is clearly under this need not be known any better."""

    @abstractmethod
    def case_at(self, known: Knowledge, node: Node, goal: Goal) -> Case: ...

    @abstractmethod
    def abscissa(self, position: float, case: Case) -> float:
        """What a table is interpolated along."""

    @abstractmethod
    def answer(self, curve: BetaCurve, rarest: Case, fields: dict[str, Any]) -> A: ...

    @abstractmethod
    def notes(self, rarest: Case, status: Status) -> list[Note]: ...

    def findings(self, known: Knowledge, state: CurveState | None) -> Findings[A]:
        state = state or CurveState(tuple(map(Node, self.positions)))
        nodes, checked = {node.position: node for node in state.nodes}, state.checked
        table = CurveCases(self, known, nodes)
        # Once the checks have begun, a node that was known well enough waits until the others are.
        cases = table.cases([at for at in nodes if not (checked and nodes[at].met)], checked)
        if not checked or _status(cases) != Status.RUNNING:
            cases = table.cases(nodes, ())
            if checked or all(case.is_nearly_met for case in cases.values()):
                cases = table.down_to_floor(cases)
                checked = self._checked(cases, checked)
            cases = table.cases(cases, checked)
        for look in (table.between, table.refined, partial(table.filled, until_unmet=True)):
            if _status(cases) != Status.RUNNING:
                found = look(cases)
                cases = {at: found.get(at, case) for at, case in cases.items()}
                cases |= dict(_most_urgent(found)[:_MOST_ADDED])
        nodes = nodes | {
            at: Node(at, case.state, case.fits.level, met=case.status != Status.RUNNING)
            for at, case in cases.items()
        }
        status, widest = _status(cases), max(case.urgency for case in cases.values())
        width = f"within ± {percent(widest * known.rtol)}" if widest * known.rtol < 1 else "vague"
        return Findings(
            status,
            CurveState(tuple(nodes[at] for at in sorted(nodes)), checked),
            f"curve {width} {goal_text(known.rtol, status == Status.RUNNING and widest <= 1)}",
            [points for case in cases.values() for points in case.wanted],
            [Focus(case.fits, case.pool) for _, case in _most_urgent(cases) or cases.items()],
            partial(self._answer, table, cases, checked),
        )

    def unchecked(self, known: Knowledge, node: Node) -> Case:
        goal = Goal(known.rtol, below=self.floor, checked=False, distrust=DISTRUST)
        return self.case_at(known, node, goal)

    def curve(self, cases: Cases, status: Status = Status.CONVERGED) -> BetaCurve:
        nodes = {self.abscissa(at, case): case.reported(status) for at, case in cases.items()}
        return BetaCurve.through(nodes)

    def _checked(self, cases: Cases, before: tuple[float, ...]) -> tuple[float, ...]:
        pf = {position: case.pool.pf for position, case in cases.items()}
        # Where failure is the rule, a further mode would add little.
        apt = [at for at in sorted(pf) if self.floor < pf[at] <= 0.5]
        if not apt:
            return (min(pf, key=lambda at: abs(reliability_index(pf[at]))),)
        rarest = min(apt, key=pf.__getitem__)
        if before and set(before) <= set(apt):
            gain = reliability_index(pf[rarest]) - reliability_index(pf[before[0]])
            if gain < _RARER:
                return before
        return tuple(dict.fromkeys([rarest, max(apt, key=lambda at: abs(at - rarest))]))

    def _answer(
        self, table: "CurveCases", cases: Cases, checked: tuple[float, ...], status: Status
    ) -> A:
        cases = table.filled(table.cases(table.nodes, checked) | cases, until_unmet=False)
        rarest = cases[checked[0] if checked else min(cases, key=lambda at: cases[at].pool.pf)]
        notes = report.notes_on_status(rarest, status) + self.notes(rarest, status)
        notes += report.notes_on_runs(rarest, status, rarest.estimate.pf)
        curve = self.curve(cases | table.refined(table.cases(self.beyond, ())), status)
        return self.answer(curve, rarest, report.answer_fields(rarest, status, notes))


@dataclass
class CurveCases:
    """One step's cases along a curve, each made once. `nodes` are those that are learnt."""

    question: CurveQuestion[Any]
    known: Knowledge
    nodes: dict[float, Node]
    _drafts: Cases = field(default_factory=dict)
    _refined: Cases = field(default_factory=dict)

    def cases(self, positions: Iterable[float], checked: Collection[float]) -> Cases:
        """On the small pools of a step."""
        found = {at: self._draft(at) for at in positions}
        return found | {at: self._draft(at).aiming(checked=True, distrust=1.0) for at in checked}

    def between(self, cases: Cases) -> Cases:
        return self.cases([(start + end) / 2 for start, end in pairwise(sorted(cases))], ())

    def down_to_floor(self, cases: Cases) -> Cases:
        """With a node shortly before the curve falls under its floor, for the checks to go to."""
        floor = self.question.floor
        for _ in range(_MOST_HALVINGS if floor else 0):
            pf = {at: cases[at].pool.pf for at in sorted(cases)}
            rarest = min((each for each in pf.values() if each > floor), default=0.0)
            crossings = [(a, b) for a, b in pairwise(pf) if (pf[a] > floor) != (pf[b] > floor)]
            if not crossings or reliability_index(rarest) > reliability_index(floor) - _WIDEST_GAP:
                break
            cases = cases | self.cases([sum(crossings[0]) / 2], ())
        return cases

    def refined(self, cases: Cases) -> Cases:
        for at in cases.keys() - self._refined.keys():
            self._refined[at] = cases[at].refined(SHARED_SAMPLE)
        return {at: self._refined[at] for at in cases}

    def filled(self, learnt: Cases, *, until_unmet: bool) -> Cases:
        """Refined, and with the gaps halved until they can be interpolated."""
        cases, spans = self.refined(learnt), list(pairwise(sorted(learnt)))
        for _ in range(_MOST_HALVINGS):
            coarse, halves = self.question.curve(cases), []
            for start, end in spans[: max(_MOST_NODES - len(cases), 0)]:
                middle = (start + end) / 2
                cases |= self.refined(self.cases([middle], ()))
                rough = not self._is_interpolated(coarse, middle, (start, end))
                parts = (start, middle), (middle, end)
                halves += [(a, b) for a, b in parts if rough or self._is_steep(cases[a], cases[b])]
            if not (spans := halves) or (until_unmet and _most_urgent(cases)):
                break
        return cases

    def _draft(self, position: float) -> Case:
        if position not in self._drafts:
            if (node := self.nodes.get(position)) is None:
                # Its pool starts from that of the nearest.
                nearest = self._drafts[min(self._drafts, key=lambda at: abs(at - position))]
                node = Node(position, CaseState(nearest.state.pool), nearest.fits.level)
            self._drafts[position] = self.question.unchecked(self.known, node)
        return self._drafts[position]

    def _is_steep(self, *ends: Case) -> bool:
        least, most = sorted(case.estimate.pf for case in ends)
        matters = most > self.question.floor and least < 1 - _INTERPOLATION * self.known.rtol
        return matters and reliability_index(least) - reliability_index(most) > _WIDEST_GAP

    def _is_interpolated(self, coarse: BetaCurve, middle: float, ends: tuple[float, float]) -> bool:
        case = self._refined[middle]
        pf, (_, high) = case.estimate.pf, case.estimate.interval
        if all(self._refined[at].estimate.pf <= self.question.floor for at in (middle, *ends)):
            return True
        guess = coarse.at(self.question.abscissa(middle, case)).pf
        if not (pf and guess):
            return False
        allowed = max(_INTERPOLATION * self.known.rtol, _BESIDE_THE_BAND * math.log(high / pf))
        return abs(math.log(guess / pf)) <= allowed


def _status(cases: Cases) -> Status:
    return min((case.status for case in cases.values()), key=_STATUSES.index)


def _most_urgent(cases: Cases) -> list[tuple[float, Case]]:
    """Those whose goal is unmet."""
    unmet = [each for each in cases.items() if each[1].status == Status.RUNNING]
    return sorted(unmet, key=lambda each: -each[1].urgency)
