"""Builds the `Design` that users get, with its notes and its access to the surrogates."""

import math
from collections import ChainMap
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from msgspec import structs

from torchrel._base import Note, Status
from torchrel.inputs import Family
from torchrel.questions.designs.final import FinalDesign
from torchrel.records.points import Array
from torchrel.results import Design, Result, WeightedPoints, record_of
from torchrel.results.advice import notes_on
from torchrel.results.building import Fields, case_fields, result_of, with_record, with_scatter
from torchrel.results.components import Components
from torchrel.results.scatter import on_readings

# A margin governs if its β is within this of its target.
_GOVERNING = 0.05
# A parameter is at an end of its range if its position is within this of 0 or 1.
_AT_END = 1e-6
# The optimiser finds the least cost to about this relative accuracy.
_AS_CHEAP = 0.002


def design_answer(family: Family, fields: Fields) -> Design:
    """Return a `Design` over the ranges of `family`.

    Without any in `fields`, parameters are NaN.
    """
    ranges = {name: (low, high) for name, (low, high) in family.ranges.items()}
    fields = {"parameters": dict.fromkeys(ranges, math.nan)} | fields
    return Design(**fields, ranges=ranges)


def answer_from(final: FinalDesign, status: Status) -> Design:
    """Build the answer for the `final` design of a study that ends with this `status`."""
    search, solution, checked = final.search, final.solution, final.checked or final.whole
    estimates: Any = {each.name: final.declared(each, status) for each in search.requirements}
    slacks = dict(zip(estimates, solution.slacks.tolist(), strict=True))
    near = {
        f"For {r.name}, ": final.cases[r.column]
        for r in search.requirements
        if r.column in final.near
    }
    on_design = [*design_notes(final, status, slacks), *on_readings(near, status)]
    notes = notes_on(checked, status, checked.goal.below, on_design)
    fields = case_fields(checked, status, notes)
    if not search.targets.follows_all(search.known):
        whole = final.whole.reading(with_scatter=search.known.noise == "aleatory")
        estimates = ChainMap(estimates, Components.of(whole).estimates)  # type: ignore[arg-type]
    verdicts = final.verdicts(Status.CONVERGED if status == Status.INFEASIBLE else status)
    least = min(slacks.values()) if solution.track.shortfall else 0.0
    own = {
        "parameters": final.family.values(solution.position),
        "cost": solution.cost,
        "inputs": search.at(solution.position).domain.inputs,
        "components": estimates,
        "targets": {each.name: each.beta for each in search.requirements},
        "governing": tuple(name for name, slack in slacks.items() if slack < least + _GOVERNING),
        "meets_target": False if False in verdicts else all(verdicts) or None,
    }
    fields = with_record(fields, surrogates=FinalSurrogates(final, fields))
    return design_answer(final.family, fields | own)


def design_notes(final: FinalDesign, status: Status, slacks: dict[str, float]) -> Iterator[Note]:
    """Explain a design that is not simply the cheapest one at its targets.

    Args:
        final: The design.
        status: How the study ends.
        slacks: Each margin's β less its target, by name.

    Yields:
        At most one note.
    """
    search, position = final.search, final.solution.position
    values = zip(final.family.values(position).items(), position, strict=True)
    ends = [f"{name} = {value:g}" for (name, value), at in values if min(at, 1 - at) < _AT_END]
    at_ends = f" It has {', '.join(ends)}, at the end of the range." * bool(ends)
    if status == Status.INFEASIBLE:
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
    elif status == Status.CONVERGED and min(slacks.values()) > _GOVERNING:
        text = f"No margin governs: the cheapest design that is allowed is safe enough.{at_ends}"
        saving = final.solution.cost - search.costs.least(position)
        if saving > _AS_CHEAP * search.size(final.solution):
            text = (
                "Every margin exceeds its target here, but the cheaper designs that were tried "
                "fall short. So g may change in steps, as when it rounds a parameter, and a design "
                "closer to the step would cost less. Let g take such a parameter unrounded, round "
                "the answer up, and check it with analyze(..., target_beta=)."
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
        return result_of(self.final.whole, self.final.whole.estimate, self.fields)

    @torch.no_grad()
    def result_for(self, name: str) -> Result:
        whole, record = self.result, record_of(self.result)
        if record.final is None or self.final.search.targets.for_system or not whole.components:
            return whole
        if name not in self._results:
            (each,) = (each for each in self.final.search.requirements if each.name == name)
            case, estimate = self.final.cases[each.column], self.final.estimate(each, whole.status)
            state = replace(
                record.final, fits=case.fits, pool=case.pool, scattered=with_scatter(case)
            )
            self._results[name] = replace(
                whole,
                **asdict(estimate),
                notes=(f"This is the margin {name} of a design, without the others.", *whole.notes),
                pool=WeightedPoints.of(case),
                _record=replace(record, final=state),
            )
        return self._results[name]

    @torch.no_grad()
    def survey(self, points: Array) -> tuple[Array, Array, Array]:
        search, family = self.final.search, self.final.family
        limits, _ = search.limits(structs.replace(self.final.best.track, shortfall=0.0), 0.0)
        columns = zip(family.ranges.values(), points.T, strict=True)
        cube = np.column_stack([ends.position(values) for ends, values in columns])
        positions = list(map(tuple, cube.tolist()))
        slacks = [[limit.measure(at, 1)[0] for limit in limits] for at in map(search.at, positions)]
        costs = [search.costs.cost(position) for position in positions]
        room = [search.costs.room(position).min(initial=np.inf) for position in positions]
        return np.array(costs), np.array(room), np.array(slacks)
