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
from torchrel.learning.final_pool import final_cov
from torchrel.learning.fits import Fits
from torchrel.learning.method import Parts
from torchrel.learning.sources import Sources
from torchrel.learning.state import Iteration
from torchrel.learning.unfinished import Reach, slowly_narrowed, unchecked
from torchrel.learning.valueless import ValuelessRegions
from torchrel.models.adapters.updates import PoolCache
from torchrel.moments.estimate import VANISHING, Estimate, with_missed_mode
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import fails
from torchrel.pools import NEAR_ENOUGH, GrowthState, MixtureState
from torchrel.records.data import Evaluations
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import UNAUDITED_FACTOR, Goal
from torchrel.stopping.interval_stop import IntervalState
from torchrel.stopping.paper_stops import PaperStopState
from torchrel.stopping.probes import largest_radius, unexplored
from torchrel.stopping.rule import Verdict

# The runs that the stopping rule's checks make also narrow the interval. So in a curve or a design,
# the checks begin when the interval is still this many times as wide as the goal.
_NEARLY = 1.5
# A final interval is computed on a subsample of `FINAL_SAMPLE` points, which gives it within a few
# per cent. A curve or a design has many cases, so each takes only `SHARED_SAMPLE`.
FINAL_SAMPLE, SHARED_SAMPLE = 1024, 512
# If the final pool's sampling error is at most this many times what was aimed at, a better
# surrogate can still make up for it.
_TOLERABLE_EXCESS = 3.0
# Evidence can exclude failure altogether, and a Pf of zero is never known within rtol. So with
# evidence, it is enough to show that Pf is below this.
LEAST_UPDATED = 1e-12

Level = Callable[[Tensor, Tensor], float]
"""A function from a pool's points and weights to the level at which a case fails."""


class CaseState(State, frozen=True):
    """What a case hands to the next step: the states of its pool and of the stopping rule."""

    pool: MixtureState | GrowthState | None = None
    stopping: IntervalState | PaperStopState | None = None
    least_sampling_cov: float = 0.0
    """The sampling error of the last final pool, if that missed its aim.

    If it were forgotten, every step would draw another large pool in vain.
    """
    reach: Reach = (0.0, 0.0)
    """The widths in β of the two sides of the last step's interval, before its checks."""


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
        caches: For each surrogate, the cache that speeds up its predictions on a fixed pool.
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
        """Whether g has scatter that was not declared. It may be noise, or real detail of g."""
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
            level: For a quantile, the function that finds its level on each pool that is drawn.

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
        # The stopping rule reads g's values only if it is one exact, continuous margin.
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
            goal=ValuelessRegions(pool, fits, self.on_error).tightened(goal),
            calibrated=self.parts.stopping.calibrates,
            least_sampling_cov=state.least_sampling_cov,
            elsewhere=elsewhere,
            short_design=self.sources.coarse is not None,
        )
        return Case(self, fits, data, goal, assessment, state)

    def predict(self, fits: Fits, u: Tensor, weights: Tensor) -> PoolPosterior:
        """Return the posterior of `fits` on the points `u` (N × k) with their `weights` (N)."""
        # The caches are valid only for the step's own surrogates on a pool that never changes.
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
        """The widths in β of the interval's two sides, for as long as its checks are not passed."""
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
        if goal.is_decided(self.expected) or not (scale := max(pf, goal.negligible)):
            return 0.0
        return (high - pf) / scale / goal.rtol

    @property
    def is_nearly_met(self) -> bool:
        """Whether the interval is narrow enough for the stopping rule's checks to begin."""
        return self.urgency <= _NEARLY * self.goal.error_factor or self.status != Status.RUNNING

    def aiming(self, **changes: Any) -> "Case":
        """Return the case with these `changes` to the fields of its `Goal`."""
        own, reduced = (replace(goal, **changes) for goal in (self.goal, self.assessment.goal))
        return replace(self, goal=own, assessment=self.assessment.with_goal(reduced))

    def refined(self, sample: int = FINAL_SAMPLE) -> "Case":
        """Return the case on a large, final pool. See `Assessment` for the `sample`."""
        if self.is_refined or self.pool.is_ruled_out:
            return self
        known, usual = self.known, self.sampling_cov
        cov = final_cov(self.assessment, self.verdict.status, self.goal, usual, self.data)
        predict, draws = partial(known.predict, self.fits), self.fits.domain.draws
        pool, state = known.parts.pool.refine(
            predict, draws, self.before.pool, known.step, self.pool, cov
        )
        assessment = replace(self.assessment, pool=pool, sample=sample)
        missed = NEAR_ENOUGH * cov < pool.sampling_cov < _TOLERABLE_EXCESS * usual
        least = pool.sampling_cov if missed else 0.0
        before = structs.replace(self.before, pool=state, least_sampling_cov=least)
        return replace(self, assessment=assessment, before=before, is_refined=True)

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
        return self._unchecked_case(self.fits.reading(not self.fits.counted_scatter), self.goal)

    @cached_property
    def prior(self) -> "Case":
        """The case without the evidence. Like `other`, it has a small pool and no checks."""
        goal = Goal(self.known.rtol, below=LEAST_UPDATED, error_factor=UNAUDITED_FACTOR)
        return self._unchecked_case(replace(self.fits, estimand=Estimand()), goal)

    def _unchecked_case(self, fits: Fits, goal: Goal) -> "Case":
        goal = replace(goal, checked=False, unsettled=False)
        # Such a case has no state from the last step, so a first pool has to find the failures.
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

    @cached_property
    def valueless(self) -> ValuelessRegions:
        """The regions in which g has no value: beyond the bounds, and where runs are skipped."""
        return ValuelessRegions(self.pool, self.fits, self.known.on_error)

    @cached_property
    def estimate(self) -> Estimate:
        """Pf and its interval, which allows for those regions."""
        return self.valueless.widened(self.assessment.estimate)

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

    @cached_property
    def status(self) -> Status:
        """The stopping rule's verdict, corrected for the regions where g has no value."""
        return self.valueless.status(self.verdict.status, self.assessment.estimate, self.goal)
