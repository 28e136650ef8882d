"""The question of `exceedance`: how likely a response is to pass its high, or its low, levels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base import Kind, Note, Observations, Status, is_real
from torchrel.inputs import Inputs, joint_of
from torchrel.learning.cases import Case, Knowledge
from torchrel.learning.plateaus import SURE_PLATEAU, Plateaus
from torchrel.moments.estimate import failure_probability, reliability_index
from torchrel.moments.systems import governing
from torchrel.questions.curves import CurveQuestion, CurveState, Node
from torchrel.questions.probability import check_inputs
from torchrel.questions.quantiles import Ranking
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins
from torchrel.results import Tail
from torchrel.results.beta_curve import BetaCurve
from torchrel.stopping.goal import Goal

# In units of β: the largest gap between the first nodes, and the distances beyond each end at which
# the table gets further nodes. The intervals of the quantiles at the ends need those.
_SPACING, _BEYOND = 0.7, (0.25, 0.6, 1.2)
# The least probability that can be asked for. A pool reaches about 1e-18, and the table goes beyond
# what is asked.
_RAREST = 1e-13
# The largest one. A pool adapts to the tail that is asked for, and covers the other only this far.
_LIKELIEST = 0.999
# The margin is zero at this quantile of the initial design's responses, which is where the
# surrogate's warp is centred.
_CENTRE = 0.85
# A floor or a ceiling of the response, as in max(0, overflow), has a finite probability: it is an
# atom. No level beyond it can be learnt, and its own runs must lie clearly on one side of a level.
# So levels stay `_OFF_ATOM` times the range of the values away from an atom. Without one, they may
# lie `_REACH` times that range beyond the values.
_OFF_ATOM, _REACH = 1e-3, 10.0
_SIGNS = {"upper": 1, "lower": -1}


class Exceedance(CurveQuestion[Tail]):
    """A curve whose nodes are quantiles of the response. A node's position is its β.

    The surrogate is fitted to one margin: a fixed value less the response, or the reverse for a
    lower tail. Each node finds the level of that margin at which the probability has its β.
    """

    def __init__(self, inputs: Inputs, probabilities: Any, side: str) -> None:
        check_inputs(inputs)
        if not (isinstance(side, str) and side in _SIGNS):
            raise ValueError(f"side must be 'upper' or 'lower', not {side!r}.")
        if len(joint_of(inputs).discrete) == inputs.dim:
            raise ValueError(
                "All inputs are discrete, so the response has single values and no tail. Use "
                "analyze with a limit, and pass its result as data= for the next limit."
            )
        self.inputs, self._side, self._probabilities = inputs, side, _read(probabilities)
        first, last = map(reliability_index, self._probabilities)
        count = math.ceil((last - first) / _SPACING) + 1
        self.positions = tuple(np.linspace(first, last, count).tolist())
        self.rarest = min(self._probabilities[1], 1 - self._probabilities[0])
        self.beyond = tuple(at for step in _BEYOND for at in (first - step, last + step))

    def describe(self) -> dict[str, Any]:
        settings = {"probabilities": list(self._probabilities), "side": self._side}
        return {"question": {"kind": "exceedance", **settings}}

    def check_margins(self, margins: Margins, system: object) -> None:
        if system is None and len(margins) > 1 and not margins.has_named_array:
            raise ValueError(
                f"The response has {len(margins)} parts ({margins}). Return one, or pass "
                "system='series' for the most extreme of them, or system='parallel' for the least. "
                "The values so far are kept."
            )

    def check_evidence(self) -> None:
        raise ValueError("exceedance does not take given=. Use sweep, with the level as parameter.")

    def margins(self, data: Evaluations, first: Sequence[int]) -> Evaluations:
        kinds = data.kinds
        if self._side == "upper":  # A lower bound of the response is an upper one of the margin.
            kinds = kinds.masked_fill(data.kinds == Kind.ABOVE, Kind.AT_MOST)
            kinds = kinds.masked_fill(data.kinds == Kind.AT_MOST, Kind.ABOVE)
        y = self._centre(data, first) - _SIGNS[self._side] * data.y
        if (gradients := data.gradients) is not None:
            gradients = replace(gradients, values=-_SIGNS[self._side] * gradients.values)
        return replace(data, y=y, kinds=kinds, gradients=gradients)

    def combines(self, margins: Margins) -> bool:
        return False

    def levels(self, state: CurveState | None) -> tuple[float, float]:
        levels = [node.level for node in state.nodes] if state else [0.0]
        return min(levels), max(levels)

    def case_at(self, known: Knowledge, node: Node, goal: Goal) -> Case:
        fits, (least, most) = known.fits, _Extremes.of(known).levels

        def level(u: Tensor, weights: Tensor) -> float:
            medians = [margin.fitted.median(x) for margin, x in fits.margins_at(u)]
            values = governing(fits.system, medians).nan_to_num(posinf=1e200, neginf=-1e200)
            return min(max(Ranking(values, weights).quantile(node.position), least), most)

        goal = replace(goal, rtol=goal.rtol * _tightening(max(node.position, self.positions[0])))
        return known.case(fits.at_level(node.level), goal, node.case, level)

    def abscissa(self, position: float, case: Case) -> float:
        return -case.fits.level

    def notes(self, rarest: Case, status: Status) -> Iterator[Note]:
        if not rarest.assessment.failing.any():
            yield Note(
                "No run reached the rarest level, so the surrogate extrapolates to it. If the "
                "response has a limit, or does not depend on the inputs there, ask for larger "
                "probabilities.",
                warns=False,
            )
        if rarest.fits.crashes and not rarest.valueless.skips_crashes:
            crashed = float(rarest.pool.weights @ rarest.pool.margins[-1].probability)
            yield Note(
                f"Failed runs count as beyond any level, and have a probability of {crashed:.2g}. "
                "No level is reached more seldom than that.",
                warns=crashed > self._probabilities[1],
            )

    def finished(self, curve: BetaCurve, known: Knowledge) -> BetaCurve:
        centre = float(self._centre(known.sources.told, known.first))
        atoms = (None if at is None else centre - at for at in _Extremes.of(known).atoms)
        return replace(curve, x=curve.x + centre).rising().between(*atoms)

    def answer(self, fields: dict[str, Any], curve: BetaCurve | None) -> Tail:
        fields = fields | {"side": self._side, "probabilities": self._probabilities}
        return Tail(**fields, inputs=self.inputs, _curve=curve)

    def _centre(self, data: Evaluations, first: Sequence[int]) -> Tensor:
        """The response, times the side's sign, at which the margin is zero."""
        severity = (_SIGNS[self._side] * data.y[list(first)]).amax(1)
        centre = torch.quantile(severity, _CENTRE)
        # If several runs had a margin of exactly zero, the warp would have no scale.
        return centre if (severity == centre).sum() < 2 else (severity.min() + severity.max()) / 2


