"""The question of `lifetime`: the failure probability over the years, with ageing and new loads."""

import math
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base import Status
from torchrel.inputs import Inputs, Position, input_warnings
from torchrel.inputs.parametric.hull import Embedding
from torchrel.inputs.parametric.years import YEAR, Years
from torchrel.learning.cases import SHARED_SAMPLE, Case, Knowledge
from torchrel.learning.estimands.annual import AnnualRate
from torchrel.learning.step import Findings, Focus
from torchrel.moments.annual import AnnualPool
from torchrel.questions.curves import CurveQuestion, CurveState, Node, read_floor, unchecked_goal
from torchrel.questions.parametric import FamilyQuestion
from torchrel.questions.probability import check_inputs
from torchrel.results import Lifetime
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.building import Fields, case_fields
from torchrel.results.evidence import evidence_of
from torchrel.results.lifetime import FEW_SURVIVORS
from torchrel.stopping.goal import Goal

# A lifetime starts with few nodes, since each costs a pool at every step, whose points are also
# predicted in all earlier years.
_FIRST_NODES = 4
# Those earlier years make a point dear. So a final pool may have this many times the usual sampling
# error, which still leaves four fifths of rtol for the surrogate's error.
_SAMPLING_FACTOR = 2.0
# A rate is negligible if, over all years, it sums to less than this fraction of the first year's.
# Such a rate may well be zero, so its tolerance is absolute: rtol times the negligible rate.
_NEGLIGIBLE = 0.25
# The rtol of a year until which hardly any structure survives. Any estimate meets it.
_ANY_ERROR = 1e6
# Twins are two runs with the same lasting inputs, in different years. An output depends on the year
# if twins differ in it by `_DIFFERENT` times its deviation over the runs, plus `_OF_NOISE` times
# that of its noise. Up to `_MOST_TWINS` pairs are tried, since a run may give no value.
_DIFFERENT, _OF_NOISE, _MOST_TWINS = 1e-3, 6.0, 3


