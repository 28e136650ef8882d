"""The design that is handed over: moved, on large samples, until its intervals meet the targets."""

from collections import ChainMap
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchrel.inputs.family import Family, Position
from torchrel.learning import report
from torchrel.learning.cases import Case, CaseState, Knowledge
from torchrel.moments.estimate import (
    Estimate,
    allowing,
    failure_probability,
    meets,
    reliability_index,
)
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.questions.requirements import Limit, Requirement
from torchrel.questions.search import Search, Solution, Track
from torchrel.questions.targets import Targets, with_worst
from torchrel.records.points import Array
from torchrel.results.advice import Note
from torchrel.results.result import Result
from torchrel.stopping.goal import Goal

# In β: the largest allowance for an interval, beyond which it says nothing about where to go; what
# is added for a descent's inexactness; and the slack within which a margin governs.
_MOST_ALLOWANCE, _SPARE, _GOVERNING = 0.5, 0.002, 0.05
_MOST_ROUNDS, _USAGE_POINTS, _EXCESS = 4, 8192, 1.03
# Probes look for modes down to this share of the target, so no smaller Pf is vouched for.
_PROBED = 0.1
_SURVEY_POINTS = 1024


def margin_goal(known: Knowledge, requirement: Requirement) -> Goal:
    return Goal(known.rtol, below=failure_probability(requirement.beta), checked=False)


@dataclass(frozen=True)
class Polished:
    search: Search
    solution: Solution
    cases: dict[int, Case]
    """Refined, for each of the search's requirements by its column."""
    followed: tuple[int, ...]


