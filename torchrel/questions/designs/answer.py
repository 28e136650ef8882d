"""Builds the `Design` that users get, with its notes and its access to the surrogates."""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from msgspec import structs

from torchrel._base import Note, Status
from torchrel.inputs import Family, Position, parameter_text, position_of
from torchrel.learning.cases import Case, CaseState
from torchrel.moments.estimate import Estimate
from torchrel.questions.designs.final import FinalDesign
from torchrel.questions.designs.search import Track
from torchrel.records.points import Array
from torchrel.results import Design, Result, building, record_of
from torchrel.results.building import Fields
from torchrel.results.components import Components
from torchrel.results.design import Alternative
from torchrel.results.scatter import scatter_notes
from torchrel.stopping.goal import UNAUDITED_FACTOR

# A margin governs if its β is within this of its target.
_GOVERNING = 0.05
# A parameter is at an end of its range if its position is within this of 0 or 1.
_AT_END = 1e-6
# The optimiser finds the least cost to about this relative accuracy.
_AS_CHEAP = 0.002
_LIST_IT = (
    "Give such a parameter its values in place of a pair: range(4, 13) for whole numbers, or "
    "Choice([...]) for sizes."
)


def design_answer(family: Family, fields: Fields) -> Design:
    """Return a `Design` over the ranges of `family`. Its parameters are NaN if not in `fields`."""
    ranges = {name: each.given for name, each in family.ranges.items()}
    fields = {"parameters": dict.fromkeys(ranges, math.nan)} | fields
    return Design(**fields, ranges=ranges)


def answer_from(
    final: FinalDesign, checked: Case | None, close: Sequence[Position], status: Status
) -> Design:
    """Build the answer of a study.

    Args:
        final: The design.
        checked: The case that got the stopping rule's checks, if those have begun.
        close: The designs that were given up as too close to a target to call.
        status: How the study ends.
    """
    search, solution, checked = final.search, final.solution, checked or final.whole
    names = {each.column: each.name for each in search.requirements}
    slacks = dict(zip(names.values(), solution.slacks.tolist(), strict=True))
    near = {f"For {names[column]}, ": final.cases[column] for column in final.near}
    notes = [*design_notes(final, status, slacks), *_on_close_calls(final, close)]
    notes += scatter_notes(near, status)
    fields = building.case_fields(checked, status, notes, checked.goal.below)
    least = min(slacks.values()) if solution.track.shortfall or final.family.stock else 0.0
    own = {
        "inputs": search.at(solution.position).domain.inputs,
        "governing": tuple(name for name, slack in slacks.items() if slack < least + _GOVERNING),
    }
    fields = building.with_record(fields, surrogates=FinalSurrogates(final, fields))
    return design_answer(final.family, fields | _standing(final, status) | own)


def _standing(final: FinalDesign, status: Status) -> Fields:
    """The fields that compare one design with its targets, in a study with this `status`."""
    search, solution = final.search, final.solution
    estimates: Mapping[str, Estimate]
    estimates = {each.name: final.declared(each, status) for each in search.requirements}
    if not search.targets.follows_all(search.known):
        whole = final.whole.reading(with_scatter=search.known.noise == "aleatory")
        estimates = ChainMap(estimates, Components.of(whole).estimates)  # type: ignore[arg-type]
    verdicts = final.verdicts(Status.CONVERGED if status == Status.INFEASIBLE else status)
    return {
        "parameters": final.family.values(solution.position),
        "cost": solution.cost,
        "components": estimates,
        "targets": {each.name: each.beta for each in search.requirements},
        "meets_target": False if False in verdicts else all(verdicts) or None,
    }


def _on_close_calls(final: FinalDesign, close: Sequence[Position]) -> Iterator[Note]:
    """Name the cheapest of the `close` designs, if it would cost less than the `final` one."""
    costs, own = final.search.costs, final.solution.position
    others = [each for each in close if final.family.sizes(each) != final.family.sizes(own)]
    rival = min([own, *filter(costs.allows, others)], key=costs.cost)
    if costs.cost(rival) < costs.cost(own):
        yield Note(
            f"A cheaper design is too close to its target to call: "
            f"{parameter_text(final.family.values(rival))}, at a cost of {costs.cost(rival):.6g}. "
            "A smaller rtol may decide.",
            warns=False,
        )


