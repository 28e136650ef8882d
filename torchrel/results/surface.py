"""The answer of `sweep` over several parameters, and the extremes that every sweep has."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from torchrel.explain.tables import TextTable, note_table
from torchrel.inputs import Inputs, Position, position_of, read_ranges
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.results.answer import Answer
from torchrel.results.beta_curve import UNKNOWN
from torchrel.results.display import interval_text, probability_text, study_rows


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
        """Return the estimate at a `position`. A `rough` one has a few per cent of scatter."""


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

        Of two parameters, it was learnt to `rtol` everywhere. Of more, only the extremes were, and
        the interval may be wider.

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
        raise ValueError(
            "A pickled surface has no surrogates. Resume its study from its directory."
        )

    def __getstate__(self) -> dict[str, Any]:
        # The surrogates are left out, because they hold the user's function for the inputs.
        return vars(self) | {"_record": replace(self._record, surface=None)}

    def _numbers(self) -> dict[str, Any]:
        return self._attributes("ranges", "min_pf") | extreme_numbers(self.worst, self.best)

    def _tables(self) -> list[TextTable]:
        extremes = extreme_tables(self.worst, self.best, self.min_pf)
        return [*extremes, TextTable(study_rows(self)), note_table(self.notes)]


def estimate_cells(found: Estimate, floor: float) -> tuple[str, str, str]:
    """Return the texts of Pf, its interval and β. Below the `floor`, they are only bounds."""
    if found.interval == (0, floor):
        return f"below {floor:g}", "", f"above {reliability_index(floor):.1f}"
    return probability_text(found.pf), interval_text(found), f"{found.beta:.3f}"


def extreme_tables(worst: Extremum, best: Extremum, floor: float) -> list[TextTable]:
    """Return the tables of the extremes' Pf and of their places, or none without an estimate."""
    if math.isnan(worst.pf):
        return []
    rows = [("Worst", *estimate_cells(worst, floor)), ("Best", *estimate_cells(best, floor))]
    places = [
        (n, f"{worst.parameters[n]:.4g}", f"{best.parameters[n]:.4g}") for n in best.parameters
    ]
    return [
        TextTable(rows, ("Extreme", "Pf", "95 % interval", "Beta")),
        TextTable(places, ("Parameter", "Worst at", "Best at")),
    ]


def extreme_numbers(worst: Extremum, best: Extremum) -> dict[str, Any]:
    """Return the entries of `to_dict` for the extremes."""
    keys = ("pf", "beta", "interval", "parameters")
    named = {"worst": worst, "best": best}
    return {name: {key: getattr(each, key) for key in keys} for name, each in named.items()}