@dataclass(frozen=True)
class FinalDesign:
    """`near` has the cases that may govern at `best`, and `whole` the one that got the checks."""

    targets: Targets
    family: Family
    search: Search
    best: Solution
    near: dict[int, Case]
    whole: Case | None

    @property
    def followed(self) -> tuple[int, ...]:
        return tuple(each.column for each in self.search.requirements)

    @cached_property
    def polished(self) -> Polished:
        known, solution = self.search.known, self.best
        cases = {column: case.refined() for column, case in self.near.items()}
        for _ in range(_MOST_ROUNDS):
            if solution.track.shortfall or not cases:
                break
            limits = [self._cautious(limit, cases, solution.position) for limit in solution.limits]
            solution = self.search.descend(limits, solution.track)
            at = self.search.at(solution.position)
            for limit in limits:
                if (case := cases.get((each := limit.requirement).column)) is not None:
                    pool = known.predict(each.at(at), case.pool.u, case.pool.weights)
                    moved = known.case_on(pool, each.at(at), case.goal, case.before)
                    assessment = replace(moved.assessment, sample=VARIANCE_SAMPLE)
                    cases[each.column] = replace(moved, assessment=assessment, is_refined=True)
            if all(case.estimate.interval[1] <= case.goal.below for case in cases.values()):
                break
        at = self.search.at(solution.position)
        for each in self.search.requirements:
            if each.column not in cases:
                cases[each.column] = known.case(
                    each.at(at), margin_goal(known, each), CaseState()
                ).refined()
        followed = self.followed
        if not self.targets.for_system and len(followed) < len(known.data.margins):
            usage = self.targets.usage(self._whole_at(solution.position), _USAGE_POINTS)
            followed = with_worst(followed, usage, _EXCESS)
        return Polished(self.search, solution, cases, followed)

    @property
    def unmet(self) -> list[Case]:
        cases = [*self.polished.cases.values(), *([self._checked] if self.whole else [])]
        return [case for case in cases if case.status == "running"]

    @property
    def status(self) -> str:
        if self.unmet or self.polished.followed != self.followed:
            return "running"
        statuses = {case.status for case in self.polished.cases.values()}
        if False in self._verdicts("converged"):
            return "infeasible"
        return next(
            (each for each in ("undecided", "pool_too_small") if each in statuses), "converged"
        )

    def fields(self, status: str) -> dict[str, Any]:
        """Those of a `Design`."""
        solution, requirements = self.polished.solution, self.search.requirements
        checked, verdicts = (
            self._checked,
            self._verdicts("converged" if status == "infeasible" else status),
        )
        estimates = {each.name: self._estimate(each) for each in requirements}
        slacks = {
            each.name: reliability_index(estimates[each.name].interval[1]) - each.beta
            for each in requirements
        }
        least = min(0.0, *slacks.values())
        notes = report.notes_on_status(checked, status) + self._notes(status, slacks)
        notes += report.notes_on_runs(checked, status, checked.goal.below)
        fields = report.answer_fields(checked, status, notes)
        components: Any = estimates
        if len(requirements) < len(checked.data.margins) and not self.targets.for_system:
            every: Any = report.components_of(self._whole_at(solution.position))
            components = ChainMap(estimates, every)
        return fields | {
            "parameters": self.family.values(solution.position),
            "cost": solution.cost,
            "inputs": self.search.at(solution.position).domain.inputs,
            "components": components,
            "targets": {each.name: each.beta for each in requirements},
            "governing": tuple(
                name for name, slack in slacks.items() if slack < least + _GOVERNING
            ),
            "meets_target": False if False in verdicts else all(verdicts) or None,
            "_surrogates": _Surrogates(self, fields),
        }

    @cached_property
    def _checked(self) -> Case:
        return (
            self.whole.refined() if self.whole else self._whole_at(self.polished.solution.position)
        )

    def _whole_at(self, position: Position) -> Case:
        known, strictest = self.search.known, max(each.beta for each in self.search.requirements)
        goal = Goal(known.rtol, below=failure_probability(strictest), checked=False)
        return known.case(self.search.at(position), goal, CaseState()).refined()

    def _cautious(self, limit: Limit, cases: dict[int, Case], position: Position) -> Limit:
        """On its case's large sample, with a slack that is zero where the interval just meets."""
        each, at = limit.requirement, self.search.at(position)
        if (case := cases.get(each.column)) is None:
            return limit
        plain = Limit.on(
            self.search.known, each, at, each.beta, 0.0, (case.pool.u, case.pool.weights)
        )
        least = reliability_index(case.estimate.interval[1]) - each.beta
        if plain.reserve or least > _MOST_ALLOWANCE:
            return limit
        allowance = plain.measure(at, 1)[0] - least
        return replace(plain, reserve=min(max(allowance, 0.0), _MOST_ALLOWANCE) + _SPARE)

    def _estimate(self, requirement: Requirement) -> Estimate:
        case = self.polished.cases[requirement.column]
        probed = _PROBED * case.goal.below
        return (
            allowing(case.estimate, probed) if case.estimate.interval[1] < probed else case.estimate
        )

    def _verdicts(self, status: str) -> list[bool | None]:
        return [meets(self._estimate(each), each.beta, status) for each in self.search.requirements]

    def _notes(self, status: str, slacks: dict[str, float]) -> list[Note]:
        solution, notes = self.polished.solution, []
        values, ranges = self.family.values(solution.position), self.family.ranges
        ends = [
            f"{n} = {values[n]:g}"
            for n in ranges
            if np.isclose(values[n], ranges[n], 1e-6, 0).any()
        ]
        at_ends = f" It has {', '.join(ends)}, at the end of the range." * bool(ends)
        if status == "infeasible":
            worst = min(slacks, key=slacks.__getitem__)
            notes.append(
                Note(
                    f"No design in the ranges is safe enough. This is the safest, and its {worst} "
                    f"misses the target.{at_ends} Widen the ranges and pass this design as data=, "
                    "or check the sign of g: failure is g ≤ 0."
                )
            )
        elif status == "converged" and not all(self._verdicts(status)):
            text = (
                "The safest design in the ranges only just reaches the target, or just misses it."
            )
            notes.append(Note(f"{text}{at_ends} A smaller rtol may decide, or wider ranges."))
        elif status == "converged" and min(slacks.values()) > _GOVERNING:
            text = "No margin governs: the cheapest design that is allowed is safe enough."
            notes.append(Note(f"{text}{at_ends}", warns=False))
        return notes


@dataclass(frozen=True)
class _Surrogates:
    """What a `Design` asks of the surrogates, on demand."""

    final: FinalDesign
    fields: dict[str, Any]

    @cached_property
    def result(self) -> Result:
        whole = self.final._whole_at(self.final.polished.solution.position)
        return report.result_of(whole, whole.estimate, self.fields)

    def survey(self, points: Array) -> tuple[Array, Array, Array]:
        search, family = self.final.search, self.final.family
        limits = search.limits(
            Track(self.final.best.position, 0.0, self.final.best.track.pools), 0.0
        )[0]
        ends = list(family.ranges.values())
        positions = [
            tuple(float(e.position(v)) for e, v in zip(ends, row, strict=True)) for row in points
        ]
        slacks = [[limit.measure(at, 1)[0] for limit in limits] for at in map(search.at, positions)]
        costs = [search.costs.cost(position) for position in positions]
        room = [search.costs.room(position).min(initial=np.inf) for position in positions]
        return np.array(costs), np.array(room), np.array(slacks)