def design_notes(final: FinalDesign, status: Status, slacks: dict[str, float]) -> Iterator[Note]:
    """Explain a design that is not simply the cheapest one at its targets.

    Args:
        final: The design.
        status: How the study ends.
        slacks: Each margin's β less its target, by name.

    Yields:
        At most one note.
    """
    search, family, position = final.search, final.family, final.solution.position
    values = zip(family.values(position).items(), position, strict=True)
    ends = dict(pair for pair, at in values if min(at, 1 - at) < _AT_END)
    at_ends = f" It has {parameter_text(ends)}, at the end of the range." * bool(ends)
    if status == Status.UNDECIDED and final.changing_evidence:
        output, parameter = final.changing_evidence
        yield Note(
            f"given names {output!r}, which changes with the parameter {parameter!r}. The search "
            "cannot allow for that, so this design's Pf holds, but a better design may exist. Let "
            "g compute what was seen for the structure as it was then. To plan a test, use sweep, "
            "and pass this design as data=."
        )
    elif status == Status.INFEASIBLE:
        worst = min(slacks, key=slacks.__getitem__)
        crashes = " Failed runs count against it." * bool(search.known.fits.crashes)
        yield Note(
            f"No design in the ranges is safe enough. This is the safest, and its {worst} "
            f"misses the target.{at_ends}{crashes} Widen the ranges and pass this design as "
            "data=, or check the sign of g: failure is g ≤ 0."
        )
    elif status == Status.CONVERGED and not all(final.verdicts(status)):
        if search.known.scatter_is_in_doubt:
            yield Note(
                "No design in the ranges is surely safe enough with g's scatter. This is the "
                f"safest.{at_ends} Widen the ranges, or say with noise= whether the scatter counts."
            )
            return
        text = "The safest design in the ranges is too close to the target to call."
        yield Note(f"{text}{at_ends} A smaller rtol may decide, or wider ranges.")
    elif status == Status.MAX_CALLS and family.continuous:
        text = f"If g rounds a parameter, the search meets steps and is slow. {_LIST_IT}"
        yield Note(text, warns=False)
    elif status == Status.CONVERGED and min(slacks.values()) > _GOVERNING and not family.stock:
        text = f"No margin governs: the cheapest design that is allowed is safe enough.{at_ends}"
        saving = final.solution.cost - search.costs.least(position)
        if saving > _AS_CHEAP * search.cost_scale(final.solution):
            text = (
                "Every margin exceeds its target here, but the cheaper designs that were tried "
                "fall short. So g may change in steps, as when it rounds a parameter, and a design "
                "closer to the step would cost less. " + _LIST_IT
            )
        yield Note(text, warns=False)


@dataclass(frozen=True)
class FinalSurrogates:
    """Implements `DesignSurrogates`. `fields` are those that a design shares with a `Result`."""

    final: FinalDesign
    fields: Fields
    _results: dict[str, Result] = field(default_factory=dict)

    @cached_property
    @torch.no_grad()
    def result(self) -> Result:
        return building.result_of(self.final.whole, self.final.whole.estimate, self.fields)

    @torch.no_grad()
    def result_for(self, name: str) -> Result:
        whole, record = self.result, record_of(self.result)
        if record.final is None or self.final.search.targets.for_system or not whole.components:
            return whole
        if name not in self._results:
            (each,) = (each for each in self.final.search.requirements if each.name == name)
            case, estimate = self.final.cases[each.column], self.final.estimate(each, whole.status)
            scattered = building.with_scatter(case)
            state = replace(record.final, fits=case.fits, pool=case.pool, scattered=scattered)
            self._results[name] = replace(
                whole,
                **asdict(estimate),
                notes=(f"This is the margin {name} of a design, without the others.", *whole.notes),
                pool=building.pool_of(case),
                _record=replace(record, final=state),
            )
        return self._results[name]

    @torch.no_grad()
    def alternative(self, parameters: Mapping[str, Any]) -> Alternative:
        final, family, status = self.final, self.final.family, self.fields["status"]
        search, chosen = final.search, family.values(final.solution.position)
        position = position_of(family.ranges, asked := {**chosen, **parameters})
        if asked != chosen:
            # With many margins, one that the search did not follow may govern there.
            columns = search.followed(position, final=True)
            needs = [search.targets.requirement(search.known, column) for column in columns]
            search = replace(search, requirements=needs)
            cases = {each.column: search.margin(each, position, CaseState()) for each in needs}
            near = {c: case.aiming(error_factor=UNAUDITED_FACTOR) for c, case in cases.items()}
            there = replace(final.best, track=Track(position), cost=search.costs.cost(position))
            final = FinalDesign(family, search, there, near, adjusts=False)
        # A position may have changed the last digit of a continuous value.
        exact = {n: float(v) for k, (n, v) in enumerate(asked.items()) if k in family.continuous}
        standing = _standing(final, status)
        standing["parameters"] |= exact
        return Alternative(**standing, meets_constraints=search.costs.allows(position))

    @torch.no_grad()
    def survey(self, points: Array) -> tuple[Array, Array, Array]:
        search, family = self.final.search, self.final.family
        limits, _ = search.limits(structs.replace(self.final.best.track, shortfall=0.0), 0.0)
        columns = zip(family.ranges.values(), points.T, strict=True)
        cube = np.column_stack([ends.position(values) for ends, values in columns])
        positions = list(map(family.snapped, cube.tolist()))
        slacks = [[limit.measure(at, 1)[0] for limit in limits] for at in map(search.at, positions)]
        costs = [search.costs.cost(position) for position in positions]
        room = [search.costs.room(position).min(initial=np.inf) for position in positions]
        return np.array(costs), np.array(room), np.array(slacks)
