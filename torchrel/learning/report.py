"""Turns a step's posterior into the estimate, the status and the result that users see."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch

from torchrel.inputs.notes import failure_notes, input_warnings
from torchrel.learning.components import Components, Models
from torchrel.learning.fits import Fits
from torchrel.learning.method import Parts
from torchrel.learning.state import LearnerState
from torchrel.learning.subsystems import MOST_SEPARATE
from torchrel.models.devices import to_device
from torchrel.moments.estimate import Estimate, allowing, is_within
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.pools.domain import Domain
from torchrel.records.data import Evaluations
from torchrel.results import advice
from torchrel.results.advice import Note
from torchrel.results.answer import Checks, ReliabilityWarning
from torchrel.results.final import FinalState
from torchrel.results.result import Iteration, Pool, Result
from torchrel.results.sources import Sources
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import Goal
from torchrel.stopping.probes import coverage, unreached

# A region of skipped runs that is known this well, and adds this many times rtol, stays undecided.
_ROUGHLY, _HOPELESS = 0.6, 4
# What lies outside the bounds gets a note from this share of rtol × Pf.
_NOTEWORTHY = 0.1


@dataclass(frozen=True)
class Reporter:
    """`data` are the runs that are believed."""

    parts: Parts
    goal: Goal
    on_error: str
    data: Evaluations
    sources: Sources
    fits: Fits
    assessment: Assessment
    exact: Estimate | None
    """If all inputs are discrete, and each of their states has been run."""

    @property
    def _skips_region(self) -> bool:
        return self.fits.crashes is not None and self.on_error != "failure"

    @cached_property
    def _undecided(self) -> float:
        """The probability of the region whose runs failed and were skipped."""
        pool = self.assessment.pool
        return float(pool.weights @ pool.margins[-1].probability) * self._skips_region

    @cached_property
    def estimate(self) -> Estimate:
        """Where g has no value it may be all safe or all failed. Pf extends the surrogate there."""
        if self.exact is not None:
            return self.exact
        pool, bounds = self.assessment.pool, self.fits.domain.bounds
        pf, (low, high) = pool.pf, self.assessment.estimate.interval
        unknown = self._undecided
        if self._skips_region:
            inside = self.fits.system.probability([points.probability for points in pool.margins])
            pf = float(pool.weights @ inside)
        if bounds is not None:
            failed = float(pool.weights @ (pool.probability * bounds.outside(pool.u)))
            unknown, high = unknown + failed, min(high + max(bounds.probability - failed, 0.0), 1.0)
        if unknown:
            low = min(low * max(1 - unknown / pool.pf, 0.0), pf) if pool.pf else 0.0
        return Estimate(pf, (low, high))

    def status(self, verdict: str) -> str:
        if self.exact is not None:
            return verdict
        whole = self.assessment.estimate
        if verdict == "converged":
            # A rule that ignores rtol is met, unless the regions without values undo it.
            widened = (
                self.estimate.interval[1]
                - self.estimate.interval[0]
                - (whole.interval[1] - whole.interval[0])
            )
            slight = not self._skips_region and widened <= _NOTEWORTHY * self.goal.rtol * whole.pf
            return "converged" if slight or self.goal.is_met(self.estimate) else "undecided"
        # Finer knowledge of a large region's edge would not narrow the interval.
        hopeless = (1 + _HOPELESS * self.goal.rtol) * self.estimate.pf
        settled = is_within(whole, _ROUGHLY) and whole.interval[0] > hopeless
        return "undecided" if self._skips_region and settled else verdict

    def result(self, status: str, state: LearnerState, refined: bool) -> Result:
        if not refined:
            return replace(self, assessment=self._refined(state.pool)).result(status, state, True)
        told, fits, pool = self.sources.told, self.fits, self.assessment.pool
        estimate, domain, device = (
            self._final_estimate(status),
            fits.domain,
            fits.domain.draws.device,
        )
        components = Components(
            self.data, fits, self.assessment, self.parts.pool, self._sampling_cov
        )
        models, names = Models(components), told.margins
        forms = [
            f"{s.name}: {m.fitted.description}"
            for s, m in zip(fits.subsystems, fits.margins, strict=True)
        ]
        few = len(names) <= MOST_SEPARATE
        final = FinalState(
            domain, pool, fits.system, fits.subsystems, fits.margins, self.sources, self.on_error,
            components, coverage(self.assessment) if self.parts.stopping.calibrates else None,
        )  # fmt: skip
        return Result(
            **_common(domain, told, status, self._notes(status, estimate)),
            pf=estimate.pf,
            interval=estimate.interval,
            history=(*state.history[:-1], Iteration(len(told), estimate.pf, estimate.interval)),
            model=models[names[0]] if len(names) == 1 else dict(models) if few else models,
            surrogate="; ".join(forms) if len(forms) > 1 else fits.margins[0].fitted.description,
            pool=Pool(domain.inputs.to_physical(pool.u.to(device)), pool.weights.to(device)),
            components={} if len(names) == 1 else dict(components) if few else components,
            _final=final,
            _checks=Checks(
                getattr(state.stopping, "probed", None), final.coverage, bool(self.exact)
            ),
        )

    def _final_estimate(self, status: str) -> Estimate:
        estimate, pool, failing = self.estimate, self.assessment.pool, self.assessment.failing
        if self.exact is not None:
            return estimate
        if not failing.any():
            # On the surrogate's word alone: allow for a mode just beyond the evaluated points.
            return allowing(estimate, unreached(self.assessment)[1])
        if failing[self.data.succeeded].all():
            return Estimate(estimate.pf, (estimate.interval[0], 1.0))
        if status == "pool_too_small" and not pool.predicts_failure:
            # A pool can miss a region of up to three points' weight.
            return allowing(estimate, 3 * float(pool.weights.max()))
        return estimate

    def _notes(self, status: str, estimate: Estimate) -> list[Note]:
        data, pool, domain = self.data, self.assessment.pool, self.fits.domain
        notes = advice.on_status(status, len(self.sources.told)) + self.sources.notes()
        if not (self.assessment.failing.any() or self.exact):
            notes.append(advice.no_failure(data, unreached(self.assessment)[0]))
        median = pool.probability_at(torch.zeros_like(data.u[:1]))
        notes += advice.on_sign(data, self.assessment.failing, bool(median > 0.5), estimate.pf)
        for subsystem, margin in zip(self.fits.subsystems, self.fits.margins, strict=True):
            notes += advice.on_margin(subsystem.name, margin, status)
        undecided = self._undecided if self._skips_region else None
        notes += advice.on_failed_runs(data, undecided, self.on_error, status)
        if domain.bounds and domain.bounds.probability > _NOTEWORTHY * self.goal.rtol * estimate.pf:
            notes.append(advice.outside_bounds(domain.bounds.probability, status))
        # These were issued as warnings before the first run.
        notes += [Note(text, warns=False) for text in input_warnings(domain.inputs)]
        on_inputs = failure_notes(domain.inputs, pool.u, pool.weights * pool.probability)
        return notes + [Note(note.text, note.needs_action) for note in on_inputs]

    @property
    def _sampling_cov(self) -> float:
        return self.parts.stopping.sampling_cov(self.assessment.goal)

    def _refined(self, pool_state: Any) -> Assessment:
        """With a pool whose error is small beside the surrogate's."""
        pool = self.assessment.pool
        error = math.sqrt(self.assessment.surrogate_variance) / pool.pf if pool.pf else math.inf
        predict = partial(
            PoolPosterior.of, pool.system, pool.posteriors, discount_below=pool.discount_below
        )
        draws, cov = self.fits.domain.draws, max(self._sampling_cov, error / 4)
        pool, _ = self.parts.pool.refine(predict, draws, pool_state, len(self.data), pool, cov)
        return replace(self.assessment, pool=pool, sample=VARIANCE_SAMPLE)


