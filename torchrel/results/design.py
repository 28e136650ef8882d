"""The answer of `design`."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import torch

from torchrel.explain.explanation import Explanation
from torchrel.explain.tables import TextTable, note_table
from torchrel.inputs import Inputs
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.records.points import Array
from torchrel.results.answer import Answer
from torchrel.results.display import probability_text, study_rows
from torchrel.results.result import Result

_VERDICTS = {True: "met", False: "NOT met", None: "not decided"}


class Surrogates(Protocol):
    @property
    def result(self) -> Result:
        """At the design, for all margins in series or for the user's system."""

    def result_for(self, name: str) -> Result:
        """At the design, for one of its targets alone."""

    def survey(self, points: Array) -> tuple[Array, Array, Array]:
        """For n × P parameters: the cost, the least constraint, and β less each target."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Answer):
    """The cheapest parameters whose intervals meet the targets, or else the safest.

    Attributes:
        parameters: Their values by name; NaN before the initial design is complete.
        cost: The cost there.
        meets_target: True, False if no design in the ranges does, or None while that is open.
        components: Each margin's `pf`, `beta` and `interval` there, or with `system=` those of
            "system". Of one that is far from its target, the interval only says so.
        targets: The target β by the same names; of over 16 margins, for the nearest to governing.
        governing: The names of those that are at their targets, or the farthest short of them.
        inputs: The `Inputs` at the design.
        ranges: Those that were searched.
        status: As for a `Result`, or "infeasible".

    The other attributes are those of `Result`. `X` has the arguments that g got.
    """

    parameters: Mapping[str, float]
    cost: float
    meets_target: bool | None = None
    components: Mapping[str, Estimate]
    targets: Mapping[str, float]
    governing: tuple[str, ...]
    inputs: Inputs | None
    ranges: Mapping[str, tuple[float, float]]
    _surrogates: Surrogates | None = None

    def explain(
        self, characteristic: Mapping[str, float] | None = None, *, margin: str | None = None
    ) -> Explanation:
        """How one `margin` fails at the design: by default the strictest of those that govern."""
        result = self._result_for(margin)
        return Explanation(notes=self.notes) if result is None else result.explain(characteristic)

    @torch.no_grad()
    def _result_for(self, margin: str | None) -> Result | None:
        """Beside a margin with a mild target, one with a strict target is no part of `_result`."""
        if self._surrogates is None:
            return None
        if margin is None:
            margin = max(self.governing or self.targets, key=self.targets.__getitem__)
        if margin not in self.targets:
            raise ValueError(
                f"margin must be one of {', '.join(map(repr, self.targets))}, not {margin!r}."
            )
        return self._surrogates.result_for(margin)

    @property
    @torch.no_grad()
    def _result(self) -> Result | None:
        return None if self._surrogates is None else self._surrogates.result

    @torch.no_grad()
    def _survey(self, points: Array) -> tuple[Array, Array, Array]:
        if self._surrogates is None:
            raise RuntimeError(
                "This design has no surrogates: it has too few runs, or was pickled."
            )
        return self._surrogates.survey(points)

    def __getstate__(self) -> dict[str, Any]:
        # The surrogates hold the user's functions, which are often lambdas.
        components = {name: self.components[name] for name in self.targets}
        return vars(self) | {"_surrogates": None, "components": components}

    def _numbers(self) -> dict[str, Any]:
        plain = ("parameters", "cost", "meets_target", "targets", "governing", "ranges")
        estimates = {name: self.components[name] for name in self.targets}
        components = {name: asdict(e) | {"beta": e.beta} for name, e in estimates.items()}
        return {name: getattr(self, name) for name in plain} | {"components": components}

    def _tables(self) -> list[TextTable]:
        rows = [("Design", "none yet")]
        if self.targets:
            values = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())
            rows = [("Design", values), ("Cost", f"{self.cost:.6g}")]
            rows.append(("Targets", _VERDICTS[self.meets_target]))
        margins = TextTable(
            [self._row(name) for name in self.targets],
            ("Margin", "Target", "Beta", "95 % interval", "Pf", "Governs"),
        )
        return [TextTable(rows + study_rows(self)), margins, note_table(self.notes)]

    def _row(self, name: str) -> tuple[str, ...]:
        found = self.components[name]
        most, least = map(reliability_index, found.interval)
        cells = f"{found.beta:.3f}", f"{least:.3f} to {most:.3f}", probability_text(found.pf)
        if not found.interval[0]:
            cells = f"above {least:.2f}", "", ""
        return name, f"{self.targets[name]:g}", *cells, "yes" * (name in self.governing)
