"""The question of `sweep`: the failure probability as a function of one parameter."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchrel._base import Note, Status, is_real
from torchrel.learning.cases import Case, Knowledge
from torchrel.questions.curves import CurveQuestion, Node
from torchrel.questions.parametric import ParametricQuestion
from torchrel.results import Curve
from torchrel.results.advice import on_sign
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.building import with_record
from torchrel.stopping.goal import Goal

# A sweep starts with few nodes, since each costs a pool at every step. More are added as needed.
_FIRST_NODES = 7
# The least `min_pf`. A pool reaches about 1e-18, and has to show that Pf is clearly below `min_pf`.
_LEAST_FLOOR = 1e-15


class Sweep(ParametricQuestion[Curve], CurveQuestion[Curve]):
    """A curve whose nodes are values of the parameter. Their positions run from 0 to 1."""

    positions = tuple(np.linspace(0, 1, _FIRST_NODES).tolist())

    def __init__(self, inputs: Any, ranges: Any, min_pf: float) -> None:
        if not (is_real(min_pf) and _LEAST_FLOOR <= min_pf < 0.5):
            raise ValueError(f"min_pf must lie between {_LEAST_FLOOR:g} and 0.5, not {min_pf!r}.")
        super().__init__(inputs, ranges)
        if self.family.stock:
            raise TypeError(
                "A sweep takes each range as a pair (lower, upper), and its answer can be read at "
                "any value. Choice and range are for design."
            )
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

    def notes(self, rarest: Case, status: Status) -> Iterable[Note]:
        return on_sign(rarest, status, rarest.estimate.pf)

    def answer(self, fields: dict[str, Any], curve: BetaCurve | None) -> Curve:
        (name,) = self.family.ranges
        ends = {self.family.values(end)[name]: self.family.at(end) for end in self.family.corners()}
        return Curve(**with_record(fields, ends=ends), name=name, min_pf=self.floor, _curve=curve)