def _common(domain: Domain, data: Evaluations, status: str, notes: list[Note]) -> dict[str, Any]:
    """What every result has. It also warns of the notes that need action."""
    for note in notes:
        if note.warns and status != "running":
            warnings.warn(note.text, ReliabilityWarning, stacklevel=advice.caller_level())
    data = to_device(data, domain.draws.device)
    return {
        "status": status,
        "n_calls": len(data),
        "n_failed": int((~data.succeeded).sum()),
        "X": data.x,
        "y": data.y if len(data.margins) > 1 else data.y[:, 0],
        "origins": data.origins,
        "notes": tuple(note.text for note in notes),
        "inputs": domain.inputs,
        "_space": domain.inputs,
        "seed": domain.draws.seed,
        "_told": data,
    }


def empty_result(domain: Domain, sources: Sources, status: str, needed: int) -> Result:
    """Before the initial design is complete, nothing is known about Pf."""
    data = sources.told
    notes = [advice.too_few(int(data.succeeded.sum()) - len(sources.set_aside), needed)]
    return Result(
        **_common(domain, data, status, notes + (sources.notes() if sources.set_aside else [])),
        pf=math.nan,
        interval=(0.0, 1.0),
        history=(),
        model=None,
        surrogate="none",
        pool=to_device(Pool(data.x[:0], torch.zeros_like(data.x[:0, 0])), domain.draws.device),
        components={},
        _final=None,
    )
