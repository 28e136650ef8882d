"""The default stopping rule: an interval within ± rtol, which further runs have put to the test.

The rule has four phases:

1. Search, until a run has failed and the pool holds failures.
2. Narrow the interval, with the points that the criterion picks.
3. Probe for missed failure modes, once Pf is roughly known.
4. Confirm: audit the limit state, and see that the interval stays narrow over a few more runs.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from msgspec.structs import replace
from torch import Tensor

from torchrel._base import State, Status, check_count
from torchrel.moments.conditional import ConditionalPool
from torchrel.moments.estimate import VANISHING, Estimate, is_within
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.audits import least_safe, plan_audits, surest_failure
from torchrel.stopping.goal import Goal
from torchrel.stopping.probes import largest_radius, plan_probes, toward_failure
from torchrel.stopping.rule import StoppingRule, Verdict

# The goal must stay nearly met over this many runs, the audits included. One narrow interval can be
# the luck of one fit.
_CONFIRMATIONS = 3
# If the interval lies well clear of a target, the audits alone are enough.
_CONFIRMATIONS_OF_A_SIDE = 2
# A goal is nearly met if the interval is too wide by less than this factor. The width fluctuates
# from fit to fit, and without slack the confirmation would keep starting anew.
_SLACK = 1.4
# The distance of the probes depends on Pf, so they start once it is known within this tolerance.
_ROUGHLY = 0.3
# A search for a failure is given up after `_PATIENCE` runs without progress. Progress is a value of
# g under the share `_PROGRESS` of the least one before it, so a g that levels off makes none.
_PATIENCE, _PROGRESS = 8, 0.8
# A g that only tends to zero would make progress for ever. So the search also ends after this many
# runs in all, and this many more for each input.
_SEARCH_CALLS, _SEARCH_CALLS_PER_INPUT = 50, 3
# With a Pf under `_REMOTE`, which is a β of 6, no failure is expected to be found. With one under
# `_NEGLIGIBLE`, a β of 8, the pool is at the end of its range and holds no failure to speak of.
_REMOTE, _NEGLIGIBLE = 1e-9, 1e-15
# A new run counts as a wanted one if it lies this close to it, since a user may round its inputs.
_ANSWERED = 0.2
# The final pool aims at a coefficient of variation of rtol / `_SMALL_SAMPLING`, which adds little
# to the interval. At rtol / `_LARGE_SAMPLING`, its error alone nearly fills the interval.
_SMALL_SAMPLING, _LARGE_SAMPLING = 7, 2.2

Points = tuple[tuple[float, ...], ...]


class Confirmation(State, frozen=True):
    """The progress of the last phase. It starts anew whenever the goal is no longer nearly met."""

    rtol: float
    """The tolerance of the goal that is being confirmed."""
    audits: Points
    """The audits that are still to be run."""
    surplus: float
    """`Goal.surplus` when the audits were planned. They skip bands with a smaller share of Pf."""
    side: int
    """`Assessment.valued_side` when they were planned. They lie on that side of the limit state."""
    calls: int = 0
    """The number of runs since the phase began, without probes."""
    was_met: bool = False
    """Whether the goal has been met in full at some step of the phase."""


class IntervalState(State, frozen=True):
    """What `IntervalStop` remembers from step to step."""

    probes: Points = ()
    """The probes that are planned, and still to be run."""
    probed: int = 0
    """The number of probes that have been run."""
    calls_without_progress: int = 0
    """The runs that came no closer to a failure, while none has been seen."""
    calls_beyond_pool: int | None = None
    """The runs during which the pool has held no failure, although one has been seen."""
    confirmation: Confirmation | None = None
    calls_ruled_out: int | None = None
    """The runs during which the surrogates have found the evidence impossible."""


@dataclass(frozen=True)
class IntervalStop(StoppingRule[IntervalState]):
    """Stop when the 95 % interval lies within ± `rtol` of Pf, and has passed its checks.

    The surrogate predicts each new value before it learns it, and its standard deviations are
    widened to match its recent errors. Probes, which are runs far from the origin, look for missed
    failure modes. Then the interval must stay within 1.4 `rtol` over three more runs, which audit
    the predicted limit state and the safe side of it. It must be within `rtol` after the last of
    them, and at least once before. With a `target_beta`, an interval that lies well clear of the
    target is enough.

    Args:
        probes: The most probes. They go on up to this number for as long as each covers some new
            direction. By default there are up to three more than the inputs, but at most 18, and
            few beyond 25 inputs.
    """

    probes: int | None = None
    calibrates: ClassVar[bool] = True
    # A point that is misclassified with a smaller probability hardly moves a 95 % interval.
    discount_below: ClassVar[float] = 0.02
    # A small subsample will do, since a verdict that ends the study is checked on a larger one.
    variance_sample: ClassVar[int] = 256

    def __post_init__(self) -> None:
        if self.probes is not None:
            check_count("probes", self.probes, 0)

    def sampling_cov(self, goal: Goal) -> float:
        return goal.sampling_factor * goal.rtol / _SMALL_SAMPLING

    def judge(
        self, assessment: Assessment, state: IntervalState | None, refined: bool
    ) -> Verdict[IntervalState]:
        pool, goal, before = assessment.pool, assessment.goal, state or IntervalState()
        probes = _unanswered(assessment, before.probes)
        new_probes = len(before.probes) - len(probes)
        state = IntervalState(probes, before.probed + new_probes)
        if isinstance(pool, ConditionalPool) and pool.is_ruled_out:
            return _toward_evidence(assessment, pool, before)
        # A step's small pool is judged as if it had the sampling error of a final sample.
        expected = assessment.expected(self.sampling_cov(goal))
        estimate = assessment.estimate if refined else expected
        undersampled = refined and pool.sampling_cov > goal.rtol / _LARGE_SAMPLING
        unmet = Status.POOL_TOO_SMALL if undersampled else Status.RUNNING
        if not goal.checked:
            status = Status.CONVERGED if goal.is_met(estimate) else unmet
            return Verdict(status, replace(state, probes=()))

        # Search. No Pf is claimed until a run has failed and the pool holds failures. But if it is
        # enough to show that Pf is below a target, a very remote failure need not be found.
        remote = pool.pf < _REMOTE and goal.is_decided(expected)
        if not (remote or assessment.failing.any()):
            stalled = _without_progress(assessment, before.calls_without_progress, new_probes)
            state = replace(state, calls_without_progress=stalled)
            if verdict := _search(assessment, state, self.probes):
                return verdict
        elif not remote and _is_beyond_pool(assessment):
            calls = (before.calls_beyond_pool or 0) + assessment.new
            state = replace(state, calls_beyond_pool=calls)
            if calls > _PATIENCE and before.calls_beyond_pool is not None:
                return Verdict(Status.POOL_TOO_SMALL, replace(state, probes=()))
        if pool.pf < VANISHING and not remote:
            return _verdict(Status.RUNNING, assessment, state)

        # Probe.
        probed_pf = goal.probed_pf(expected)
        if probed_pf and not probes and (is_within(expected, _ROUGHLY) or goal.is_met(expected)):
            probed_pf = pool.unconditional(probed_pf)
            planned = plan_probes(assessment.local, probed_pf, state.probed, self.probes)
            state = replace(state, probes=_points(planned))

        # Narrow until the goal is nearly met, and confirm from then on.
        if not goal.is_met(expected, _SLACK):
            return _verdict(unmet, assessment, state)
        surplus = goal.surplus(expected)
        earlier = _continued(assessment, before.confirmation, new_probes, surplus)
        ongoing = earlier or _begun(assessment, surplus, remote)
        state = replace(state, confirmation=_confirmed(assessment, ongoing, estimate, remote))
        if not goal.is_met(estimate):
            return _verdict(unmet, assessment, state)
        needed = _CONFIRMATIONS_OF_A_SIDE if goal.is_decided(estimate) else _CONFIRMATIONS
        held = earlier and earlier.was_met and earlier.calls >= needed
        return _verdict(Status.CONVERGED if held else Status.RUNNING, assessment, state)


def _without_progress(assessment: Assessment, before: int, new_probes: int) -> int:
    """The count `before` of runs without progress, brought up to date with the new runs.

    Probes do not count, and neither do runs made while the surrogate expects to find a failure.
    """
    pool, new = assessment.pool, assessment.new
    if assessment.values is not None and new:
        values = assessment.values.nan_to_num(nan=torch.inf)
        if values[-new:].min() < _PROGRESS * values[:-new].min():
            return 0
    remote = pool.pf < _REMOTE and not pool.predicts_failure
    return before + (new - new_probes) * remote


def _search(
    assessment: Assessment, state: IntervalState, limit: int | None
) -> Verdict[IntervalState] | None:
    """The verdict for a study that has seen no failure, or None to let the criterion pick."""
    pool, (n, dim) = assessment.pool, assessment.u.shape
    spent = n > _SEARCH_CALLS + _SEARCH_CALLS_PER_INPUT * dim
    if state.calls_without_progress >= _PATIENCE or spent:
        probes = state.probes or _points(plan_probes(assessment.local, None, state.probed, limit))
        return _verdict(Status.NO_FAILURE_FOUND, assessment, replace(state, probes=probes))
    if pool.predicts_failure and pool.pf > _NEGLIGIBLE:
        return None
    # A criterion keeps to likely points, and could take long to reach a failure. So single runs
    # take turns: the point most likely to fail, that with the least g, and the criterion's pick.
    likeliest, lowest = toward_failure(assessment).split(1)
    turns = [likeliest, lowest, likeliest[:0] if pool.pf > _REMOTE else lowest]
    wanted = torch.cat(turns[:2]) if assessment.new > 1 else turns[n % 3]
    return Verdict(Status.RUNNING, replace(state, probes=()), wanted)


def _toward_evidence(
    assessment: Assessment, pool: ConditionalPool, before: IntervalState
) -> Verdict[IntervalState]:
    """If the evidence seems impossible, run g where it is least so. Give up after a few runs."""
    calls = 0 if before.calls_ruled_out is None else before.calls_ruled_out + assessment.new
    state = IntervalState(probed=before.probed, calls_ruled_out=calls)
    if calls >= _PATIENCE:
        return Verdict(Status.UNDECIDED, state)
    nearest = pool.u[pool.updated.argmax()].unsqueeze(0)
    nearest = nearest.renorm(2, 0, largest_radius(nearest.shape[1]))
    point = assessment.domain.as_told(nearest)
    is_new = torch.cdist(point, assessment.u).min() > _ANSWERED
    return Verdict(Status.RUNNING, state, nearest if is_new else None)


def _is_beyond_pool(assessment: Assessment) -> bool:
    """Whether the pool holds no point that could fail."""
    pool = assessment.pool
    return (pool.pf < _NEGLIGIBLE and not pool.predicts_failure) or pool.pf < VANISHING


def _begun(assessment: Assessment, surplus: float, remote: bool) -> Confirmation:
    """A new confirmation. With no limit state in reach, its audits go towards failure."""
    audits = toward_failure(assessment) if remote else plan_audits(assessment, surplus)
    if not (remote or surplus):  # A further mode cannot help a Pf that is above its target.
        audits = torch.cat([least_safe(assessment), audits])
    return Confirmation(assessment.goal.rtol, _points(audits), surplus, assessment.valued_side)


def _continued(
    assessment: Assessment, before: Confirmation | None, new_probes: int, surplus: float
) -> Confirmation | None:
    """The last step's confirmation with the new runs counted, or None if it no longer applies.

    It does not if the tolerance has changed. Nor does it if its audits skipped bands because Pf
    was above a target, and Pf no longer is. And where failed runs give no value, the failure region
    may begin earlier than predicted, so the audits must lie on the safe side and must prove safe.
    """
    if before is None or before.rtol != assessment.goal.rtol or (before.surplus and not surplus):
        return None
    if before.side != assessment.valued_side or (before.side > 0 and _failed(assessment, before)):
        return None
    calls = before.calls + assessment.new - new_probes
    return replace(before, audits=_unanswered(assessment, before.audits), calls=calls)


def _failed(assessment: Assessment, confirmation: Confirmation) -> bool:
    """Whether one of the new runs was an audit, and failed."""
    new = slice(len(assessment.u) - assessment.new, None)
    failures = assessment.u[new][assessment.failing[new]]
    return _unanswered(assessment, confirmation.audits, failures) != confirmation.audits


def _confirmed(
    assessment: Assessment, ongoing: Confirmation, estimate: Estimate, remote: bool
) -> Confirmation:
    """`ongoing`, with this step's outcome recorded, and an audit that should fail if none has."""
    pool, goal = assessment.pool, assessment.goal
    if not (ongoing.audits or remote or assessment.failing.any()):
        ongoing = replace(ongoing, audits=_points(surest_failure(pool)))
    return replace(ongoing, was_met=ongoing.was_met or goal.is_met(estimate))


def _verdict(
    status: Status, assessment: Assessment, state: IntervalState
) -> Verdict[IntervalState]:
    """A verdict with that `status`, or "running" while any probe or audit is still to be run."""
    audits = state.confirmation.audits if state.confirmation else ()
    wanted = _tensor(assessment, state.probes + audits)
    return Verdict(Status.RUNNING if len(wanted) else status, state, wanted)


def _unanswered(assessment: Assessment, wanted: Points, runs: Tensor | None = None) -> Points:
    """The `wanted` points that are not among the `runs`, which are by default the new ones."""
    runs = assessment.u[len(assessment.u) - assessment.new :] if runs is None else runs
    if not (wanted and len(runs)):
        return wanted
    points, domain = _tensor(assessment, wanted), assessment.domain
    gaps = domain.circles.distances(domain.as_told(points), runs)
    return _points(points[gaps.amin(1) > _ANSWERED])


def _points(u: Tensor) -> Points:
    """Points (n × d) as plain numbers, which a state can store."""
    return tuple(map(tuple, u.tolist()))


def _tensor(assessment: Assessment, points: Points) -> Tensor:
    """The inverse of `_points`."""
    return assessment.u.new_tensor(points).reshape(-1, assessment.u.shape[1])
