"""A result's Pf once more, from runs of g alone.

The surrogate only says where to sample. However wrong it is, each point's weight is exact, so the
estimate is unbiased; a poor surrogate merely widens the interval.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NoReturn

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base.checks import check_count
from torchrel._base.status import Status
from torchrel.learning.question import Question
from torchrel.learning.report import common_fields
from torchrel.learning.state import LearnerState
from torchrel.moments.estimate import Estimate, interval_estimate
from torchrel.moments.systems import fails
from torchrel.pools.domain import Domain
from torchrel.pools.mixture import thinned
from torchrel.records.data import Evaluations
from torchrel.records.margins import Margins
from torchrel.results.advice import Note, outside_bounds
from torchrel.results.design import Design
from torchrel.results.display import interval_text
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
# A run this close to a planned point, in normal scores, is that point.
_SAME_POINT = 1e-6
# Under this many unsafe runs, a sample's own variance says little.
_FEW_FAILURES = 8
# An interval whose ends differ by more than this factor would agree with nearly anything.
_VACUOUS = 30.0


class Verifying(Question[Verification]):
    def __init__(self, result: Any, calls: int, seed: int | None) -> None:
        if isinstance(result, Design):
            if (found := result._result_for(None)) is None:
                raise ValueError("This design has too few runs to verify, or was pickled.")
            result = found
        if not isinstance(result, Result):
            raise TypeError(
                f"verify takes a Result or a Design. Got: {type(result).__name__}. For a "
                "point of a curve, run analyze there first."
            )
        if result._final is None or not result._final.pool.predicts_failure:
            raise ValueError("This result predicts no failure, so there is no Pf to verify.")
        check_count("calls", calls, _LEAST_CALLS)
        self.inputs, self.result, self.final = result.inputs, result, result._final
        self.calls, self.seed = int(calls), result.seed if seed is None else seed
        self._sample: CheckSample | None = None

    def describe(self) -> dict[str, Any]:
        settings = {"calls": self.calls, "seed": int(self.seed), "pf": f"{self.result.pf:.8e}"}
        return {"question": {"kind": "verify", **settings}}

    def check_margins(self, margins: Margins, system: object) -> None:
        if self.final.data.margins.positions_in(margins) is None:
            raise ValueError(
                f"g gives the margins {margins}, but those of the result are "
                f"{self.final.data.margins}. Pass the same model. The values so far are kept."
            )

    def planned(self, domain: Domain, told: Evaluations) -> "PlannedStep":
        self._sample = self._sample or self._draw(domain)
        return PlannedStep(self, domain, told, self._sample)

    def findings(self, *_: Any, **__: Any) -> NoReturn:
        raise AssertionError("A verification learns nothing.")

    unanswered = findings

    def _draw(self, domain: Domain) -> "CheckSample":
        pool, generator = self.final.pool, domain.draws.generator("verification")
        order = pool.log_plausibility.argsort(descending=True, stable=True)
        u, weights = pool.u[order], pool.weights[order]
        depth = weights.cumsum(0) / max(pool.pf, float(weights[0]))
        near = normalize(weights * depth.clamp(min=1) ** -_DECAY, 1, 0, 1e-300)
        beta = max(self.result.beta, 1.0)
        meeting = torch.stack([_meeting(u, beta + step) for step in _DISTANCES])
        far = normalize(weights * meeting.sqrt(), 1, 1, 1e-300).mean(0)
        chance = (1 - _SEARCHING - _AS_THE_POOL) * near + _SEARCHING * far
        chance = normalize(chance + _AS_THE_POOL / len(u), 1, 0)
        # Evenly along that order, which is more exact than the interval for independent draws says.
        taken = thinned(chance, self.calls, generator.random())
        points, which = domain.project(u[taken]).unique(dim=0, return_inverse=True)
        return CheckSample(
            points, which, weights[taken] / chance[taken], depth[taken] > _SURPRISING
        )


@dataclass(frozen=True)
class CheckSample:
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
    sample: CheckSample
    state: LearnerState = field(default_factory=LearnerState)

    @property
    def design_remaining(self) -> int:
        return int((self._rows(self.told.u) < 0).sum())

    @property
    def status(self) -> Status:
        return Status.RUNNING if self.design_remaining else Status.CONVERGED

    @property
    def summary(self) -> str:
        if self.design_remaining:
            return f"verifying, {self.design_remaining} to go"
        verdict = {True: "agrees", False: "CONTRADICTS", None: "cannot tell"}[self._agrees]
        return f"Pf {self._estimate.pf:.2e} ({interval_text(self._estimate)}), {verdict}"

    def propose(self, n: int, pending: Tensor) -> Tensor:
        return self.sample.points[self._rows(torch.cat([self.told.u, pending.cpu()])) < 0][:n]

    def answer(self, status: Status) -> Verification:
        (valued, unsafe), result, notes = self._outcomes, self.question.result, []
        if self._agrees is False:
            notes.append(
                f"The runs contradict the result's Pf of {result.pf:.3e}: its surrogate is wrong, "
                "or g has changed. Pass this verification as data= to analyze, to learn from them."
            )
        if not valued.all():
            text = "of the runs gave no value. Pf counts them as safe, and its interval as either."
            notes.append(f"{int((~valued).sum())} {text}")
        if self._outside > _MATTERING * self._estimate.pf:
            notes.append(outside_bounds(self._outside, status).text)
        if (count := int(unsafe.sum())) < _FEW_FAILURES:
            notes.append(f"{count} of the runs gave g ≤ 0, so the interval is rough.")
        return Verification(
            **common_fields(self.domain, self.told, status, list(map(Note, notes))),
            surrogate="none",
            pf=self._estimate.pf,
            interval=self._estimate.interval,
            agrees=self._agrees,
            result=result,
        )

    @cached_property
    def _outcomes(self) -> tuple[Tensor, Tensor]:
        """For each draw: whether it has a value, and whether that is unsafe."""
        final, told = self.question.final, self.told
        rows = self._rows(told.u)[self.sample.which]
        valued = unsafe = torch.zeros_like(rows, dtype=torch.bool)
        if told.succeeded.any():
            y = told.y[:, final.data.margins.positions_in(told.margins)]
            valued = (rows >= 0) & told.succeeded[rows]
            unsafe = valued & fails(final.system, final.subsystems, y)[rows]
        if final.on_error == "failure":
            return rows >= 0, unsafe | ((rows >= 0) & ~valued)
        return valued, unsafe

    @cached_property
    def _estimate(self) -> Estimate:
        (valued, unsafe), weights = self._outcomes, self.sample.weights
        pool_size = len(self.question.final.pool.u)
        mean = partial(_mean, pool_size=pool_size, typical=float(weights.median()))
        least, most = mean(weights * unsafe), mean(weights * (unsafe | ~valued))
        return Estimate(least.pf, (least.interval[0], min(most.interval[1] + self._outside, 1.0)))

    @property
    def _outside(self) -> float:
        return self.domain.bounds.probability if self.domain.bounds else 0.0

    @property
    def _agrees(self) -> bool | None:
        (low, high), (least, most) = self._estimate.interval, self.question.result.interval
        missed = float((self.sample.weights * (self._outcomes[1] & self.sample.implausible)).mean())
        if low > most or high < least or missed > _MATTERING * most:
            return False
        return True if high <= _VACUOUS * low else None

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
