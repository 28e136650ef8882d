"""The answer of `design`: the cheapest parameters that are safe enough."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from torchrel.explain.explanation import Explanation
from torchrel.explain.tables import Tabulated, TextTable, note_table
from torchrel.inputs import Choice, Inputs, parameter_text
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.records.points import Array
from torchrel.results.answer import Answer, record_of
from torchrel.results.display import PICKLED, probability_text, study_rows
from torchrel.results.result import Result

_VERDICTS = {True: "met", False: "NOT met", None: "not decided"}


@dataclass(frozen=True, eq=False, repr=False)
class Alternative(Tabulated):
    """Another design than the chosen one, as the surrogates of that study see it.

    Attributes:
        meets_constraints: Whether all of the constraints are ≥ 0 there.

    The other attributes are those of `Design`.
    """

    parameters: Mapping[str, Any]
    cost: float
    meets_target: bool | None
    meets_constraints: bool
    components: Mapping[str, Estimate]
    targets: Mapping[str, float]

    def _tables(self) -> list[TextTable]:
        rows = _verdict_rows(self) + [("Constraints", "NOT met")] * (not self.meets_constraints)
        return [TextTable(rows), _margin_table(self.components, self.targets)]


class DesignSurrogates(Protocol):
    """What can still be computed from the surrogates of a design, without calling g."""

    @property
    def result(self) -> Result:
        """The result at the design, for all margins in series or for the user's system."""

    def result_for(self, name: str) -> Result:
        """Return the result at the design for the one target of that `name`."""

    def alternative(self, parameters: Mapping[str, Any]) -> Alternative:
        """Return how the design stands if those `parameters` take other values."""

    def survey(self, points: Array) -> tuple[Array, Array, Array]:
        """Evaluate other designs on the surrogates.

        Args:
            points: n × P values of the parameters, with a named choice given by its number.

        Returns:
            The costs (n), the least of the constraints (n), and β less each target (n × targets).
        """


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Answer):
    """The cheapest parameters whose intervals meet the targets, or else the safest.

    Attributes:
        parameters: Their values by name; NaN before the initial design is complete.
        cost: The cost there.
        meets_target: True, False if no design in the ranges does, or None while that is undecided.
        components: Each margin's `pf`, `beta` and `interval` there, or with `system=` those of
            "system". For a margin that is far safer than its target, the interval is only a bound.
        targets: The target β by the same names. With over 16 margins, it has only those that come
            nearest to governing.
        governing: The names of the margins that are at their targets, or the farthest short of
            them. With listed values, they are the nearest to their targets.
        inputs: The `Inputs` at the design.
        ranges: The pair, `Choice` or `range` that was searched, by parameter.
        status: As for a `Result`, or "infeasible".

    The other attributes are those of `Result`. `X` has the arguments that g got.
    """

    parameters: Mapping[str, Any]
    cost: float = math.nan
    meets_target: bool | None = None
    components: Mapping[str, Estimate] = field(default_factory=dict)
    targets: Mapping[str, float] = field(default_factory=dict)
    governing: tuple[str, ...] = ()
    inputs: Inputs | None = None
    ranges: Mapping[str, tuple[float, float] | Choice | range]

    def at(self, /, **parameters: Any) -> Alternative:
        """Check another design on the surrogates, without calling g.

        No probes or audits were made there, so the surrogates' error counts double.

        Args:
            parameters: Values from the `ranges`. One that is left out keeps its chosen value.

        Returns:
            Its `.components` and `.meets_target`, which is None where the runs leave that open.
        """
        if (surrogates := self._record.surrogates) is None:
            raise ValueError(PICKLED.format("design") if self.targets else self.notes[0])
        return surrogates.alternative(parameters)

    def explain(
        self, characteristic: Mapping[str, float] | None = None, *, margin: str | None = None
    ) -> Explanation:
        """Explain how one margin fails at the design, without calling g.

        Args:
            characteristic: As for `Result.explain`.
            margin: A name among `targets`. By default, the strictest of the margins that govern.

        Returns:
            Its failure modes, and each input's importance and sensitivities.
        """
        result = margin_result(self, margin)
        return Explanation(notes=self.notes) if result is None else result.explain(characteristic)

    def __getstate__(self) -> dict[str, Any]:
        # The surrogates are left out, because they hold the user's functions, and lambdas cannot be
        # pickled.
        record = replace(self._record, surrogates=None)
        components = {name: self.components[name] for name in self.targets}
        return vars(self) | {"_record": record, "components": components}

    def _numbers(self) -> dict[str, Any]:
        plain = ("parameters", "cost", "meets_target", "targets", "governing")
        components = {name: self.components[name] for name in self.targets}
        ranges = {name: _plain_range(each) for name, each in self.ranges.items()}
        return self._attributes(*plain) | {"ranges": ranges, "components": components}

    def _tables(self) -> list[TextTable]:
        rows = _verdict_rows(self) if self.targets else [("Design", "none yet")]
        margins = _margin_table(self.components, self.targets, self.governing)
        return [TextTable(rows + study_rows(self)), margins, note_table(self.notes)]


def _margin_table(
    components: Mapping[str, Estimate], targets: Mapping[str, float], governing: Any = None
) -> TextTable:
    """Each margin's β beside its target, and whether it is among the `governing`, if given."""
    rows = []
    for name, target in targets.items():
        found = components[name]
        most, least = map(reliability_index, found.interval)
        cells = f"{found.beta:.3f}", f"{least:.3f} to {most:.3f}", probability_text(found.pf)
        if not found.interval[0]:
            cells = f"above {least:.2f}", "", ""
        rows.append((name, f"{target:g}", *cells, "yes" * (name in (governing or ()))))
    header = ("Margin", "Target", "Beta", "95 % interval", "Pf", "Governs")
    width = len(header) - (governing is None)
    return TextTable([row[:width] for row in rows], header[:width])


def _plain_range(given: tuple[float, float] | Choice | range) -> Any:
    """A range as plain data. Listed values get a key, since two would read as a pair."""
    if isinstance(given, tuple):
        return given
    return {"choice": list(given.values if isinstance(given, Choice) else given)}


def _verdict_rows(design: Design | Alternative) -> list[tuple[str, str]]:
    rows = [("Design", parameter_text(design.parameters)), ("Cost", f"{design.cost:.6g}")]
    return [*rows, ("Targets", _VERDICTS[design.meets_target])]


def margin_result(design: Design, margin: str | None) -> Result | None:
    """Return the result for one margin at a design, or None if the design has no surrogates.

    The result of the whole design would not do, because a margin with a mild target hides the
    failures of one with a strict target.

    Args:
        design: The design.
        margin: A name among its `targets`. None takes the strictest of those that govern.
    """
    if (surrogates := record_of(design).surrogates) is None:
        return None
    if margin is None:
        margin = max(design.governing or design.targets, key=design.targets.__getitem__)
    if margin not in design.targets:
        names = ", ".join(map(repr, design.targets))
        raise ValueError(f"margin must be one of {names}, not {margin!r}.")
    return surrogates.result_for(margin)
