"""The default stopping rule: an interval within ± rtol, and checks that it can be believed.

Its phases are those of "The stop" in docs/method.md: search, narrow, probe and confirm.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from msgspec.structs import replace
from torch import Tensor

from torchrel._base.checks import check_count
from torchrel._base.state import State
from torchrel._base.status import Status
from torchrel.moments.estimate import VANISHING, Estimate, is_within
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.audits import plan_audits, surest_failure
from torchrel.stopping.goal import Goal
from torchrel.stopping.probes import plan_probes, toward_failure
from torchrel.stopping.rule import StoppingRule, Verdict

# Evaluations, the audits among them, that must leave the goal nearly met.
_CONFIRMATIONS = 3
# An interval that is well clear of a target needs only the audits.
_CONFIRMATIONS_OF_A_SIDE = 2
# An interval that is too wide by less than this factor nearly meets it.
_SLACK = 1.4
# Probes need the size of Pf, and start when it is known this well.
_ROUGHLY = 0.3
# A search ends after this many calls without progress, which is a least value that falls to this
# share of the last least one; or after so many calls, and so many more for each input.
_PATIENCE, _PROGRESS, _SEARCH_CALLS, _SEARCH_CALLS_PER_INPUT = 8, 0.8, 50, 3
# Under the first, no failure is in prospect. Under the second, a pool holds none to speak of.
_REMOTE, _NEGLIGIBLE = 1e-9, 1e-15
# A new point this close to a wanted one answers it, since it may come back rounded.
_ANSWERED = 0.2
# Shares of rtol: a sampling error that adds little to the interval, and one that nearly fills it.
_SMALL_SAMPLING, _LARGE_SAMPLING = 7, 2.2

Points = tuple[tuple[float, ...], ...]


class Confirmation(State, frozen=True):
    """The test of an interval that has nearly met a goal of that `rtol`."""

    rtol: float
    audits: Points
    """Those still to be run."""
    surplus: float
    """The goal's, when they were planned. They spare the bands that hold less of Pf."""
    calls: int = 0
    """Evaluations since it began, probes apart."""
    variance: float | None = None
    """The largest Var[Pf] within `rtol`, over Pf². It vouches for none smaller."""


class IntervalState(State, frozen=True):
    probes: Points = ()
    """Those still to be run."""
    probed: int = 0
    calls_without_progress: int = 0
    """While no failure has been seen."""
    calls_beyond_pool: int | None = None
    """While failures have been seen, but the pool holds none."""
    confirmation: Confirmation | None = None


@dataclass(frozen=True)
class IntervalStop(StoppingRule[IntervalState]):
    """Stop when the 95 % interval lies within ± `rtol` of Pf, and has earned belief.

    The surrogate predicts each new value before it learns it, and its deviations are widened by
    its recent errors. Probes look for missed failure modes. Then three more evaluations, two of
    them audits of the predicted limit state, must leave the interval within 1.4 `rtol`, and
    meanwhile it must be within `rtol` twice: once before the last evaluation, and after it.
    With a `target_beta`, an interval that lies well clear of it will do as well.

    Args:
        probes: Make up to this many probes, for as long as any pictured mode is unmet. By default
            there are up to three more than the inputs, but at most 18, and few beyond 25 inputs.
    """

    probes: int | None = None
    calibrates: ClassVar[bool] = True
    discount_below: ClassVar[float] = 0.02
    variance_sample: ClassVar[int] = 256

    def __post_init__(self) -> None:
        if self.probes is not None:
            check_count("probes", self.probes, 0)

    def sampling_cov(self, goal: Goal) -> float:
        return goal.rtol / _SMALL_SAMPLING

    def judge(
        self, assessment: Assessment, state: IntervalState | None, refined: bool
    ) -> Verdict[IntervalState]:
        pool, goal, before = assessment.pool, assessment.goal, state or IntervalState()
        probes = _unanswered(assessment, before.probes)
        new_probes = len(before.probes) - len(probes)
        state = IntervalState(probes, before.probed + new_probes)
        # Until the pool is refined, its sampling error is taken as what it will then be.
        expected = assessment.expected(self.sampling_cov(goal))
        estimate = assessment.estimate if refined else expected
        hampered = refined and pool.sampling_cov > goal.rtol / _LARGE_SAMPLING
        unmet = Status.POOL_TOO_SMALL if hampered else Status.RUNNING
        if not goal.checked:
            status = Status.CONVERGED if goal.is_met(estimate) else unmet
            return Verdict(status, replace(state, probes=()))

        # Search: no Pf is claimed until a failure has been seen, and the pool holds some.
        # A verdict claims none, so a failure that is out of all reach need not be found.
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
        stake = goal.stake(expected)
        if stake and not probes and (is_within(expected, _ROUGHLY) or goal.is_met(expected)):
            planned = plan_probes(assessment.own, stake, state.probed, self.probes)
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
        held = earlier and earlier.variance is not None and earlier.calls >= needed
        return _verdict(Status.CONVERGED if held else Status.RUNNING, assessment, state)


