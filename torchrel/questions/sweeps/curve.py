"""A sweep over one parameter: the failure probability as a curve."""

from typing import Any

import numpy as np

from torchrel.learning.cases import Case, Knowledge
from torchrel.questions.curves import CurveQuestion, Node
from torchrel.questions.sweeps.common import Sweeping
from torchrel.results import Curve
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.building import with_record
from torchrel.stopping.goal import Goal

# A sweep starts with few nodes, since each costs a pool at every step. More are added as needed.
_FIRST_NODES = 7


class CurveSweep(Sweeping[Curve], CurveQuestion[Curve]):
    """A curve whose nodes are values of the parameter. Their positions run from 0 to 1."""

    positions = tuple(np.linspace(0, 1, _FIRST_NODES).tolist())

    def case_at(self, known: Knowledge, node: Node, goal: Goal) -> Case:
        return known.case(self.fits_at(known.fits, (node.position,)), goal, node.case)

    def answer(self, fields: dict[str, Any], curve: BetaCurve | None) -> Curve:
        (name,) = self.family.ranges
        ends = {self.family.values(end)[name]: self.family.at(end) for end in self.family.corners()}
        found: Any = {(x,): curve.at(x) for x in curve.x.tolist()} if curve else {}
        fields = with_record(fields, ends=ends) | self.extremes(found)
        return Curve(**fields, name=name, min_pf=self.floor, _curve=curve)
