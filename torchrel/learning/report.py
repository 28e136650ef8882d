"""Turns a step's posterior into the estimate, the status and the result that users see."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch

from torchrel.learning.method import Parts
from torchrel.learning.state import LearnerState
from torchrel.models.devices import to_device
from torchrel.models.margins import MarginSurrogate
from torchrel.models.surrogates import FittedSurrogate
from torchrel.moments.estimate import Estimate, is_within
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.moments.systems import System
from torchrel.pools.domain import Domain
from torchrel.records.data import Evaluations
from torchrel.results import advice
from torchrel.results.result import FinalState, Iteration, Pool, ReliabilityWarning, Result
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.probes import ModeDirections

# A region of skipped runs that is known this well, and adds this many times rtol, stays undecided.
_ROUGHLY, _HOPELESS = 0.6, 4
# Components are by-products, and not worth a finer sample than this.
_COMPONENT_COV = 0.01


@dataclass(frozen=True)
class Reporter:
    """`system` joins g's own `margins`. The assessment's pool has `crashes` as one more."""

    parts: Parts
    on_error: str
    data: Evaluations
    system: System
    margins: list[MarginSurrogate]
    crashes: FittedSurrogate | None
    assessment: Assessment

    @property
    def domain(self) -> Domain:
        return self.assessment.domain

    @property
    def _skips_region(self) -> bool:
        return self.crashes is not None and self.on_error != "failure"

    @cached_property
    def _undecided(self) -> float:
        """The probability of the region whose runs failed and were skipped."""
        pool = self.assessment.pool
        return float(pool.weights @ pool.margins[-1].probability) * self._skips_region

    @cached_property
    def estimate(self) -> Estimate:
        if not self._skips_region:
            return self.assessment.estimate
        # The region may be all safe or all failed. Pf itself extends the surrogate into it.
        pool, (low, high) = self.assessment.pool, self.assessment.estimate.interval
        inside = self.system.probability([points.probability for points in pool.margins])
        pf = float(pool.weights @ inside)
        decided = max(pool.pf - self._undecided, 0.0)
        return Estimate(pf, (min(decided * low / pool.pf, pf) if decided else 0.0, high))

    def status(self, verdict: str) -> str:
        if not self._skips_region:
            return verdict
        goal, estimate = self.assessment.goal, self.estimate
        if verdict == "converged":
            return "converged" if goal.is_met(estimate) else "undecided"
        # Finer knowledge of a large region's edge would not narrow the interval.
        whole = self.assessment.estimate
        hopeless = (1 + _HOPELESS * goal.rtol) * estimate.pf
        settled = is_within(whole, _ROUGHLY) and whole.interval[0] > hopeless
        return "undecided" if settled else verdict

    def result(self, status: str, state: LearnerState, refined: bool) -> Result:
        if not refined:
            cov = max(self._sampling_cov, self._relative_error / 4)
            finer = self._refined(self.assessment, state.pool, cov)
            return replace(self, assessment=finer).result(status, state, True)
        data, pool, estimate = self.data, self.assessment.pool, self.estimate
        if not self.assessment.failing.any():
            estimate = self._without_failure(estimate)
        elif self.assessment.failing[data.succeeded].all():
            estimate = Estimate(estimate.pf, (estimate.interval[0], 1.0))
        elif status == "pool_too_small" and not pool.predicts_failure:
            # A pool can miss a region of up to three points' weight.
            estimate = _allowing(estimate, 3 * float(pool.weights.max()))
        notes = advice.notes(
            status,
            data,
            self.margins,
            self.assessment.failing,
            self._reach,
            undecided=self._undecided if self._skips_region else None,
            on_error=self.on_error,
        )
        for note in notes:
            if note.warns and status != "running":
                warnings.warn(note.text, ReliabilityWarning, stacklevel=advice.caller_level())
        history = (*state.history[:-1], Iteration(len(data), estimate.pf, estimate.interval))
        names, several = data.margins, len(self.margins) > 1
        device = self.domain.draws.device
        models = {n: m.fitted.model().to(device) for n, m in zip(names, self.margins, strict=True)}
        forms = {name: m.fitted.description for name, m in zip(names, self.margins, strict=True)}
        listed = "; ".join(f"{name}: {form}" for name, form in forms.items())
        return Result(
            **_common(self.domain, data, status),
            pf=estimate.pf,
            interval=estimate.interval,
            history=history,
            model=models if several else models[names[0]],
            surrogate=listed if several else forms[names[0]],
            pool=Pool(self.domain.inputs.to_physical(pool.u.to(device)), pool.weights.to(device)),
            components=self._components() if several else {},
            notes=tuple(note.text for note in notes),
            _final=FinalState(pool, self.system, self.margins, data, self.on_error),
        )

    @cached_property
    def _reach(self) -> float:
        """How far out the evaluations lie in 95 % of directions."""
        return float(ModeDirections.of(self.domain.draws).reach(self.data.u).quantile(0.05))

    def _without_failure(self, estimate: Estimate) -> Estimate:
        """On the surrogate's word alone: allow for a mode just beyond the evaluated points."""
        return _allowing(estimate, 0.5 * math.erfc(self._reach / math.sqrt(2)))

    @property
    def _sampling_cov(self) -> float:
        return self.parts.stopping.sampling_cov(self.assessment.goal)

    @property
    def _relative_error(self) -> float:
        pf = self.assessment.pool.pf
        return math.sqrt(self.assessment.surrogate_variance) / pf if pf > 0 else math.inf

    def _refined(self, assessment: Assessment, pool_state: Any, cov: float) -> Assessment:
        pool, domain = assessment.pool, self.domain
        predict = partial(
            PoolPosterior.of, pool.system, pool.posteriors, discount_below=pool.discount_below
        )
        pool, _ = self.parts.pool.refine(
            predict, domain.draws, pool_state, len(self.data), pool, cov
        )
        return replace(assessment, pool=pool, sample=VARIANCE_SAMPLE)

    def _components(self) -> dict[str, Estimate]:
        """Each margin alone, on a pool of its own, since the system's may lie elsewhere."""
        domain, data, estimates = self.domain, self.data, {}
        discount_below = self.assessment.pool.discount_below
        for name, margin, values in zip(data.margins, self.margins, data.y.T, strict=True):
            predict = partial(
                PoolPosterior.of,
                System.of([[0]]),
                [margin.posterior],
                discount_below=discount_below,
            )
            pool_state = None
            for step in range(2):
                pool, pool_state = self.parts.pool.draw(
                    predict, domain.draws, pool_state, step, data.u[values <= 0]
                )
            alone = replace(
                self.assessment, pool=pool, uncertainty=[margin.uncertainty], least_variance=0.0
            )
            alone = self._refined(alone, pool_state, max(self._sampling_cov, _COMPONENT_COV))
            found = (values <= 0).any() or alone.pool.predicts_failure
            estimates[name] = alone.estimate if found else self._without_failure(alone.estimate)
        return estimates