def _without_progress(assessment: Assessment, before: int, new_probes: int) -> int:
    """How many evaluations have now come no closer to a failure, with none in prospect."""
    pool, new = assessment.pool, assessment.new
    if assessment.values is not None and new:
        values = assessment.values.nan_to_num(nan=torch.inf)
        if values[-new:].min() < _PROGRESS * values[:-new].min():
            return 0
    remote = pool.pf < _REMOTE and not pool.predicts_failure
    return before + (new - new_probes) * remote


def _search(
    assessment: Assessment, state: IntervalState, bought: int | None
) -> Verdict[IntervalState] | None:
    """For a study that has seen no failure. With None, the criterion has the next pick."""
    pool, (n, dim) = assessment.pool, assessment.u.shape
    spent = n > _SEARCH_CALLS + _SEARCH_CALLS_PER_INPUT * dim
    if state.calls_without_progress >= _PATIENCE or spent:
        probes = state.probes or _points(plan_probes(assessment.own, None, state.probed, bought))
        return _verdict(Status.NO_FAILURE_FOUND, assessment, replace(state, probes=probes))
    if pool.predicts_failure and pool.pf > _NEGLIGIBLE:
        return None
    # The criterion stays where the mass is, and could take long to meet a failure.
    likeliest, lowest = toward_failure(assessment).split(1)
    turns = [likeliest, lowest, likeliest[:0] if pool.pf > _REMOTE else lowest]
    wanted = torch.cat(turns[:2]) if assessment.new > 1 else turns[n % 3]
    return Verdict(Status.RUNNING, replace(state, probes=()), wanted)


def _is_beyond_pool(assessment: Assessment) -> bool:
    pool = assessment.pool
    return (pool.pf < _NEGLIGIBLE and not pool.predicts_failure) or pool.pf < VANISHING


def _begun(assessment: Assessment, surplus: float, remote: bool) -> Confirmation:
    audits = toward_failure(assessment) if remote else plan_audits(assessment, surplus)
    return Confirmation(assessment.goal.rtol, _points(audits), surplus)


def _continued(
    assessment: Assessment, before: Confirmation | None, new_probes: int, surplus: float
) -> Confirmation | None:
    """The confirmation after the new points, unless it was for another goal or side of a target."""
    if before is None or before.rtol != assessment.goal.rtol or (before.surplus and not surplus):
        return None
    calls = before.calls + assessment.new - new_probes
    return replace(before, audits=_unanswered(assessment, before.audits), calls=calls)


def _confirmed(
    assessment: Assessment, ongoing: Confirmation, estimate: Estimate, remote: bool
) -> Confirmation:
    pool, goal = assessment.pool, assessment.goal
    if not (ongoing.audits or remote or assessment.failing.any()):
        ongoing = replace(ongoing, audits=_points(surest_failure(pool)))
    if not goal.is_met(estimate):
        return ongoing
    precise = not remote and is_within(estimate, goal.rtol)
    of_pool = (goal.rtol / _SMALL_SAMPLING * pool.pf) ** 2
    variance = assessment.variance(of_pool) / pool.pf**2 if precise else 0.0
    return replace(ongoing, variance=max(ongoing.variance or 0.0, variance))


def _verdict(
    status: Status, assessment: Assessment, state: IntervalState
) -> Verdict[IntervalState]:
    """The status holds only once no probe or audit is left to make."""
    test = state.confirmation
    wanted = _tensor(assessment, state.probes + (test.audits if test else ()))
    return Verdict(
        Status.RUNNING if len(wanted) else status, state, wanted, (test and test.variance) or 0.0
    )


def _unanswered(assessment: Assessment, wanted: Points) -> Points:
    if not (wanted and assessment.new):
        return wanted
    points = _tensor(assessment, wanted)
    gaps = torch.cdist(assessment.domain.as_told(points), assessment.u[-assessment.new :])
    return _points(points[gaps.amin(1) > _ANSWERED])


def _points(u: Tensor) -> Points:
    return tuple(map(tuple, u.tolist()))


def _tensor(assessment: Assessment, points: Points) -> Tensor:
    return assessment.u.new_tensor(points).reshape(-1, assessment.u.shape[1])
