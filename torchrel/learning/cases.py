"""One failure probability that the surrogates are asked for, and the stopping rule's verdict on it.

An analysis has one such case. A curve has one at each of its nodes, and a design one for each
margin.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from msgspec import structs
from torch import Tensor

from torchrel._base.state import State
from torchrel._base.status import Status
from torchrel.learning.fits import Fits
from torchrel.learning.method import Parts
from torchrel.models.adapters.updates import PoolCache
from torchrel.moments.estimate import VANISHING, Z_95, Estimate, allowing, is_within
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.summary import VARIANCE_SAMPLE
from torchrel.moments.systems import fails
from torchrel.pools.importance import NEAR_ENOUGH, MixtureState
from torchrel.pools.plain import GrowthState
from torchrel.records.data import Evaluations
from torchrel.results.advice import is_cut_off_at_zero
from torchrel.results.result import Iteration
from torchrel.results.sources import Sources
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import Goal
from torchrel.stopping.interval_stop import IntervalState
from torchrel.stopping.paper_stops import PaperStopState
from torchrel.stopping.probes import farthest, unreached
from torchrel.stopping.rule import Verdict

# Regions without values matter once they hold this share of rtol × Pf. They then get half of the
# interval's width.
NOTEWORTHY = 0.1
# A region of skipped runs that is known this well, and adds this many times rtol, stays undecided.
_ROUGHLY, _HOPELESS = 0.6, 4
# Checks narrow an interval too, so those of a curve or design start at this many times the goal.
_NEARLY = 1.5
# A curve or design has many cases, so each gets a smaller sample for its variance than one Pf does.
SHARED_SAMPLE = 512
# Nor does one that lies far below its mark need a sampling error under this share of the mark.
_OF_THE_MARK = 0.005
# Up to this many times the sampling error aimed at, a better surrogate can still meet the goal.
_HINDERING = 3.0
# A final sample takes seconds once its points times the runs come to this many pairs. Beyond that,
# its error may take up this share of the variance that the surrogate's error leaves of the goal.
_AFFORDABLE_PAIRS, _SHARE_OF_ROOM = 1e8, 1 / 3


class CaseState(State, frozen=True):
    pool: MixtureState | GrowthState | None = None
    stopping: IntervalState | PaperStopState | None = None
    least_sampling_cov: float = 0.0
    """Of the last final sample, if it missed its aim. Without it, each step would draw another."""


@dataclass(frozen=True)
class Knowledge:
    """All that one step knows before it turns to its question. `data` are the runs it believes."""

    parts: Parts
    rtol: float
    on_error: str
    noisy: bool
    data: Evaluations
    sources: Sources
    fits: Fits
    first: Sequence[int]
    """The told rows that made up the initial design."""
    new: int
    """How many runs came since the last step."""
    history: tuple[Iteration, ...]
    caches: Mapping[int, PoolCache]

    @property
    def step(self) -> int:
        return len(self.sources.told)

    def case(
        self,
        fits: Fits,
        goal: Goal,
        state: CaseState,
        level: Callable[[Tensor, Tensor], float] | None = None,
    ) -> "Case":
        """On a pool for this step. `level` finds the level anew from its points and weights."""

        def predict(u: Tensor, weights: Tensor) -> PoolPosterior:
            nonlocal fits
            fits = fits.at_level(level(u, weights)) if level else fits
            return self.predict(fits, u, weights)

        if level is None:
            fits = self._with_zeros_failing(fits)
        seen, failing, _ = self._runs(fits)
        draws, failures = fits.domain.draws, seen.u[failing]
        pool, pool_state = self.parts.pool.draw(predict, draws, state.pool, self.step, failures)
        return self.case_on(pool, fits, goal, structs.replace(state, pool=pool_state))

    def case_on(self, pool: PoolPosterior, fits: Fits, goal: Goal, state: CaseState) -> "Case":
        data, failing, elsewhere = self._runs(fits)
        plain = data.y.shape[1] == len(fits.posteriors) == 1 and not fits.surrogates[0].sign_only
        values = data.y[:, 0] if plain and not self.noisy else None
        if values is not None and elsewhere is not None:
            values = values.masked_fill(elsewhere, math.nan)
        assessment = Assessment(
            pool=pool,
            uncertainty=fits.uncertainty,
            sample=self.parts.stopping.variance_sample,
            u=data.u,
            failing=failing,
            values=values,
            isolated_crashes=~data.succeeded & (fits.crashes is None),
            new=self.new,
            domain=fits.domain,
            goal=self._beside_the_unknown(goal, pool, fits),
            least_sampling_cov=state.least_sampling_cov,
            elsewhere=elsewhere,
        )
        return Case(self, fits, data, goal, assessment, state)

    def predict(self, fits: Fits, u: Tensor, weights: Tensor) -> PoolPosterior:
        cached = enumerate(fits.margins if self.parts.pool.is_fixed and fits is self.fits else ())
        shortcuts = [fits.extended(m.through(self.caches[k]).posterior) for k, m in cached]
        discount = self.parts.stopping.discount_below
        return PoolPosterior.of(fits.whole, fits.posteriors, u, weights, discount, shortcuts)

    def _with_zeros_failing(self, fits: Fits) -> Fits:
        """Where a margin stays at 0, its surrogate would give failure even odds for ever.

        It fails just as well at any level above 0, and of that the surrogate can be sure.
        """
        y = self.data.y[self.data.succeeded]
        values = torch.stack([subsystem.values(y) for subsystem in fits.subsystems], 1)
        for k in is_cut_off_at_zero(values).nonzero()[:, 0].tolist():
            fitted = fits.margins[k].fitted
            # A classifier has no other levels, and is sure already.
            if fitted.form is not None or not fitted.sign_only:
                raised = fits.margins[k].at_level(-float(values[:, k].min()) or 1.0)
                fits = replace(fits, margins=[*fits.margins[:k], raised, *fits.margins[k + 1 :]])
        return fits

    def _runs(self, fits: Fits) -> tuple[Evaluations, Tensor, Tensor | None]:
        """As a case sees them; at which it fails; and which were made for other parameters."""
        data, elsewhere = self.data, None
        if fits.level:
            data = replace(data, y=data.y - fits.level)
        if fits.embedding:
            u, elsewhere = fits.embedding.inverse(data.x, data.u)
            # A run that is remote here would send probes after failures that cannot matter.
            remote = ~(u.norm(dim=1) <= farthest(u.shape[1]) + 1)
            data, elsewhere = replace(data, u=u.masked_fill(remote[:, None], 0)), elsewhere | remote
        failed = fails(fits.system, fits.subsystems, data.y) & data.succeeded
        return data, failed | ~data.succeeded if fits.crashes else failed, elsewhere

    def _beside_the_unknown(self, goal: Goal, pool: PoolPosterior, fits: Fits) -> Goal:
        """The goal for the stopping rule, which leaves room for regions where g has no value."""
        unknown = outside = fits.domain.bounds.probability if fits.domain.bounds else 0.0
        if fits.crashes and self.on_error != "failure":
            unknown += float(pool.weights @ pool.margins[-1].probability)
        room = goal.rtol * pool.pf
        return replace(
            goal,
            rtol=goal.rtol / 2 if NOTEWORTHY * room < unknown < room else goal.rtol,
            below=goal.below - outside if outside < goal.below else goal.below,
            above=goal.above + unknown,
        )


@dataclass(frozen=True)
class Case:
    """`data` are the runs in the case's own space. `before` has the last step's stopping state."""

    known: Knowledge
    fits: Fits
    data: Evaluations
    goal: Goal
    assessment: Assessment
    before: CaseState
    is_refined: bool = False

    @property
    def pool(self) -> PoolPosterior:
        return self.assessment.pool

    @cached_property
    def verdict(self) -> Verdict[Any]:
        rule = self.known.parts.stopping
        return rule.judge(self.assessment, self.before.stopping, self.is_refined)

    @property
    def state(self) -> CaseState:
        return structs.replace(self.before, stopping=self.verdict.state)

    @property
    def wanted(self) -> list[Tensor]:
        """The stopping rule's points, if it has any, in the space of the fits."""
        wanted = self.verdict.wanted
        return [] if wanted is None or not len(wanted) else [self.fits.locate(wanted)]

    @property
    def sampling_cov(self) -> float:
        return self.known.parts.stopping.sampling_cov(self.assessment.goal)

    @cached_property
    def expected(self) -> Estimate:
        """Without the sampling error that only a step's small pool has."""
        return self.assessment.expected(self.sampling_cov)

    @property
    def urgency(self) -> float:
        """How many times too wide the interval is, or 0 if it is clear of the goal's marks."""
        goal, pf, (_, high) = self.assessment.goal, self.expected.pf, self.expected.interval
        return 0.0 if goal.is_decided(self.expected) or not pf else (high / pf - 1) / goal.rtol

    @property
    def is_nearly_met(self) -> bool:
        return self.urgency <= _NEARLY * self.goal.distrust or self.status != Status.RUNNING

    def aiming(self, **changes: Any) -> "Case":
        """With those changes to its goal."""
        own, beside = (replace(goal, **changes) for goal in (self.goal, self.assessment.goal))
        return replace(self, goal=own, assessment=self.assessment.aiming(beside))

    def refined(self, sample: int = VARIANCE_SAMPLE) -> "Case":
        """On a pool whose error is small beside the goal, or beside the surrogate's if it is unmet.

        `sample` is that of `Assessment`.
        """
        if self.is_refined:
            return self
        known, pool, status, cov = self.known, self.pool, self.verdict.status, self.sampling_cov
        if status == Status.NO_FAILURE_FOUND:
            cov = 1.0  # There is no digit to refine, but a plain pool may yet grow.
        elif status == Status.RUNNING or self.assessment.goal.is_decided(self.expected):
            spread = math.sqrt(self.assessment.surrogate_variance)
            room = 0.0 if self.goal.checked else _OF_THE_MARK * self.goal.below
            cov = max(cov, max(spread / 4, room) / pool.pf if pool.pf else math.inf)
        cov = max(cov, self._affordable_cov())
        predict, draws = partial(known.predict, self.fits), self.fits.domain.draws
        pool, state = known.parts.pool.refine(
            predict, draws, self.before.pool, known.step, pool, cov
        )
        floor = self.verdict.least_variance * (status != Status.RUNNING)
        assessment = replace(self.assessment, pool=pool, sample=sample, least_variance=floor)
        missed = NEAR_ENOUGH * cov < pool.sampling_cov < _HINDERING * self.sampling_cov
        before = CaseState(state, self.before.stopping, pool.sampling_cov if missed else 0.0)
        return replace(self, assessment=assessment, before=before, is_refined=True)

    def _affordable_cov(self) -> float:
        """The sampling error of a sample that takes seconds, as far as the goal has room for it."""
        pool, rtol = self.pool, self.assessment.goal.rtol
        if not (pool.pf > VANISHING and self.known.parts.stopping.calibrates):
            return 0.0
        reached = pool.sampling_cov * math.sqrt(len(pool.u) * len(self.data) / _AFFORDABLE_PAIRS)
        room = (math.log1p(rtol) / Z_95) ** 2 - self.assessment.surrogate_variance / pool.pf**2
        return min(reached, math.sqrt(_SHARE_OF_ROOM * max(room, 0.0)))

    def moved(self, fits: Fits) -> "Case":
        """On the same pool, for other inputs."""
        pool = self.known.predict(fits, self.pool.u, self.pool.weights)
        pool = replace(pool, replicates=self.pool.replicates)
        case = self.known.case_on(pool, fits, self.goal, self.before)
        assessment = replace(case.assessment, sample=self.assessment.sample)
        return replace(case, assessment=assessment, is_refined=self.is_refined)

    @property
    def skips_region(self) -> bool:
        return self.fits.crashes is not None and self.known.on_error != "failure"

    @cached_property
    def skipped(self) -> float:
        """The probability of the region whose runs failed and were skipped."""
        return float(self.pool.weights @ self.pool.margins[-1].probability) * self.skips_region

    @cached_property
    def estimate(self) -> Estimate:
        """Where g has no value it may be all safe or all unsafe. Pf extends the surrogate there."""
        pool, bounds = self.pool, self.fits.domain.bounds
        pf, (low, high) = pool.pf, self.assessment.estimate.interval
        unknown = self.skipped
        if self.skips_region:
            inside = self.fits.system.probability([points.probability for points in pool.margins])
            pf = float(pool.weights @ inside)
        if bounds is not None:
            failed = float(pool.weights @ (pool.probability * bounds.outside(pool.u)))
            unknown, high = unknown + failed, min(high + max(bounds.probability - failed, 0.0), 1.0)
        if unknown:
            low = min(low * max(1 - unknown / pool.pf, 0.0), pf) if pool.pf else 0.0
        return Estimate(pf, (low, high))

    def reported(self, status: str) -> Estimate:
        """If a study ends early, a case that has seen no failure allows for one just beyond."""
        if status not in (Status.RUNNING, Status.MAX_CALLS) or self.assessment.failing.any():
            return self.estimate
        return allowing(self.estimate, unreached(self.assessment)[1])

    @property
    def status(self) -> Status:
        """The verdict, once the regions without values are allowed for."""
        verdict, whole, rtol = self.verdict.status, self.assessment.estimate, self.goal.rtol
        if verdict == Status.CONVERGED:
            # A rule that ignores rtol is met, unless the regions without values undo it.
            widened = _width(self.estimate) - _width(whole)
            slight = not self.skips_region and widened <= NOTEWORTHY * rtol * whole.pf
            return (
                Status.CONVERGED if slight or self.goal.is_met(self.estimate) else Status.UNDECIDED
            )
        # Finer knowledge of a large region's edge would not narrow the interval.
        hopeless = max((1 + _HOPELESS * rtol) * self.estimate.pf, self.goal.below)
        settled = is_within(whole, _ROUGHLY) and whole.interval[0] > hopeless
        return Status.UNDECIDED if self.skips_region and settled else verdict


def _width(estimate: Estimate) -> float:
    return estimate.interval[1] - estimate.interval[0]
