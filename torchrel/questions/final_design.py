"""The design that is handed over: moved, on large samples, until its intervals meet the targets."""

from collections import ChainMap
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torchrel._base.status import Status
from torchrel.inputs.parametric.family import Family, Position
from torchrel.learning import report
from torchrel.learning.cases import SHARED_SAMPLE, Case, CaseState
from torchrel.moments.estimate import Estimate, allowing, meets, reliability_index
from torchrel.questions.requirements import Limit, Requirement
from torchrel.questions.search import DesignSearch, Optimum, Track
from torchrel.results.advice import Note

# In β: the largest allowance for an interval, beyond which it says nothing about where to go; what
# is first added for a descent's inexactness; and the slack within which a margin governs.
_MOST_ALLOWANCE, _SPARE, _GOVERNING = 0.5, 0.003, 0.05
_MOST_ROUNDS = 4
# A shortfall under this much β may come from a step's small samples, so large ones try again.
_DOUBTED = 0.1
# Probes look for modes down to this share of the target, so no smaller Pf is vouched for.
_PROBED = 0.1
_AT_END = 1e-6
# A descent finds the least cost to about this share.
_AS_CHEAP = 0.002


@dataclass(frozen=True)
class FinalDesign:
    """`near` has the cases that may govern at `best`, and `checked` the one that got the checks."""

    family: Family
    search: DesignSearch
    best: Optimum
    near: dict[int, Case]
    checked: Case | None

    @property
    def solution(self) -> Optimum:
        return self._polished[0]

    @cached_property
    def whole(self) -> Case:
        return self.search.whole(self.solution.position).refined(SHARED_SAMPLE)

    @cached_property
    def followed(self) -> tuple[int, ...]:
        """For the next step, should a margin that was left out turn out to govern."""
        return self.search.followed(self.solution.position, final=True)

    @property
    def unmet(self) -> list[Case]:
        return [case for case in self.cases.values() if case.status == Status.RUNNING]

    @property
    def status(self) -> Status:
        if self.unmet or self.followed != self.search.columns:
            return Status.RUNNING
        if False in self._verdicts(Status.CONVERGED):
            return Status.INFEASIBLE
        # A region without values does no harm if the target is met even with all of it unsafe.
        open_ = {case.status for case in self.cases.values() if not _is_safe(case)}
        return min(open_ & {Status.UNDECIDED, Status.POOL_TOO_SMALL}, default=Status.CONVERGED)

    def fields(self, status: Status) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those of any answer, and those of a `Design` alone."""
        requirements, checked = self.search.requirements, self.checked or self.whole
        estimates = {each.name: self.estimate(each, status) for each in requirements}
        slacks = dict(zip(estimates, self.solution.slacks.tolist(), strict=True))
        notes = report.notes_on_status(checked, status) + self._notes(status, slacks)
        notes += report.notes_on_runs(checked, status, checked.goal.below)
        fields = report.answer_fields(checked, status, notes)
        components: Any = estimates
        if not self.search.targets.follows_all(self.search.known):
            every: Any = report.components_of(self.whole)
            components = ChainMap(estimates, every)
        verdicts = self._verdicts(Status.CONVERGED if status == Status.INFEASIBLE else status)
        least = min(slacks.values()) if self.solution.track.shortfall else 0.0
        return fields, {
            "parameters": self.family.values(self.solution.position),
            "cost": self.solution.cost,
            "inputs": self.search.at(self.solution.position).domain.inputs,
            "components": components,
            "targets": {each.name: each.beta for each in requirements},
            "governing": tuple(name for name, gap in slacks.items() if gap < least + _GOVERNING),
            "meets_target": False if False in verdicts else all(verdicts) or None,
        }

    @cached_property
    def _polished(self) -> tuple[Optimum, dict[int, Case]]:
        """Each case keeps one large sample, so that its interval moves with the design alone."""
        solution = self.best
        cases = {column: case.refined(SHARED_SAMPLE) for column, case in self.near.items()}
        # The step's limits are lowered by the shortfall that it began with.
        aims = [replace(limit, beta=limit.requirement.beta) for limit in self.best.limits]
        for turn in range(_MOST_ROUNDS if cases and solution.track.shortfall < _DOUBTED else 0):
            spare, position = _SPARE * 2**turn, solution.position
            limits = [self._cautious(limit, cases, position, spare) for limit in aims]
            solution = self.search.descend(limits, Track(solution.position))
            at = self.search.at(solution.position)
            for each in (each for each in self.search.requirements if each.column in cases):
                cases[each.column] = cases[each.column].moved(each.at(at))
            met = all(map(_is_safe, cases.values()))
            # One that is too wide to be moved by has to be learnt, or reported as it is.
            if met or not all(case.is_nearly_met for case in cases.values()):
                break
        return solution, cases

    @cached_property
    def cases(self) -> dict[int, Case]:
        search, (solution, near) = self.search, self._polished
        return {
            each.column: near.get(each.column)
            or search.margin(each, solution.position, CaseState()).refined(SHARED_SAMPLE)
            for each in search.requirements
        }

    def _cautious(
        self, limit: Limit, cases: dict[int, Case], position: Position, spare: float
    ) -> Limit:
        """On its case's large sample, with a slack that is zero where the interval just meets."""
        case = cases.get(limit.requirement.column)
        if case is None or limit.reserve:
            return limit
        if (least := reliability_index(case.estimate.interval[1]) - limit.beta) > _MOST_ALLOWANCE:
            return limit
        limit = replace(limit, u=case.pool.u, weights=case.pool.weights)
        allowance = limit.slack(self.search.at(position), 0.0) - least
        return replace(limit, reserve=min(max(allowance, 0.0), _MOST_ALLOWANCE) + spare)

    def estimate(self, requirement: Requirement, status: str) -> Estimate:
        case = self.cases[requirement.column]
        found, probed = case.reported(status), _PROBED * case.goal.below
        return allowing(found, probed) if found.interval[1] < probed else found

    def _verdicts(self, status: Status) -> list[bool | None]:
        requirements = self.search.requirements
        return [meets(self.estimate(each, status), each.beta, status) for each in requirements]

    def _notes(self, status: Status, slacks: dict[str, float]) -> list[Note]:
        position = self.solution.position
        values = zip(self.family.values(position).items(), position, strict=True)
        ends = [f"{name} = {value:g}" for (name, value), at in values if min(at, 1 - at) < _AT_END]
        at_ends = f" It has {', '.join(ends)}, at the end of the range." * bool(ends)
        if status == Status.INFEASIBLE:
            worst = min(slacks, key=slacks.__getitem__)
            crashes = " Failed runs count against it." * bool(self.search.known.fits.crashes)
            text = (
                f"No design in the ranges is safe enough. This is the safest, and its {worst} "
                f"misses the target.{at_ends}{crashes} Widen the ranges and pass this design as "
                "data=, or check the sign of g: failure is g ≤ 0."
            )
            return [Note(text)]
        if status == Status.CONVERGED and not all(self._verdicts(status)):
            text = "The safest design in the ranges is too close to the target to call."
            return [Note(f"{text}{at_ends} A smaller rtol may decide, or wider ranges.")]
        if status != Status.CONVERGED or min(slacks.values()) <= _GOVERNING:
            return []
        saving = self.solution.cost - self.search.costs.least(position)
        if saving <= _AS_CHEAP * self.search.size(self.solution):
            text = "No margin governs: the cheapest design that is allowed is safe enough."
            return [Note(f"{text}{at_ends}", warns=False)]
        text = (
            "Every margin exceeds its target here, but the cheaper designs that were tried fall "
            "short. So g may change in steps, as when it rounds a parameter, and a design closer "
            "to the step would cost less. Let g take such a parameter unrounded, round the answer "
            "up, and check it with analyze(..., target_beta=)."
        )
        return [Note(text, warns=False)]


def _is_safe(case: Case) -> bool:
    return case.estimate.interval[1] <= case.goal.below
