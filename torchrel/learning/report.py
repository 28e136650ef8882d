"""Turns a step's posterior into the estimate, the status and the result that users see."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch

from torchrel.learning.method import Method
from torchrel.models.margins import Margin
from torchrel.models.surrogates import Memory
from torchrel.moments.estimate import Estimate, is_within
from torchrel.moments.pool import Outlook
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.moments.systems import System
from torchrel.pools.domain import Setting
from torchrel.records.data import Evaluations
from torchrel.results import advice
from torchrel.results.result import Basis, Iteration, Pool, ReliabilityWarning, Result
from torchrel.stopping.assessment import Situation, Verdict
from torchrel.stopping.probes import Compass


@dataclass(frozen=True)
class Findings:
    """The situation's outlook has one margin more than g if there is a region where runs fail."""

    setting: Setting
    method: Method
    data: Evaluations
    system: System
    margins: list[Margin]
    situation: Situation

    @property
    def has_crash_region(self) -> bool:
        return len(self.situation.outlook.margins) > len(self.margins)

    @property
    def _skips_region(self) -> bool:
        return self.has_crash_region and self.setting.on_error != "failure"

    @cached_property
    def _undecided(self) -> float:
        """The probability of the region whose runs failed and were skipped."""
        outlook = self.situation.outlook
        return float(outlook.weights @ outlook.margins[-1].probability) * self._skips_region

    @cached_property
    def estimate(self) -> Estimate:
        if not self._skips_region:
            return self.situation.estimate
        # The region may be all safe or all failed. Pf itself extends the surrogate into it.
        outlook, (low, high) = self.situation.outlook, self.situation.estimate.interval
        inside = self.system.probability([sites.probability for sites in outlook.margins])
        pf = float(outlook.weights @ inside)
        decided = max(outlook.pf - self._undecided, 0.0)
        return Estimate(pf, (min(decided * low / outlook.pf, pf) if decided else 0.0, high))

    def status(self, verdict: Verdict) -> str:
        if not self._skips_region:
            return verdict.status
        rtol, estimate = self.setting.rtol, self.estimate
        if verdict.status == "converged":
            return "converged" if is_within(estimate, rtol) else "undecided"
        # Finer knowledge of a large region's edge would not narrow the interval.
        whole = self.situation.estimate
        settled = is_within(whole, 0.6) and whole.interval[0] > (1 + 4 * rtol) * estimate.pf
        return "undecided" if settled else verdict.status

    def result(self, status: str, memory: Memory, final: bool) -> Result:
        if not final:
            cov = max(self._sampling_cov, self._relative_error / 4)
            refined = self._refined(self.situation, memory["pool"], cov)
            return replace(self, situation=refined).result(status, memory, True)
        data, outlook, estimate = self.data, self.situation.outlook, self.estimate
        if not self.situation.failing.any():
            estimate = self._unwitnessed(estimate)
        elif self.situation.failing[data.succeeded].all():
            estimate = Estimate(estimate.pf, (estimate.interval[0], 1.0))
        elif status == "pool_too_small" and not outlook.predicts_failure:
            # A pool can miss a region of up to three points' weight.
            estimate = _allowing(estimate, 3 * float(outlook.weights.max()))
        notes = advice.notes(
            status,
            data,
            self.margins,
            self.situation.failing,
            self._reach,
            undecided=self._undecided if self._skips_region else None,
            on_error=self.setting.on_error,
        )
        for note in notes:
            if note.warns and status != "running":
                warnings.warn(note.text, ReliabilityWarning, stacklevel=advice.caller_level())
        history = [Iteration(n, pf, (low, high)) for n, pf, low, high in memory["history"][:-1]]
        history.append(Iteration(len(data), estimate.pf, estimate.interval))
        names, several = data.margins, len(self.margins) > 1
        models = {name: m.fitted.model() for name, m in zip(names, self.margins, strict=True)}
        forms = {name: m.fitted.description for name, m in zip(names, self.margins, strict=True)}
        listed = "; ".join(f"{name}: {form}" for name, form in forms.items())
        return Result(
            **_common(self.setting, data, status),
            pf=estimate.pf,
            interval=estimate.interval,
            history=tuple(history),
            model=models if several else models[names[0]],
            surrogate=listed if several else forms[names[0]],
            pool=Pool(self.setting.inputs.to_physical(outlook.u), outlook.weights),
            components=self._components() if several else {},
            notes=tuple(note.text for note in notes),
            _basis=Basis(outlook, self.system, self.margins, data, self.setting.on_error),
        )

    @cached_property
    def _reach(self) -> float:
        """How far out the evaluations lie in 95 % of directions."""
        return float(Compass.of(self.setting.draws).reach(self.data.u).quantile(0.05))

    def _unwitnessed(self, estimate: Estimate) -> Estimate:
        """On the surrogate's word alone: allow for a mode just beyond the evaluated points."""
        return _allowing(estimate, 0.5 * math.erfc(self._reach / math.sqrt(2)))

    @property
    def _sampling_cov(self) -> float:
        return self.method.stopping._sampling_cov(self.setting.rtol)

    @property
    def _relative_error(self) -> float:
        pf = self.situation.outlook.pf
        return math.sqrt(self.situation.surrogate_variance) / pf if pf > 0 else math.inf

    def _refined(self, situation: Situation, pool_memory: Memory, cov: float) -> Situation:
        outlook, setting = situation.outlook, self.setting
        look = partial(Outlook.of, outlook.system, outlook.fields, long_odds=outlook.long_odds)
        outlook, _ = self.method.pool._refine(
            look, setting.draws, pool_memory, len(self.data), outlook, cov
        )
        return replace(situation, outlook=outlook, sample=VARIANCE_SAMPLE)

    def _components(self) -> dict[str, Estimate]:
        """Each margin alone, on a pool of its own, since the system's may lie elsewhere."""
        setting, data, estimates = self.setting, self.data, {}
        long_odds = self.situation.outlook.long_odds
        for name, margin, values in zip(data.margins, self.margins, data.y.T, strict=True):
            look = partial(Outlook.of, System.of([[0]]), [margin.field], long_odds=long_odds)
            memory: Memory = {}
            for step in range(2):
                outlook, memory = self.method.pool._survey(
                    look, setting.draws, memory, step, data.u[values <= 0]
                )
            alone = replace(
                self.situation, outlook=outlook, distrust=[margin.distrust], least_variance=0.0
            )
            alone = self._refined(alone, memory, max(self._sampling_cov, 0.01))
            found = (values <= 0).any() or alone.outlook.predicts_failure
            estimates[name] = alone.estimate if found else self._unwitnessed(alone.estimate)
        return estimates


def _allowing(estimate: Estimate, missed: float) -> Estimate:
    """With an interval from zero to `missed` at least."""
    return Estimate(estimate.pf, (0.0, max(estimate.interval[1], missed)))


def _common(setting: Setting, data: Evaluations, status: str) -> dict[str, Any]:
    return {
        "status": status,
        "n_calls": len(data),
        "n_failed": int((~data.succeeded).sum()),
        "X": data.x,
        "y": data.y if len(data.margins) > 1 else data.y[:, 0],
        "inputs": setting.inputs,
        "seed": setting.draws.seed,
    }


def empty_result(setting: Setting, data: Evaluations, status: str, needed: int) -> Result:
    """Before the initial design is complete, nothing is known about Pf."""
    note = advice.too_few(int(data.succeeded.sum()), needed)
    if status != "running":
        warnings.warn(note, ReliabilityWarning, stacklevel=advice.caller_level())
    return Result(
        **_common(setting, data, status),
        pf=math.nan,
        interval=(0.0, 1.0),
        history=(),
        model=None,
        surrogate="none",
        pool=Pool(data.x[:0], torch.zeros_like(data.x[:0, 0])),
        components={},
        notes=(note,),
        _basis=None,
    )
