"""A result's Pf once more, from runs of g alone.

The surrogate only says where to sample. However wrong it is, each point's weight is exact, so the
estimate is unbiased; a poor surrogate merely widens the interval.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.inputs.checks import check_count
from torchrel.learning.question import Question
from torchrel.learning.report import common_fields
from torchrel.learning.state import LearnerState
from torchrel.moments.estimate import Estimate, interval_estimate
from torchrel.moments.systems import fails
from torchrel.pools.domain import Domain
from torchrel.pools.mixture import resample
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins
from torchrel.results.advice import Note
from torchrel.results.result import Result
from torchrel.results.verification import Verification

# Fewer runs give an interval that is too wide to tell anything, and too rough to be called 95 %.
_LEAST_CALLS = 30
# Beyond the predicted failures, a point's chance falls with this power of how many times Pf is more
# plausible than it. About half of the runs then lie on each side of the predicted limit state.
_DECAY = 2.0
# Shares of the runs: those that look for modes in all directions, at distances this much beyond the
# result's β; and those drawn as the pool was, which leaves no point without a chance.
_SEARCHING, _DISTANCES, _AS_THE_POOL = 0.4, (-0.5, 0.0, 0.5, 1.0), 0.05
# An unsafe run is a surprise if this many times Pf is more plausible than it. Surprises contradict
# the result once they add this share to Pf, however wide they make the interval.
_SURPRISING, _MATTERING = 3.0, 0.1
# A result without failures can have any β, and pools reach no farther than this.
_FARTHEST = 7.0
# A run this close to a planned point, in normal scores, is that point.
_SAME_POINT = 1e-6
# Under this many unsafe runs, a sample's own variance says little.
_FEW_FAILURES = 8


class Verifying(Question[Verification]):
    def __init__(self, result: Any, calls: int) -> None:
        if not isinstance(result, Result):
            raise TypeError(
                f"verify takes the Result of an analysis, not a {type(result).__name__}. "
                "For a design or a point of a curve, run analyze there with it as data= first."
            )
        if result._final is None:
            raise ValueError(f"This result has no estimate to verify. {result.notes[0]}")
        check_count("calls", calls, _LEAST_CALLS)
        self.inputs, self.result, self.final, self.calls = (
            result.inputs,
            result,
            result._final,
            calls,
        )
        self._plan: Sample | None = None

    def describe(self) -> dict[str, Any]:
        return {"question": {"kind": "verify", "calls": self.calls, "pf": f"{self.result.pf:.8e}"}}

    def check_margins(self, margins: Margins, system: object) -> None:
        if self.final.data.margins.positions_in(margins) is None:
            raise ValueError(
                f"g gives the margins {margins}, but those of the result are "
                f"{self.final.data.margins}. Pass the same model. The values so far are kept."
            )

    def planned(self, domain: Domain, told: Evaluations) -> "PlannedStep":
        self._plan = self._plan or self._draw(domain)
        return PlannedStep(self, domain, told, self._plan)

    def findings(self, *_: Any, **__: Any) -> NoReturn:
        raise AssertionError("A verification learns nothing.")

    unanswered = findings

    def _draw(self, domain: Domain) -> "Sample":
        pool, generator = self.final.pool, domain.draws.generator("verification")
        order = pool.log_plausibility.argsort(descending=True, stable=True)
        u, weights = pool.u[order], pool.weights[order]
        depth = weights.cumsum(0) / max(pool.pf, float(weights[0]))
        near = normalize(weights * depth.clamp(min=1) ** -_DECAY, 1, 0, 1e-300)
        beta = min(max(self.result.beta, 1.0), _FARTHEST)
        far = [
            normalize(weights * _meeting(u, beta + step).sqrt(), 1, 0, 1e-300)
            for step in _DISTANCES
        ]
        chance = (1 - _SEARCHING - _AS_THE_POOL) * near + _SEARCHING * torch.stack(far).mean(0)
        chance = normalize(chance + _AS_THE_POOL / len(u), 1, 0)
        # Evenly along that order, which is more exact than the interval for independent draws says.
        places = torch.arange(len(order), device=order.device)
        taken = resample(places, chance, self.calls, generator.random())
        points, which = domain.project(u[taken]).unique(dim=0, return_inverse=True)
        return Sample(points, which, weights[taken] / chance[taken], depth[taken] > _SURPRISING)


@dataclass(frozen=True)
class Sample:
    """Draw i lies at `points[which[i]]`. Pf is the mean of the `weights`, with 0 where g > 0."""

    points: Tensor
    which: Tensor
    weights: Tensor
    implausible: Tensor


@dataclass(frozen=True)
class PlannedStep:
    question: Verifying
    domain: Domain
    told: Evaluations
    sample: Sample
    state: LearnerState = field(default_factory=LearnerState)

    @property
    def design_remaining(self) -> int:
        return int((self._rows(self.told.u) < 0).sum())

    @property
    def status(self) -> str:
        return "running" if self.design_remaining else "converged"

    @property
    def summary(self) -> str:
        return f"verifying, {self.design_remaining} to go" if self.design_remaining else "all run"

    def propose(self, n: int, pending: Tensor) -> Tensor:
        return self.sample.points[self._rows(torch.cat([self.told.u, pending.cpu()])) < 0][:n]

    def answer(self, status: str) -> Verification:
        final, told, weights = self.question.final, self.told, self.sample.weights
        rows = self._rows(told.u)[self.sample.which]
        valued = unsafe = rows >= 0
        if valued.any():
            valued = unsafe = valued & told.succeeded[rows]
        if valued.any():
            y = told.y[:, final.data.margins.positions_in(told.margins)]
            unsafe = valued & fails(final.system, final.subsystems, y)[rows]
        if final.on_error == "failure":
            unsafe, valued = unsafe | ((rows >= 0) & ~valued), rows >= 0
        mean = partial(_mean, pool_size=len(final.pool.u), typical=float(weights.median()))
        least, most = mean(weights * unsafe), mean(weights * (unsafe | ~valued))
        estimate = Estimate(least.pf, (least.interval[0], most.interval[1]))
        notes = []
        if not valued.all():
            text = "of the runs gave no value. Pf counts them as safe, and its interval as either."
            notes.append(Note(f"{int((~valued).sum())} {text}"))
        if (count := int(unsafe.sum())) < _FEW_FAILURES:
            notes.append(Note(f"Only {count} of the runs gave g ≤ 0, so the interval is rough."))
        result = self.question.result
        missed = float((weights * (unsafe & self.sample.implausible)).mean())
        agrees = _overlap(estimate.interval, result.interval)
        if not (agrees := agrees and missed <= _MATTERING * result.interval[1]):
            text = (
                f"The runs contradict the result's Pf of {result.pf:.3e}: its surrogate is wrong, "
                "or g has changed. Pass this verification as data= to analyze, to learn from them."
            )
            notes.insert(0, Note(text))
        return Verification(
            **common_fields(self.domain, told, status, notes),
            surrogate="none",
            pf=estimate.pf,
            interval=estimate.interval,
            agrees=agrees,
            result=result,
        )

    def _rows(self, u: Tensor) -> Tensor:
        """For each point the row of `u` that it is, or −1."""
        if not len(u):
            return self.sample.which.new_full((len(self.sample.points),), -1)
        mode = "donot_use_mm_for_euclid_dist"
        blocks = self.domain.as_told(self.sample.points).split(1024)
        nearest = [torch.cdist(block, u, compute_mode=mode).min(1) for block in blocks]
        gaps, rows = (torch.cat(part) for part in zip(*nearest, strict=True))
        return rows.masked_fill(gaps > _SAME_POINT, -1)


def _mean(terms: Tensor, pool_size: int, typical: float) -> Estimate:
    """The draws come from a pool, whose own error adds to theirs."""
    count = len(terms)
    if not terms.any():
        return Estimate(0.0, (0.0, min(-math.log(0.05) * typical / count, 1.0)))
    variance = float(terms.var()) * (1 / count + 1 / pool_size)
    return interval_estimate(min(float(terms.mean()), 1.0), variance)


def _meeting(u: Tensor, distance: float) -> Tensor:
    """The chance that each point lies in a half-space at that distance, in a random direction."""
    sine = (1 - (distance / u.norm(dim=1)).square()).clamp(min=0)
    return u.new_tensor(special.betainc(max(u.shape[1] - 1, 1e-3) / 2, 0.5, sine.numpy())) / 2


def _overlap(a: tuple[float, float], b: tuple[float, float]) -> bool:
    return a[0] <= b[1] and b[0] <= a[1]