class Lifespan(FamilyQuestion[Lifetime], CurveQuestion[Lifetime]):
    """A curve of the annual rate, whose nodes are years.

    The rate often falls steeply in the first years, so it is interpolated in √year.
    """

    subject, centre = "annual rates", (1.0,)
    first_year: Case
    """The case of the first year. Each step sets it on its own copy of the question."""

    def __init__(self, inputs: Inputs, years: Any, renewed: Any, min_pf: float) -> None:
        check_inputs(inputs)
        self._years = Years(inputs, years, renewed)
        self.inputs, self.set_columns = self._years.space, (self._years.column,)
        self.floor = self.rarest = read_floor(min_pf)
        self.positions = tuple(np.unique(self._spaced_years(_FIRST_NODES)).tolist())

    def describe(self) -> dict[str, Any]:
        settings = {"years": self._years.count, "renewed": list(self._years.renewed)}
        return {"question": {"kind": "lifetime", **settings, "min_pf": self.floor}}

    def bounds(self, given: Any) -> Any:
        if YEAR in given:
            raise ValueError(f"The year {YEAR} takes no bounds. It runs from 1 to years.")
        return given

    def warnings(self) -> list[str]:
        return input_warnings(self._years.inputs)

    def check_evidence(self) -> None:
        if not self._years.lasting_columns:
            raise ValueError(
                "All inputs are renewed each year, so what was seen says nothing about later "
                "years. Leave out given=, or take the inputs that last out of renewed."
            )

    def member(self, position: Position) -> tuple[Inputs, Embedding]:
        return self._years.at(int(position[0]))

    def design_positions(self, count: int, generator: np.random.Generator) -> list[Position]:
        return [(year,) for year in generator.permutation(self._spaced_years(count)).tolist()]

    def findings(self, known: Knowledge, state: CurveState | None) -> Findings:
        twin = self._twin(known)
        state, step = state or CurveState(tuple(map(Node, self.positions))), copy(self)
        first = self._case(known, state.nodes[0], unchecked_goal(known, self.floor))
        step.first_year = first
        if first.pool.is_ruled_out:
            state = CurveState((Node(1.0, first.state), *state.nodes[1:]))
            focus, summary = [Focus(first.fits, first.pool)], "the evidence is not reproduced"
            found = Findings(first.status, state, summary, first.wanted, focus, step.without_rates)
        else:
            found = CurveQuestion.findings(step, known, state)
        return replace(found, status=Status.RUNNING, wanted=twin) if twin else found

    def case_at(self, known: Knowledge, node: Node, goal: Goal) -> Case:
        negligible = _NEGLIGIBLE * self.first_year.pool.pf / self._years.count
        if node.position == 1:
            return self.first_year.aiming(negligible=negligible)
        goal = replace(goal, negligible=negligible, sampling_factor=_SAMPLING_FACTOR)
        case = self._case(known, node, goal)
        assert isinstance(case.pool, AnnualPool)
        if case.pool.survival < FEW_SURVIVORS:
            return case.aiming(rtol=_ANY_ERROR, negligible=1.0)
        return case

    def middle(self, start: float, end: float) -> float | None:
        year = round((math.sqrt(start) + math.sqrt(end)) ** 2 / 4)
        return float(year) if start < year < end else None

    def abscissa(self, position: float, case: Case) -> float:
        return math.sqrt(position)

    def answer(self, fields: Fields, curve: BetaCurve | None) -> Lifetime:
        own = self._years
        rates = np.tile([[math.nan], [0.0], [1.0]], own.count)
        if curve is not None:
            rates = curve.probabilities(np.sqrt(np.arange(1, own.count + 1)))
            if self.first_year.fits.estimand.evidence:
                fields = fields | {"evidence": evidence_of(self.first_year.refined(SHARED_SAMPLE))}
        fields = fields | {"inputs": own.inputs, "renewed": own.renewed, "min_pf": self.floor}
        return Lifetime(**fields, _rates=rates)

    def without_rates(self, status: Status) -> Lifetime:
        """Return the answer for evidence that the model rules out."""
        return self.answer(case_fields(self.first_year, status, []), None)

    def _spaced_years(self, count: int) -> np.ndarray:
        """`count` years from the first to the last, evenly spaced in their square root."""
        return (np.linspace(1, math.sqrt(self._years.count), count) ** 2).round()

    def _case(self, known: Knowledge, node: Node, goal: Goal) -> Case:
        """The case of the rate in the year of `node`, given survival until then."""
        own, fits = self._years, self.fits_at(known.fits, (node.position,))
        if earlier := own.coordinates[: int(node.position) - 1]:
            seen, space = fits.estimand.evidence, known.fits.domain.with_scatter(0)
            rate = AnnualRate(
                seen, space=space, column=own.column, earlier=earlier, renewed=own.renewed_columns
            )
            fits = replace(fits, estimand=rate)
        return known.case(fits, goal, node.case)

    def _twin(self, known: Knowledge) -> list[Tensor]:
        """Make sure that the outputs which were seen are the same in every year.

        Returns:
            If no twins show that yet, a point to run: it has the lasting inputs of an earlier run,
            with another year and other renewed inputs.

        Raises:
            ValueError: Twins differ in one of those outputs.
        """
        own, told, evidence = self._years, known.sources.told, known.fits.estimand.evidence
        if not evidence:
            return []
        rows = sorted({*range(len(told))} - {*known.sources.set_aside})
        u, valued = told.u[rows], told.succeeded[rows]
        lasting, year = u[:, own.lasting_columns], u[:, own.column]
        twins = (torch.cdist(lasting, lasting) < 1e-6) & (year < year.unsqueeze(1))
        first, second = (twins & valued & valued.unsqueeze(1)).nonzero().T
        for each in evidence if len(first) else ():
            y, fitted = each.runs.y[rows], each.fits.margins[0].fitted
            noise = _OF_NOISE * math.sqrt(fitted.noise) * fitted.warp.c if known.noisy else 0.0
            if ((y[first] - y[second]).abs() > _DIFFERENT * y[valued].std(0) + noise).any():
                raise ValueError(
                    f"given names {each.fits.subsystems[0].name!r}, which changes with the year "
                    f"{YEAR} or with a renewed input. But it was seen once. Let g compute it for "
                    "the year in which it was seen, from inputs that last. The runs are kept."
                )
        if len(first) or twins.sum() >= _MOST_TWINS:
            return []
        # A run near what was seen is the least likely to lie on a floor or a ceiling. At the
        # medians, an input may be zero and so hide the effect of the year.
        is_used = twins.any(0) | twins.any(1) | (lasting.norm(dim=1) < 1e-6)
        distances = evidence[0].centred[rows].abs().amin(1).nan_to_num(math.inf)
        twin = u[distances.masked_fill(is_used, math.inf).argmin()].clone()
        columns = list(own.renewed_columns)
        twin[columns] -= torch.where(twin[columns] > 0, 2.0, -2.0).to(twin)
        twin[own.column] = own.coordinates[0 if twin[own.column] > 0 else -1]
        return [known.fits.domain.project(twin.unsqueeze(0))]
