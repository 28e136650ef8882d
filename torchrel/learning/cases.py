"""One failure probability that is estimated from the surrogates, and the stopping rule's verdict.

Such a probability is called a case. An analysis has one, a curve has one at each of its nodes, and
a design has one for each margin. All cases of a step share its runs and surrogates.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from msgspec import structs
from torch import Tensor

from torchrel._base import UNFINISHED, State, Status
from torchrel.learning.estimands.estimand import Estimand
from torchrel.learning.fits import Fits
from torchrel.learning.method import Parts
from torchrel.learning.sources import Sources
from torchrel.learning.state import Iteration
from torchrel.learning.unfinished import Reach, slowly_narrowed, unchecked
from torchrel.models.adapters.updates import PoolCache
from torchrel.moments.conditional import ConditionalPool
from torchrel.moments.estimate import VANISHING, Z_95, Estimate, is_within, with_missed_mode
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import fails
from torchrel.pools import NEAR_ENOUGH, Domain, GrowthState, MixtureState
from torchrel.records.data import Evaluations
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import UNAUDITED_FACTOR, Goal
from torchrel.stopping.interval_stop import IntervalState
from torchrel.stopping.paper_stops import PaperStopState
from torchrel.stopping.probes import largest_radius, unexplored
from torchrel.stopping.rule import Verdict

# Where g has no value (beyond the bounds, or where its runs fail), it may be safe or unsafe. Such
# regions matter once their probability exceeds this fraction of rtol × Pf. They are then allowed
# half of the interval's width.
NOTEWORTHY = 0.1
# A study ends as undecided once Pf with a region of skipped runs counted as failure is known within
# `_ROUGH_RTOL`, and exceeds Pf without it by `_HOPELESS_RTOLS` times rtol.
_ROUGH_RTOL, _HOPELESS_RTOLS = 0.6, 4
# The runs that the stopping rule's checks make also narrow the interval. So in a curve or a design,
# the checks begin when the interval is still this many times as wide as the goal.
_NEARLY = 1.5
# A final interval is computed on a subsample of the first size, which gives it within a few per
# cent. A curve or a design has many cases, so each takes only the second.
FINAL_SAMPLE, SHARED_SAMPLE = 1024, 512
# A case that only has to lie below a threshold needs no sampling error smaller than this fraction
# of the threshold.
_SHARE_OF_THRESHOLD = 0.005
# Down to this fraction of a negligible Pf, the sampling error is still held to its usual share.
_SHARE_OF_NEGLIGIBLE = 0.25
# If the final sample's error is at most this many times what was aimed at, a better surrogate can
# still make up for it.
_TOLERABLE_EXCESS = 3.0
# A final sample takes seconds once its points times the runs exceed `_AFFORDABLE_PAIRS`. It then
# stops growing, provided that its variance is at most `_SHARE_OF_ROOM` of what the goal allows
# beside the surrogate's variance.
_AFFORDABLE_PAIRS, _SHARE_OF_ROOM = 1e8, 1 / 3
# A run with a gradient counts as this many, since a dozen rows each cost their square.
_WEIGHT_OF_GRADIENT = 100
# Evidence can exclude failure altogether. With evidence, a Pf under this need not be known better.
LEAST_UPDATED = 1e-12

Level = Callable[[Tensor, Tensor], float]
"""A function from a pool's points and weights to the level at which a case fails."""


class CaseState(State, frozen=True):
    """What a case hands to the next step: the states of its pool and of the stopping rule."""

    pool: MixtureState | GrowthState | None = None
    stopping: IntervalState | PaperStopState | None = None
    least_sampling_cov: float = 0.0
    """The sampling error of the last final sample, if that missed its aim.

    If it were forgotten, every step would draw another large sample in vain.
    """
    reach: Reach = (0.0, 0.0)
    """How far the last step's interval reached, before it had passed its checks."""