@dataclass(frozen=True)
class _Extremes:
    """The largest and the least margin among the runs.

    `atoms` repeats each of the two if the response has an atom there, and otherwise has None.
    """

    mildest: float
    severest: float
    atoms: tuple[float | None, float | None]

    @staticmethod
    def of(known: Knowledge) -> "_Extremes":
        """Find them among the runs that have values."""
        fits, runs = known.fits, known.data.observations()[known.data.succeeded]
        values, least, most = (
            governing(fits.system, [each.values(y) for each in fits.subsystems])
            for y in (runs.y, runs.least, runs.most)
        )
        # A bound that g returned is no atom, since the response goes on beyond it.
        kinds = torch.where(least == most, Kind.VALUE, Kind.MISSING).unsqueeze(1)
        observed = Observations(runs.x, values.unsqueeze(1), kinds=kinds)
        found = Plateaus.of(observed, least=SURE_PLATEAU)
        ends = float(values.max()), float(values.min())
        plateaus = zip(ends, (found.ceiling, found.floor), strict=True)
        floor, ceiling = (end if end == plateau else None for end, plateau in plateaus)
        return _Extremes(*ends, (floor, None if ceiling == floor else ceiling))

    @property
    def levels(self) -> tuple[float, float]:
        """The least and the largest level at which a limit state can be learnt."""
        span = self.mildest - self.severest or 1.0
        beyond = [_REACH * span if atom is None else -_OFF_ATOM * span for atom in self.atoms]
        return self.severest - beyond[1], self.mildest + beyond[0]


def _tightening(beta: float) -> float:
    """The factor on rtol that gives a probability over 0.5 the same error in β as the median has.

    Without it, nearly any answer would be within 5 % of 0.99. The factor follows from the fact that
    an error dβ changes the probability by φ(β) dβ.
    """
    return math.exp(-(beta**2) / 2) / (2 * failure_probability(beta)) if beta < 0 else 1.0


def _read(probabilities: Any) -> tuple[float, float]:
    """Check the argument `probabilities`, and return the largest and the least of them."""
    given = probabilities.tolist() if hasattr(probabilities, "tolist") else probabilities
    values = list(given) if isinstance(given, list | tuple) else [given]
    if not (values and all(map(is_real, values))):
        raise TypeError(
            "probabilities must be one probability, or the ends of a range as in (1e-2, 1e-6). "
            f"Got {probabilities!r:.80}."
        )
    # A probability of 0.999 alone is most likely meant as the 99.9 % quantile, the other tail.
    if not (all(_RAREST <= value <= _LIKELIEST for value in values) and min(values) <= 0.5):
        raise ValueError(
            f"probabilities are those of the tail, from 0.5 down to {_RAREST:g}: 1e-4 for a level "
            f"that is exceeded once in 10,000. A range may begin at up to {_LIKELIEST:g}. For a "
            "level that is nearly always exceeded, use side='lower'. "
            f"Got {probabilities!r:.80}."
        )
    return float(max(values)), float(min(values))
