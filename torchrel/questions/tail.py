"""The probabilities with which a response exceeds its high levels, or falls below its low ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base.checks import is_real
from torchrel._base.status import Status
from torchrel.inputs import Inputs
from torchrel.inputs.joint.inputs import joint_of
from torchrel.learning.cases import Case, Knowledge
from torchrel.moments.estimate import failure_probability, reliability_index
from torchrel.questions.curves import CurveQuestion, CurveState, Node
from torchrel.questions.probability import check_inputs
from torchrel.questions.quantiles import Ranking, governing
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins
from torchrel.results.advice import Note
from torchrel.results.beta_curve import BetaCurve
from torchrel.results.tail import Tail
from torchrel.stopping.goal import Goal

# In β: the largest gap between the first nodes, and how far the table goes on beyond the last, so
# that the quantiles at the ends have their intervals.
_SPACING, _BEYOND = 0.7, (0.25, 0.6, 1.2)
# Pools reach about 1e-18, and the table goes beyond what is asked.
_RAREST = 1e-13
# A pool follows the exceedances, so only its own scatter reaches the other tail, about this far.
_LIKELIEST = 0.999
# Warps are centred where this share of the initial design's responses are less severe.
_CENTRE = 0.85
# So many runs that share an extreme value show a floor or a ceiling, as in max(0, overflow). No
# surrogate can tell on which side of that a point lies, so levels keep this share of the values'
# range away from it. Elsewhere they may go so many ranges beyond the values.
_ATOM, _OFF_ATOM, _REACH = 3, 0.02, 10.0
_SIGNS = {"upper": 1, "lower": -1}


class Exceedance(CurveQuestion[Tail]):
    """A node's position is its β. The margin is a fixed level less the response, or the reverse."""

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

    def margins(self, data: Evaluations, first: Sequence[int]) -> Evaluations:
        return replace(data, y=self._centre(data, first) - _SIGNS[self._side] * data.y)

    def levels(self, state: CurveState | None) -> tuple[float, float]:
        levels = [node.level for node in state.nodes] if state else [0.0]
        return min(levels), max(levels)

    def case_at(self, known: Knowledge, node: Node, goal: Goal) -> Case:
        fits, (least, most) = known.fits, _Extremes.of(known).levels

        def level(u: Tensor, weights: Tensor) -> float:
            medians = [margin.median(fits.locate(u)) for margin in fits.margins]
            values = governing(fits.system, medians).nan_to_num(posinf=1e200, neginf=-1e200)
            return min(max(Ranking(values, weights).quantile(node.position), least), most)

        goal = replace(goal, rtol=goal.rtol * _tightening(max(node.position, self.positions[0])))
        return known.case(fits.at_level(node.level), goal, node.case, level)

    def abscissa(self, position: float, case: Case) -> float:
        return -case.fits.level

    def notes(self, rarest: Case, status: Status) -> list[Note]:
        text = (
            "No run reached the rarest level, so the surrogate extrapolates to it. If the response "
            "has a limit, or does not depend on the inputs there, ask for larger probabilities."
        )
        notes = [] if rarest.assessment.failing.any() else [Note(text, warns=False)]
        if _Extremes.of(rarest.known).atoms != (None, None):
            text = (
                "The response stays at a floor or a ceiling in several runs, and levels close to "
                "that are known only roughly. The value before it is cut off takes fewer calls."
            )
            notes.append(Note(text, warns=False))
        if rarest.fits.crashes and not rarest.skips_region:
            crashed = float(rarest.pool.weights @ rarest.pool.margins[-1].probability)
            text = (
                f"Failed runs count as beyond any level, and have a probability of {crashed:.2g}. "
                "No level is reached more seldom than that."
            )
            notes.append(Note(text, warns=crashed > self._probabilities[1]))
        return notes

    def answer(self, curve: BetaCurve, rarest: Case, fields: dict[str, Any]) -> Tail:
        centre = float(self._centre(rarest.known.sources.told, rarest.known.first))
        atoms = (None if at is None else centre - at for at in _Extremes.of(rarest.known).atoms)
        return self.unanswered(**fields, _curve=curve.shifted(centre).rising().between(*atoms))

    def unanswered(self, **common: Any) -> Tail:
        return Tail(
            **common, inputs=self.inputs, side=self._side, probabilities=self._probabilities
        )

    def _centre(self, data: Evaluations, first: Sequence[int]) -> Tensor:
        severity = _SIGNS[self._side] * data.y[list(first)]
        severity = severity.amax(1)
        centre = torch.quantile(severity, _CENTRE)
        # Values of exactly zero would leave a warp without a scale.
        return centre if (severity == centre).sum() < 2 else (severity.min() + severity.max()) / 2


@dataclass(frozen=True)
class _Extremes:
    """The margins of the runs: the mildest and the most severe, and whether those are atoms."""

    mildest: float
    severest: float
    atoms: tuple[float | None, float | None]

    @staticmethod
    def of(known: Knowledge) -> "_Extremes":
        y = known.data.y[known.data.succeeded]
        values = governing(known.fits.system, [each.values(y) for each in known.fits.subsystems])
        ends = float(values.max()), float(values.min())
        floor, ceiling = (end if (values == end).sum() >= _ATOM else None for end in ends)
        return _Extremes(*ends, (floor, None if ceiling == floor else ceiling))

    @property
    def levels(self) -> tuple[float, float]:
        """The least and the largest at which a limit state can be learnt."""
        span = self.mildest - self.severest or 1.0
        beyond = [_REACH * span if atom is None else -_OFF_ATOM * span for atom in self.atoms]
        return self.severest - beyond[1], self.mildest + beyond[0]


def _tightening(beta: float) -> float:
    """The factor on rtol that holds a probability over 0.5 to the same error in β as the median.

    Any answer would be within 5 % of 0.99. An error dβ changes the probability by φ(β) dβ.
    """
    return math.exp(-(beta**2) / 2) / (2 * failure_probability(beta)) if beta < 0 else 1.0


def _read(probabilities: Any) -> tuple[float, float]:
    """The largest and the least."""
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
