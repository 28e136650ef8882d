"""What a tail and a sweep share: Pf along one coordinate, known within `rtol` all the way.

A few nodes are learnt, the least known first. The rarest, and the one farthest from it, are held to
the stopping rule's checks. Then a table is filled in, and any of its nodes that is still too wide
joins those that are learnt.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar

from msgspec import structs

from torchrel.learning import report
from torchrel.learning.cases import SHARED_SAMPLE, Case, CaseState, Knowledge
from torchrel.learning.question import A, Findings, Focus, Question
from torchrel.models.state import State
from torchrel.moments.estimate import reliability_index
from torchrel.questions.summary import goal_text, percent
from torchrel.results.advice import Note
from torchrel.results.beta_curve import BetaCurve
from torchrel.stopping.goal import Goal

# Between the nodes that get audits, a surrogate was seen to err by twice what it expected.
_DISTRUST = 2.0
# Checks move to another node if that is rarer by this much in β.
_RARER = 0.5
# An interval of the table is halved while interpolating it errs by over this share of rtol, or this
# share of the estimate's own uncertainty; but only so often, and up to so many nodes.
_INTERPOLATION, _BESIDE_THE_BAND, _MOST_HALVINGS, _MOST_NODES = 0.25, 0.5, 5, 65
# A step takes over at most this many nodes from the table.
_MOST_ADDED = 3
# The status of a curve is the first of these that any node has.
_STATUSES = ("running", "undecided", "pool_too_small", "no_failure_found", "converged")

Cases = dict[float, Case]


class Node(State, frozen=True):
    position: float
    case: CaseState = CaseState()
    level: float = 0.0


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
    def notes(self, rarest: Case, status: str) -> list[Note]: ...

    def findings(self, known: Knowledge, state: CurveState | None) -> Findings[A]:
        state = state or CurveState(tuple(map(Node, self.positions)))
        cases = {node.position: self.unchecked(known, node) for node in state.nodes}
        checked = self._checked(cases, state.checked)
        cases |= {position: cases[position].with_checks() for position in checked}
        table = Table(self, known)
        if _status(cases) != "running":
            cases = {position: case.refined(SHARED_SAMPLE) for position, case in cases.items()}
        if _status(cases) != "running":
            cases |= dict(_most_urgent(table.fill(cases, until_unmet=True))[:_MOST_ADDED])
        status, widest = _status(cases), max(case.urgency for case in cases.values())
        nodes = (Node(at, case.state, case.fits.level) for at, case in sorted(cases.items()))
        width = f"within ± {percent(widest * known.rtol)}" if widest * known.rtol < 1 else "vague"
        focus = _most_urgent(cases) or list(cases.items())
        return Findings(
            status,
            CurveState(tuple(nodes), checked),
            f"curve {width} {goal_text(known.rtol, status == 'running' and widest <= 1)}",
            [points for case in cases.values() for points in case.wanted],
            [Focus(case.fits, case.pool) for _, case in focus],
            partial(self._answer, table, cases, checked),
        )

    def unchecked(self, known: Knowledge, node: Node) -> Case:
        goal = Goal(known.rtol, below=self.floor, checked=False, distrust=_DISTRUST)
        return self.case_at(known, node, goal)

    def curve(self, cases: Cases) -> BetaCurve:
        return BetaCurve.through({self.abscissa(*each): each[1].estimate for each in cases.items()})

    def _checked(self, cases: Cases, before: tuple[float, ...]) -> tuple[float, ...]:
        if not (before or all(case.is_nearly_met for case in cases.values())):
            return ()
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

    def _answer(self, table: "Table", cases: Cases, checked: tuple[float, ...], status: str) -> A:
        table.fill(cases, until_unmet=False)
        rarest = table.cases[
            checked[0] if checked else min(cases, key=lambda at: cases[at].pool.pf)
        ]
        notes = report.notes_on_status(rarest, status) + self.notes(rarest, status)
        notes += report.notes_on_runs(rarest, status, rarest.estimate.pf)
        outer = {position: table.beside(position) for position in self.beyond}
        curve = self.curve(table.cases | outer)
        return self.answer(curve, rarest, report.answer_fields(rarest, status, notes))


@dataclass
class Table:
    """Refined cases, close enough together to be interpolated."""

    question: CurveQuestion[Any]
    known: Knowledge
    cases: Cases = field(default_factory=dict)

    def fill(self, learnt: Cases, *, until_unmet: bool) -> Cases:
        """Halves the intervals between the `learnt` nodes, and returns the nodes that it adds."""
        for position, case in learnt.items():
            self.cases.setdefault(position, case.refined(SHARED_SAMPLE))
        spans, added = list(pairwise(sorted(learnt))), Cases()
        for _ in range(_MOST_HALVINGS):
            coarse = self.question.curve({at: self.cases[at] for at in (*learnt, *added)})
            halves = []
            for start, end in spans[: max(_MOST_NODES - len(learnt) - len(added), 0)]:
                middle = (start + end) / 2
                added[middle] = self.cases[middle] = self.cases.get(middle) or self.beside(middle)
                if not self._is_interpolated(coarse, middle, (start, end)):
                    halves += [(start, middle), (middle, end)]
            if not (spans := halves) or (until_unmet and _most_urgent(added)):
                break
        return added

    def beside(self, position: float) -> Case:
        """A new node, whose pool starts from that of the nearest."""
        nearest = self.cases[min(self.cases, key=lambda at: abs(at - position))]
        node = Node(position, structs.replace(nearest.state, stopping=None), nearest.fits.level)
        return self.question.unchecked(self.known, node).refined(SHARED_SAMPLE)

    def _is_interpolated(self, coarse: BetaCurve, middle: float, ends: tuple[float, float]) -> bool:
        case = self.cases[middle]
        pf, (_, high) = case.estimate.pf, case.estimate.interval
        if all(self.cases[at].estimate.pf <= self.question.floor for at in (middle, *ends)):
            return True
        guess = coarse.at(self.question.abscissa(middle, case)).pf
        if not (pf and guess):
            return False
        allowed = max(_INTERPOLATION * self.known.rtol, _BESIDE_THE_BAND * math.log(high / pf))
        return abs(math.log(guess / pf)) <= allowed


def _status(cases: Cases) -> str:
    return min((case.status for case in cases.values()), key=_STATUSES.index)


def _most_urgent(cases: Cases) -> list[tuple[float, Case]]:
    """Those whose goal is unmet."""
    unmet = [each for each in cases.items() if each[1].status == "running"]
    return sorted(unmet, key=lambda each: -each[1].urgency)
