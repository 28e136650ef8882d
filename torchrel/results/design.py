"""The answer of `design`: the cheapest parameters that are safe enough."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Protocol

from torchrel.explain.explanation import Explanation
from torchrel.explain.tables import TextTable, note_table
from torchrel.inputs import Inputs
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.records.points import Array
from torchrel.results.answer import Answer, record_of
from torchrel.results.display import probability_text, study_rows
from torchrel.results.result import Result

_VERDICTS = {True: "met", False: "NOT met", None: "not decided"}


class DesignSurrogates(Protocol):
    """What can still be computed from the surrogates of a design, without calling g."""

    @property
    def result(self) -> Result:
        """The result at the design, for all margins in series or for the user's system."""

    def result_for(self, name: str) -> Result:
        """Return the result at the design for the one target of that `name`."""

    def survey(self, points: Array) -> tuple[Array, Array, Array]:
        """Evaluate other designs on the surrogates.

        Args:
            points: n × P values of the parameters.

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
            them.
        inputs: The `Inputs` at the design.
        ranges: The ranges that were searched, by parameter.
        status: As for a `Result`, or "infeasible".

    The other attributes are those of `Result`. `X` has the arguments that g got.
    """

    parameters: Mapping[str, float]
    cost: float = math.nan
    meets_target: bool | None = None
    components: Mapping[str, Estimate] = field(default_factory=dict)
    targets: Mapping[str, float] = field(default_factory=dict)
    governing: tuple[str, ...] = ()
    inputs: Inputs | None = None
    ranges: Mapping[str, tuple[float, float]]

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
        plain = ("parameters", "cost", "meets_target", "targets", "governing", "ranges")
        estimates = {name: self.components[name] for name in self.targets}
        components = {name: asdict(e) | {"beta": e.beta} for name, e in estimates.items()}
        return self._attributes(*plain) | {"components": components}

    def _tables(self) -> list[TextTable]:
        rows = [("Design", "none yet")]
        if self.targets:
            values = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())
            rows = [("Design", values), ("Cost", f"{self.cost:.6g}")]
            rows.append(("Targets", _VERDICTS[self.meets_target]))
        header = ("Margin", "Target", "Beta", "95 % interval", "Pf", "Governs")
        margins = TextTable([self._row(name) for name in self.targets], header)
        return [TextTable(rows + study_rows(self)), margins, note_table(self.notes)]

    def _row(self, name: str) -> tuple[str, ...]:
        found = self.components[name]
        most, least = map(reliability_index, found.interval)
        cells = f"{found.beta:.3f}", f"{least:.3f} to {most:.3f}", probability_text(found.pf)
        if not found.interval[0]:
            cells = f"above {least:.2f}", "", ""
        return name, f"{self.targets[name]:g}", *cells, "yes" * (name in self.governing)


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