@dataclass(frozen=True)
class Knowledge:
    """The runs and surrogates of one step, from which a question makes its cases.

    Attributes:
        parts: The method's surrogate, pool, criterion and stopping rule.
        rtol, on_error, noise: The study's options.
        data: The runs that count, with margins as their values.
        sources: All runs as they were told, and which of them were left out.
        fits: The surrogates.
        first: The rows of the initial design among all runs.
        new: How many runs came since the last step.
        history: The estimates of the earlier steps.
        caches: For each surrogate, what speeds up its predictions on a fixed pool.
    """

    parts: Parts
    rtol: float
    on_error: str
    noise: float | str | None
    data: Evaluations
    sources: Sources
    fits: Fits
    first: Sequence[int]
    new: int
    history: tuple[Iteration, ...]
    caches: Mapping[int, PoolCache]

    @property
    def noisy(self) -> bool:
        """Whether the user declared noise in g."""
        return self.noise is not None

    @property
    def scatter_is_in_doubt(self) -> bool:
        """Whether g scatters and nobody has said so. That may be noise, or real detail of g."""
        return self.fits.scatter is not None and not self.noisy

    @property
    def step(self) -> int:
        """The number of runs so far, which seeds this step's random draws."""
        return len(self.sources.told)

    def case(self, fits: Fits, goal: Goal, state: CaseState, level: Level | None = None) -> "Case":
        """Draw this step's pool for a failure probability, and return its case.

        Args:
            fits: The surrogates, for the case's inputs and margins.
            goal: The accuracy at which the stopping rule is met.
            state: The case's state from the last step.
            level: For a quantile, what finds its level anew on each pool that is drawn.

        Returns:
            The case, on a pool that is small enough to be drawn at every step.
        """

        def predict(u: Tensor, weights: Tensor) -> PoolPosterior:
            nonlocal fits
            fits = fits.at_level(level(u, weights)) if level else fits
            return self.predict(fits, u, weights)

        seen, failing, _ = self._runs_seen_by(fits)
        draws, failures = fits.domain.draws, seen.u[failing]
        pool, pool_state = self.parts.pool.draw(predict, draws, state.pool, self.step, failures)
        return self.case_on(pool, fits, goal, structs.replace(state, pool=pool_state))

    def case_on(self, pool: PoolPosterior, fits: Fits, goal: Goal, state: CaseState) -> "Case":
        """Return the case on a `pool` that is already drawn. The rest is as for `case`."""
        data, failing, elsewhere = self._runs_seen_by(fits)
        plain = data.y.shape[1] == len(fits.posteriors) == 1 and not fits.surrogates[0].sign_only
        values = data.y[:, 0] if plain and not (self.noisy or fits.counted_scatter) else None
        if values is not None:
            unknown = fits.is_censored(self.data.observations())[:, 0]
            unknown = unknown if elsewhere is None else unknown | elsewhere
            values = values.masked_fill(unknown, math.nan)
        assessment = Assessment(
            pool=pool,
            uncertainty=fits.uncertainty,
            sample=self.parts.stopping.variance_sample,
            u=data.u,
            failing=failing,
            values=values,
            isolated_crashes=~data.succeeded & (not self.counts_crashes),
            new=self.new,
            domain=fits.domain,
            goal=self._reduced_goal(goal, pool, fits),
            calibrated=self.parts.stopping.calibrates,
            least_sampling_cov=state.least_sampling_cov,
            elsewhere=elsewhere,
            short_design=self.sources.coarse is not None,
        )
        return Case(self, fits, data, goal, assessment, state)

    def predict(self, fits: Fits, u: Tensor, weights: Tensor) -> PoolPosterior:
        """Return the posterior of `fits` on the points `u` (N × k) with their `weights` (N)."""
        is_same = self.parts.pool.is_fixed and fits is self.fits and not fits.counted_scatter
        cached = enumerate(fits.margins if is_same else ())
        shortcuts = [fits.extended(m.through(self.caches[k]).posterior) for k, m in cached]
        discount = self.parts.stopping.discount_below
        pool = PoolPosterior.of(fits.whole, fits.posteriors, u, weights, discount, shortcuts)
        return fits.estimand.weigh(fits, pool)

    @property
    def counts_crashes(self) -> bool:
        """Whether the runs without a value are learnt as failures, and not passed over."""
        return self.fits.crashes is not None or self.on_error == "failure"

    def _runs_seen_by(self, fits: Fits) -> tuple[Evaluations, Tensor, Tensor | None]:
        """Express the runs in the space, and relative to the level, of one case.

        Returns:
            The runs; whether each counts as a failure; and, with parameters, whether each was made
            at other values of them.
        """
        data, elsewhere = self.data, None
        if fits.level:
            data = replace(data, y=data.y - fits.level)
        if fits.embedding:
            u, elsewhere = fits.embedding.inverse(data.x, data.u)
            # A run that lies very far out in this case's space would attract probes to failures
            # that cannot matter. It is moved to the origin, where it covers no direction.
            remote = ~(u.norm(dim=1) <= largest_radius(u.shape[1]) + 1)
            data, elsewhere = replace(data, u=u.masked_fill(remote[:, None], 0)), elsewhere | remote
        data = replace(data, u=fits.domain.padded(data.u))
        failed = fails(fits.system, fits.subsystems, data.observations().most)
        return data, failed | ~data.succeeded if self.counts_crashes else failed, elsewhere

    def _reduced_goal(self, goal: Goal, pool: PoolPosterior, fits: Fits) -> Goal:
        """Tighten `goal`, to leave room in the interval for the regions where g has no value."""
        unknown = outside = _outside(pool, fits.domain)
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
    """One failure probability in one step.

    Attributes:
        known: The step's runs and surrogates.
        fits: The surrogates, for this case's inputs, margins and level.
        data: The runs, in this case's standard normal space.
        goal: The accuracy that the reported interval must have.
        assessment: What the stopping rule judges. Its goal leaves room for regions without values.
        before: The stopping rule's state from the last step, with the pool's from this one.
        is_refined: Whether the pool is the large, final one.
    """

    known: Knowledge
    fits: Fits
    data: Evaluations
    goal: Goal
    assessment: Assessment
    before: CaseState
    is_refined: bool = False

    @property
    def pool(self) -> PoolPosterior:
        """The posterior on the case's weighted points."""
        return self.assessment.pool

    @cached_property
    def verdict(self) -> Verdict[Any]:
        """The stopping rule's verdict, which ignores the regions without values."""
        rule = self.known.parts.stopping
        return rule.judge(self.assessment, self.before.stopping, self.is_refined)

    @property
    def state(self) -> CaseState:
        """The state for the next step."""
        return structs.replace(self.before, stopping=self.verdict.state, reach=self.reach)

    @property
    def reach(self) -> Reach:
        """How far the interval reaches while it has not passed its checks."""
        if not self.assessment.calibrated:
            return 0.0, 0.0
        return slowly_narrowed(self.assessment.quantiles, self.before.reach, self.known.new)

    @property
    def wanted(self) -> list[Tensor]:
        """The points that the stopping rule wants run, if any, in the space of the fits."""
        wanted = self.verdict.wanted
        return [] if wanted is None or not len(wanted) else [self.fits.locate(wanted)]

    @property
    def sampling_cov(self) -> float:
        """The coefficient of variation that the final pool is to have."""
        return self.known.parts.stopping.sampling_cov(self.assessment.goal)

    @cached_property
    def expected(self) -> Estimate:
        """The estimate with the interval that it would have on the final pool."""
        return self.assessment.expected(self.sampling_cov)

    @property
    def urgency(self) -> float:
        """The interval's width over the goal's, or 0 if it lies clear of the goal's thresholds."""
        goal, pf, (_, high) = self.assessment.goal, self.expected.pf, self.expected.interval
        scale = max(pf, goal.negligible)
        return (
            0.0 if goal.is_decided(self.expected) or not scale else (high - pf) / scale / goal.rtol
        )

    @property
    def is_nearly_met(self) -> bool:
        """Whether the interval is narrow enough for the stopping rule's checks to begin."""
        return self.urgency <= _NEARLY * self.goal.error_factor or self.status != Status.RUNNING

    def aiming(self, **changes: Any) -> "Case":
        """Return the case with these `changes` to the fields of its `Goal`."""
        own, reduced = (replace(goal, **changes) for goal in (self.goal, self.assessment.goal))
        return replace(self, goal=own, assessment=self.assessment.with_goal(reduced))

    def refined(self, sample: int = FINAL_SAMPLE) -> "Case":
        """Draw the large, final pool.

        Its sampling error is small beside the goal. If the goal is not met anyway, it need only be
        small beside the surrogate's error.

        Args:
            sample: See `Assessment`.

        Returns:
            The case on that pool.
        """
        if self.is_refined or self.pool.is_ruled_out:
            return self
        known, pool, status, cov = self.known, self.pool, self.verdict.status, self.sampling_cov
        if status == Status.NO_FAILURE_FOUND:
            cov = 1.0  # There is no Pf to refine, but a plain Monte Carlo pool may still grow.
        elif status == Status.RUNNING or self.assessment.goal.is_decided(self.expected):
            room = 0.0 if self.goal.checked else _SHARE_OF_THRESHOLD * self.goal.below
            cov = max(cov, self.assessment.surrogate_cov / 4, room / max(pool.pf, VANISHING))
        small = _SHARE_OF_NEGLIGIBLE * self.goal.negligible / max(pool.pf, VANISHING)
        cov = max(cov, self._affordable_cov(), self.sampling_cov * small)
        predict, draws = partial(known.predict, self.fits), self.fits.domain.draws
        pool, state = known.parts.pool.refine(
            predict, draws, self.before.pool, known.step, pool, cov
        )
        assessment = replace(self.assessment, pool=pool, sample=sample)
        missed = NEAR_ENOUGH * cov < pool.sampling_cov < _TOLERABLE_EXCESS * self.sampling_cov
        least = pool.sampling_cov if missed else 0.0
        before = structs.replace(self.before, pool=state, least_sampling_cov=least)
        return replace(self, assessment=assessment, before=before, is_refined=True)

    def _affordable_cov(self) -> float:
        """The sampling error of a pool that takes seconds, but no more than the goal can bear."""
        pool, rtol = self.pool, self.assessment.goal.rtol
        if not (pool.pf > VANISHING and self.known.parts.stopping.calibrates):
            return 0.0
        runs = len(self.data) * (_WEIGHT_OF_GRADIENT if self.data.gradients else 1)
        reached = pool.sampling_cov * math.sqrt(len(pool.u) * runs / _AFFORDABLE_PAIRS)
        room = (math.log1p(rtol) / Z_95) ** 2 - self.assessment.surrogate_cov**2
        return min(reached, math.sqrt(_SHARE_OF_ROOM * max(room, 0.0)))

    def moved(self, fits: Fits) -> "Case":
        """Return the case on the same points, for the `fits` of other parameter values."""
        pool = self.known.predict(fits, self.pool.u, self.pool.as_drawn.weights)
        pool = replace(pool, replicates=self.pool.replicates)
        case = self.known.case_on(pool, fits, self.goal, self.before)
        assessment = replace(case.assessment, sample=self.assessment.sample)
        return replace(case, assessment=assessment, is_refined=self.is_refined)

    @cached_property
    def other(self) -> "Case":
        """The case that counts g's scatter if this one does not, and the reverse.

        It has a small pool of its own, and none of the stopping rule's checks.
        """
        return self._beside(self.fits.reading(not self.fits.counted_scatter), self.goal)

    @cached_property
    def prior(self) -> "Case":
        """The case without the evidence. Like `other`, it has a small pool and no checks."""
        goal = Goal(self.known.rtol, below=LEAST_UPDATED, error_factor=UNAUDITED_FACTOR)
        return self._beside(replace(self.fits, estimand=Estimand()), goal)

    def _beside(self, fits: Fits, goal: Goal) -> "Case":
        goal = replace(goal, checked=False, unsettled=False)
        # The first pool only finds the failures.
        return self.known.case(fits, goal, self.known.case(fits, goal, CaseState()).before)

    @cached_property
    def _refined_other(self) -> "Case":
        return self.other.aiming(below=0.0, above=1.0).refined(SHARED_SAMPLE)

    def reading(self, with_scatter: bool) -> "Case":
        """Return the case of g with its scatter, or of its smooth part, on a final pool."""
        is_own = self.fits.scatter is None or with_scatter == bool(self.fits.counted_scatter)
        return self.refined() if is_own else self._refined_other

    @cached_property
    def scatter_matters(self) -> bool:
        """Whether Pf with g's scatter and without it differ by more than `rtol`."""
        if self.fits.scatter is None:
            return False
        # Both are summed over the same points, so that most of the sampling error cancels.
        case = self.reading(with_scatter=True)
        pool, weights = case.pool, case.pool.weights
        smooth = float(weights @ pool.probability_at(case.fits.domain.project(pool.u)))
        return (
            abs(float(weights @ pool.probability) - smooth) > self.known.rtol * smooth + VANISHING
        )

    @property
    def skips_region(self) -> bool:
        """Whether the runs without a value form a region that does not count as failure."""
        return self.fits.crashes is not None and self.known.on_error != "failure"

    @property
    def outside(self) -> float:
        """The probability that the inputs lie beyond the bounds, given any evidence."""
        return _outside(self.pool, self.fits.domain)

    @cached_property
    def skipped(self) -> float:
        """The probability of that region, or 0 if there is none."""
        return float(self.pool.weights @ self.pool.margins[-1].probability) * self.skips_region

    @cached_property
    def estimate(self) -> Estimate:
        """Pf and its interval.

        Where g has no value, Pf extrapolates the surrogate, and the interval allows for all of that
        region being safe or unsafe.
        """
        pool, bounds = self.pool, self.fits.domain.bounds
        pf, (low, high) = self.assessment.estimate.pf, self.assessment.estimate.interval
        unknown = self.skipped
        if self.skips_region:
            inside = self.fits.system.probability([points.probability for points in pool.margins])
            pf = min(pf, float(pool.weights @ inside))
        if bounds is not None:
            outside = bounds.outside(self.fits.domain.of_inputs(pool.u))
            failed = float(pool.weights @ (pool.probability * outside))
            unknown, high = unknown + failed, min(high + max(self.outside - failed, 0.0), 1.0)
        if unknown:
            low = min(low * max(1 - unknown / pool.pf, 0.0), pf) if pool.pf else 0.0
        return Estimate(pf, (low, high))

    def reported(self, status: str) -> Estimate:
        """Return the estimate for an answer with this `status`.

        If the study ends before its checks, the interval allows for what those might find. If no
        run has failed, that includes a failure mode just beyond the runs.
        """
        if status not in UNFINISHED:
            return self.estimate
        estimate = self.estimate
        if self.assessment.calibrated:
            estimate = unchecked(estimate, self.reach, int(self.assessment.failing.sum()))
        if self.assessment.failing.any():
            return estimate
        return with_missed_mode(estimate, unexplored(self.assessment)[1])

    @property
    def status(self) -> Status:
        """The stopping rule's verdict, corrected for the regions where g has no value."""
        verdict, whole, rtol = self.verdict.status, self.assessment.estimate, self.goal.rtol
        if verdict == Status.CONVERGED:
            # A rule that ignores rtol is still met, unless those regions widen the interval
            # notably.
            widened = _width(self.estimate) - _width(whole)
            slight = not self.skips_region and widened <= NOTEWORTHY * rtol * whole.pf
            return verdict if slight or self.goal.is_met(self.estimate) else Status.UNDECIDED
        # If a region of skipped runs is large, learning its boundary better would not narrow the
        # interval, so the study ends.
        hopeless = max((1 + _HOPELESS_RTOLS * rtol) * self.estimate.pf, self.goal.below)
        settled = is_within(whole, _ROUGH_RTOL) and whole.interval[0] > hopeless
        return Status.UNDECIDED if self.skips_region and settled else verdict


def _outside(pool: PoolPosterior, domain: Domain) -> float:
    if domain.bounds is None:
        return 0.0
    if not isinstance(pool, ConditionalPool):
        return domain.bounds.probability
    # The pool has too few points there to measure the probability, but it tells how that changes.
    beyond = domain.bounds.outside(domain.of_inputs(pool.u))
    change = pool.updated[beyond].sum() / pool.drawn[beyond].sum()
    return min(domain.bounds.probability * float(change.nan_to_num(1.0)), 1.0)


def _width(estimate: Estimate) -> float:
    return estimate.interval[1] - estimate.interval[0]
