"""The failure probability against one parameter."""

from typing import Any

import numpy as np

from torchrel._base.checks import is_real
from torchrel._base.status import Status
from torchrel.learning import report
from torchrel.learning.cases import Case, Knowledge
from torchrel.questions.curves import CurveQuestion, Node
from torchrel.questions.parametric import ParametricQuestion
from torchrel.results.advice import Note
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.curve import Curve
from torchrel.stopping.goal import Goal

# Each costs a pool at every step, and the table adds more where they are needed.
_FIRST_NODES = 7
# Pools reach about 1e-18, and have to show that Pf is clearly under the floor.
_LEAST_FLOOR = 1e-15


class Sweep(ParametricQuestion[Curve], CurveQuestion[Curve]):
    """A node's position is that of the parameter in its range, from 0 to 1."""

    positions = tuple(np.linspace(0, 1, _FIRST_NODES).tolist())

    def __init__(self, inputs: Any, ranges: Any, min_pf: float) -> None:
        if not (is_real(min_pf) and _LEAST_FLOOR <= min_pf < 0.5):
            raise ValueError(f"min_pf must lie between {_LEAST_FLOOR:g} and 0.5, not {min_pf!r}.")
        super().__init__(inputs, ranges)
        if len(self.family.ranges) > 1:
            raise ValueError(
                f"A sweep takes one parameter, not {', '.join(self.family.ranges)}. Sweep one and "
                "hold the others, or search them all with design."
            )
        self.floor = self.rarest = float(min_pf)

    def describe(self) -> dict[str, Any]:
        return self._described("sweep", min_pf=self.floor)

    def case_at(self, known: Knowledge, node: Node, goal: Goal) -> Case:
        return known.case(self.fits_at(known.fits, (node.position,)), goal, node.case)

    def abscissa(self, position: float, case: Case) -> float:
        return position

    def notes(self, rarest: Case, status: Status) -> list[Note]:
        return report.notes_on_sign(rarest, status, rarest.estimate.pf)

    def answer(self, curve: BetaCurve, rarest: Case, fields: dict[str, Any]) -> Curve:
        return self.unanswered(**fields, _curve=curve)

    def unanswered(self, **common: Any) -> Curve:
        ((name, ends),) = self.family.ranges.items()
        inputs = tuple(self.family.at((end,)) for end in (0.0, 1.0))
        return Curve(**common, name=name, min_pf=self.floor, _range=ends, _inputs=inputs)
