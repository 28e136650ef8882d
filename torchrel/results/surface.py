"""The answer of `sweep` over several parameters, and the extremes that every sweep has."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from torchrel.explain.tables import TextTable, note_table
from torchrel.inputs import Inputs, Position, position_of, read_ranges
from torchrel.moments.estimate import Estimate
from torchrel.results.answer import Answer
from torchrel.results.beta_curve import UNKNOWN
from torchrel.results.display import PICKLED, estimate_cells, study_rows


@dataclass(frozen=True)
class Extremum(Estimate):
    """The largest or the smallest Pf in the ranges of a sweep.

    Attributes:
        parameters: Where it is reached, by name. NaN while there is no estimate.
        inputs: The `Inputs` there, which `analyze` can take.
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    inputs: Inputs | None = field(default=None, repr=False, compare=False)


class SurfaceSurrogates(Protocol):
    """What can still be computed from the surrogates of a sweep, without calling g."""

    def estimate(self, position: Position, *, rough: bool = False) -> Estimate:
        """Return the estimate at a `position`. A `rough` one is quick, to a few per cent."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Surface(Answer):
    """The failure probability against several parameters.

    Attributes:
        ranges: The ranges that were swept, by parameter.
        worst: The largest Pf in them, with `.pf`, `.beta`, `.interval`, `.parameters` and
            `.inputs`.
        best: The smallest, likewise.
        min_pf: Where Pf is below this, the interval is just 0 to `min_pf`, and `pf` is an
            extrapolation.

    The other attributes are those of `Result`. `X` has the arguments that g got.
    """

    ranges: Mapping[str, tuple[float, float]]
    worst: Extremum
    best: Extremum
    min_pf: float

    def at(self, /, **parameters: float) -> Estimate:
        """Estimate Pf at any values of the parameters, without calling g.

        With two parameters, Pf was learnt to `rtol` everywhere. With more, only the extremes were,
        so the interval may be wider.

        Args:
            parameters: A value of each, within its range.

        Returns:
            The estimate there, with `.pf`, `.beta` and `.interval`.
        """
        position = position_of(read_ranges(self.ranges), parameters)
        if (surrogates := self._record.surface) is not None:
            return surrogates.estimate(position)
        if math.isnan(self.worst.pf):
            return UNKNOWN
        raise ValueError(PICKLED.format("surface"))

    def __getstate__(self) -> dict[str, Any]:
        # The surrogates are left out, because they hold the user's function for the inputs.
        return vars(self) | {"_record": replace(self._record, surface=None)}

    def _numbers(self) -> dict[str, Any]:
        return self._attributes("ranges", "min_pf", "worst", "best")

    def _tables(self) -> list[TextTable]:
        tables = [TextTable(study_rows(self)), note_table(self.notes)]
        if math.isnan(self.worst.pf):
            return tables
        extremes = {"Worst": self.worst, "Best": self.best}
        rows = [(label, *estimate_cells(each, self.min_pf)) for label, each in extremes.items()]
        places = [(n, *(f"{e.parameters[n]:.4g}" for e in extremes.values())) for n in self.ranges]
        tables.insert(0, TextTable(places, ("Parameter", "Worst at", "Best at")))
        return [TextTable(rows, ("Extreme", "Pf", "95 % interval", "Beta")), *tables]
