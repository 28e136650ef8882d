"""What a `Design` asks of the surrogates afterwards: its modes, and a view of the design space."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from torchrel.learning import report
from torchrel.questions.final_design import FinalDesign
from torchrel.records.points import Array
from torchrel.results.result import Result, WeightedPoints


@dataclass(frozen=True)
class DesignSurrogates:
    """`fields` are those that the design has in common with a `Result`."""

    final: FinalDesign
    fields: dict[str, Any]
    _results: dict[str, Result] = field(default_factory=dict)

    @cached_property
    def result(self) -> Result:
        return report.result_of(self.final.whole, self.final.whole.estimate, self.fields)

    def result_for(self, name: str) -> Result:
        whole = self.result
        if self.final.search.targets.for_system or not whole.components:
            return whole
        if name not in self._results:
            (each,) = (each for each in self.final.search.requirements if each.name == name)
            case, device = self.final.cases[each.column], whole.X.device
            own, pool, estimate = case.fits, case.pool, self.final.estimate(each, whole.status)
            assert whole._final is not None
            final = replace(whole._final, system=own.system, subsystems=own.subsystems)
            self._results[name] = replace(
                whole,
                pf=estimate.pf,
                interval=estimate.interval,
                notes=(f"This is the margin {name} of a design, without the others.", *whole.notes),
                pool=WeightedPoints(
                    whole.inputs.to_physical(pool.u.to(device)), pool.weights.to(device)
                ),
                _final=replace(final, pool=pool, margins=own.margins),
            )
        return self._results[name]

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
