"""How the regions in which g has no value enter an estimate of Pf.

There are two: beyond the bounds, and where runs crash and are skipped. Pf extrapolates the
surrogate into them. The interval allows for all of them being safe, or all of them failing.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from torchrel._base import Status
from torchrel.learning.fits import Fits
from torchrel.moments.conditional import ConditionalPool
from torchrel.moments.estimate import Estimate, is_within
from torchrel.moments.pool import PoolPosterior
from torchrel.stopping.goal import Goal

# Such regions matter once their probability exceeds this fraction of rtol × Pf, since less hardly
# shows in the interval. They are then allowed half of its width.
NOTEWORTHY = 0.1
# A study ends as undecided once Pf with a region of skipped runs counted as failure is known within
# `_ROUGH_RTOL`, and exceeds Pf without it by `_HOPELESS_RTOLS` times rtol. Learning the region's
# boundary better could then no longer narrow the interval enough.
_ROUGH_RTOL, _HOPELESS_RTOLS = 0.6, 4


@dataclass(frozen=True)
class ValuelessRegions:
    """Those regions, on the `pool` of a case with these `fits` and the option `on_error`."""

    pool: PoolPosterior
    fits: Fits
    on_error: str

    @property
    def skips_crashes(self) -> bool:
        """Whether the runs without a value form a region that does not count as failure."""
        return self.fits.crashes is not None and self.on_error != "failure"

    @cached_property
    def skipped(self) -> float:
        """The probability of that region, or 0 if there is none."""
        pool = self.pool
        return float(pool.weights @ pool.margins[-1].probability) if self.skips_crashes else 0.0

    @cached_property
    def outside(self) -> float:
        """The probability that the inputs lie beyond the bounds, given any evidence."""
        pool, domain = self.pool, self.fits.domain
        if domain.bounds is None:
            return 0.0
        if not isinstance(pool, ConditionalPool):
            return domain.bounds.probability
        # The pool has too few points there to measure that, but shows how the evidence changes it.
        beyond = domain.bounds.outside(domain.of_inputs(pool.u))
        change = pool.updated[beyond].sum() / pool.drawn[beyond].sum()
        return min(domain.bounds.probability * float(change.nan_to_num(1.0)), 1.0)

    def tightened(self, goal: Goal) -> Goal:
        """Return the `goal` for the stopping rule, which leaves room for the regions."""
        unknown, room = self.outside + self.skipped, goal.rtol * self.pool.pf
        rtol = goal.rtol / 2 if NOTEWORTHY * room < unknown < room else goal.rtol
        below = goal.below - self.outside if self.outside < goal.below else goal.below
        return replace(goal, rtol=rtol, below=below, above=goal.above + unknown)

    def widened(self, judged: Estimate) -> Estimate:
        """Allow for the regions in an estimate that the stopping rule has `judged`.

        That estimate counts skipped runs as failures, and ignores the bounds.
        """
        pool, domain, unknown = self.pool, self.fits.domain, self.skipped
        pf, (low, high) = judged.pf, judged.interval
        if self.skips_crashes:
            inside = self.fits.system.probability([points.probability for points in pool.margins])
            pf = min(pf, float(pool.weights @ inside))
        if domain.bounds is not None:
            beyond = domain.bounds.outside(domain.of_inputs(pool.u))
            failed = float(pool.weights @ (pool.probability * beyond))
            unknown, high = unknown + failed, min(high + max(self.outside - failed, 0.0), 1.0)
        if unknown:
            low = min(low * max(1 - unknown / pool.pf, 0.0), pf) if pool.pf else 0.0
        return Estimate(pf, (low, high))

    def status(self, verdict: Status, judged: Estimate, goal: Goal) -> Status:
        """Change the `verdict` on the estimate `judged` to undecided, if they spoil the `goal`."""
        estimate = self.widened(judged)
        if verdict == Status.CONVERGED:
            # The paper's rules ignore rtol, and stay met unless the regions add notable width.
            added = _width(estimate) - _width(judged)
            slight = not self.skips_crashes and added <= NOTEWORTHY * goal.rtol * judged.pf
            return verdict if slight or goal.is_met(estimate) else Status.UNDECIDED
        hopeless = max((1 + _HOPELESS_RTOLS * goal.rtol) * estimate.pf, goal.below)
        settled = is_within(judged, _ROUGH_RTOL) and judged.interval[0] > hopeless
        return Status.UNDECIDED if self.skips_crashes and settled else verdict


def _width(estimate: Estimate) -> float:
    return estimate.interval[1] - estimate.interval[0]
