"""The question of `lifetime`: the failure probability over the years, with ageing and new loads."""

import math
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base import Note, Status
from torchrel.inputs import Bounds, Inputs, input_warnings
from torchrel.inputs.parametric.hull import Embedding
from torchrel.inputs.parametric.years import YEAR, Years
from torchrel.learning.cases import SHARED_SAMPLE, Case, Knowledge
from torchrel.learning.estimands.annual import AnnualRate
from torchrel.learning.step import Findings, Focus
from torchrel.moments.annual import AnnualPool
from torchrel.pools import Domain, Draws, Pool, Strata
from torchrel.questions.curves import CurveQuestion, CurveState, Node, read_floor
from torchrel.questions.probability import check_inputs
from torchrel.results import Evidence, Lifetime
from torchrel.results.advice import notes_on, on_sign
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.building import Fields, case_fields
from torchrel.results.lifetime import FEW_SURVIVORS
from torchrel.stopping.goal import UNAUDITED_FACTOR, Goal

# A lifetime starts with few nodes, since each costs a pool with its histories at every step.
_FIRST_NODES = 4
# A point with its history costs as much as many without. So a final pool may have this many times
# the usual sampling error, which still leaves the surrogate four fifths of rtol.
_SAMPLING_FACTOR = 2.0
# A rate under this share of the first year's, divided by the years, adds little to any sum of
# rates. It may well be zero, so it need only be known within rtol times that.
_NEGLIGIBLE = 0.25
# The tolerance for a year that hardly any structure lives to see, which any estimate meets.
_ANY_ERROR = 1e6
# An output depends on the year if it differs between two years by this share of its spread, and by
# this many deviations of its noise. At most so many runs are spent on finding that out.
_DIFFERENT, _OF_NOISE, _MOST_TWINS = 1e-3, 6.0, 3


class Lifespan(CurveQuestion[Lifetime]):
    """A curve of the annual rate, whose nodes are years.

    The rate often falls steeply in the first years, so it is interpolated in the root of the year.
    """

    subject = "annual rates"
    first_year: Case
    """In the copy that serves one step: the case of the first year."""

    def __init__(self, inputs: Inputs, years: Any, renewed: Any, min_pf: float) -> None:
        check_inputs(inputs)
        self._years = Years(inputs, years, renewed)
        self.inputs, self.set_columns = self._years.space, (self._years.column,)
        self.floor = self.rarest = read_floor(min_pf)
        self.positions = tuple(np.unique(self._spread(_FIRST_NODES)).tolist())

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

    def initial_design(self, pool: Pool[Any], domain: Domain, count: int, attempt: int) -> Tensor:
        """Pair each point of the pool's own design with a year. Those span the lifetime."""
        u = super().initial_design(pool, self._member(domain, 1)[0], count, attempt)
        years = domain.draws.generator("parameters", attempt).permutation(self._spread(len(u)))
        members = (self._member(domain, int(year)) for year in years)
        pairs = zip(members, u.split(1), strict=True)
        return torch.cat([embedding(own.project(point)) for (own, embedding), point in pairs])

    def findings(self, known: Knowledge, state: CurveState | None) -> Findings:
        twin = self._twin(known)
        state, step = state or CurveState(tuple(map(Node, self.positions))), copy(self)
        goal = Goal(known.rtol, self.floor, checked=False, error_factor=UNAUDITED_FACTOR)
        step.first_year = first = self._case(known, state.nodes[0], goal)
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

    def notes(self, rarest: Case, status: Status) -> Iterable[Note]:
        return on_sign(rarest, status, rarest.estimate.pf)

    def answer(self, fields: Fields, curve: BetaCurve | None) -> Lifetime:
        own = self._years
        if curve is not None and self.first_year.fits.estimand.evidence:
            fields = fields | {"evidence": Evidence.of(self.first_year.refined(SHARED_SAMPLE))}
        rates = np.tile([[math.nan], [0.0], [1.0]], own.count)
        if curve is not None:
            rates = curve.probabilities(np.sqrt(np.arange(1, own.count + 1)))
        return Lifetime(
            **fields, inputs=own.inputs, renewed=own.renewed, min_pf=self.floor, _rates=rates
        )

    def without_rates(self, status: Status) -> Lifetime:
        """Return the answer for evidence that the model rules out."""
        notes = notes_on(self.first_year, status, self.first_year.estimate.pf, [])
        return self.answer(case_fields(self.first_year, status, notes), None)

    def _spread(self, count: int) -> np.ndarray:
        """So many years from the first to the last, evenly spaced in their root."""
        return (np.linspace(1, math.sqrt(self._years.count), count) ** 2).round()

    def _member(self, space: Domain, year: int) -> tuple[Domain, Embedding]:
        """The domain of the inputs in one `year`, and its map to the `space` of the runs."""
        inputs, embedding = self._years.at(year)
        draws = Draws(space.draws.seed, inputs.dim, space.draws.device, Strata.of(inputs))
        bounds = Bounds(inputs, space.bounds.limits) if space.bounds else None
        return Domain(inputs, draws, bounds).with_scatter(space.scatter_dim), embedding

    def _case(self, known: Knowledge, node: Node, goal: Goal) -> Case:
        own, fits, year = self._years, known.fits, int(node.position)
        domain, embedding = self._member(fits.domain, year)
        estimand = fits.estimand
        if year > 1:
            estimand = AnnualRate(
                estimand.evidence,
                space=fits.domain.with_scatter(0),
                column=own.column,
                earlier=own.coordinates[: year - 1],
                renewed=own.renewed_columns,
            )
        fits = replace(fits, domain=domain, embedding=embedding, estimand=estimand)
        return known.case(fits, goal, node.case)

    def _twin(self, known: Knowledge) -> list[Tensor]:
        """Make sure that the outputs which were seen are the same in every year.

        Returns:
            If no two runs show that yet, a point that differs from a run in all but what lasts.

        Raises:
            ValueError: Two such runs differ in one of those outputs.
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