def _allowing(estimate: Estimate, missed: float) -> Estimate:
    """With an interval from zero to `missed` at least."""
    return Estimate(estimate.pf, (0.0, max(estimate.interval[1], missed)))


def _common(domain: Domain, data: Evaluations, status: str) -> dict[str, Any]:
    data = to_device(data, domain.draws.device)
    return {
        "status": status,
        "n_calls": len(data),
        "n_failed": int((~data.succeeded).sum()),
        "X": data.x,
        "y": data.y if len(data.margins) > 1 else data.y[:, 0],
        "inputs": domain.inputs,
        "seed": domain.draws.seed,
    }


def empty_result(domain: Domain, data: Evaluations, status: str, needed: int) -> Result:
    """Before the initial design is complete, nothing is known about Pf."""
    note = advice.too_few(int(data.succeeded.sum()), needed)
    if status != "running":
        warnings.warn(note, ReliabilityWarning, stacklevel=advice.caller_level())
    return Result(
        **_common(domain, data, status),
        pf=math.nan,
        interval=(0.0, 1.0),
        history=(),
        model=None,
        surrogate="none",
        pool=to_device(Pool(data.x[:0], torch.zeros_like(data.x[:0, 0])), domain.draws.device),
        components={},
        notes=(note,),
        _final=None,
    )
