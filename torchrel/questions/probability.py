"""The question of `analyze`: one failure probability, and whether it meets a target."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from torchrel._base import UNFINISHED, Status
from torchrel.inputs import Inputs
from torchrel.learning.cases import LEAST_UPDATED, SHARED_SAMPLE, Case, CaseState, Knowledge
from torchrel.learning.checks.twin import twin_run
from torchrel.learning.exact import exact_estimate
from torchrel.learning.question import Question, TooFewRuns
from torchrel.learning.step import Findings, Focus
from torchrel.learning.unfinished import steadied
from torchrel.moments.estimate import Estimate, failure_probability, read_target, with_missed_mode
from torchrel.moments.quantiles import BetaInterval
from torchrel.results import Result, WeightedPoints
from torchrel.results.advice import runs_to_go_notes, sign_notes
from torchrel.results.building import Fields, case_fields, empty_fields, result_of
from torchrel.results.display import estimate_line
from torchrel.results.evidence import evidence_of
from torchrel.results.scatter import scatter_notes
from torchrel.stopping.goal import Goal
from torchrel.stopping.probes import unexplored

# A target counts as met only if it still would be with g lowered by `_ERROR_SAFETY` times the
# largest of the surrogate's last `_LATEST_ERRORS` errors. The factor is large because a few errors
# are often small by chance. A false "not met" endangers nobody, so it needs half of that.
_ERROR_SAFETY, _LATEST_ERRORS = 2.5, 4
# Up to this many deviations of g's noise, an error is that of the run and not of the surrogate.
_OF_NOISE = 3.0
# If the interval reaches `_VAGUE` times Pf, the surrogate is still crude. The interval must then
# lie clear of the target even if its width in β were `_VAGUE_SAFETY` times as large.
_VAGUE, _VAGUE_SAFETY = 2.0, 6.0
# A surrogate whose deviation at the limit state is under this share of g's noise has averaged over
# several runs there. Its interval is then wide for the noise, and not because it is crude.
_AVERAGED = 0.5


def check_inputs(inputs: object) -> None:
    """Raise a TypeError unless `inputs` is an `Inputs`."""
    if not isinstance(inputs, Inputs):
        raise TypeError(
            f"inputs must be a torchrel.Inputs, not {type(inputs).__name__}. "
            "Write Inputs({'R': Normal(mean=5, std=1), ...})."
        )


class Probability(Question[Result]):
    """Asks for P[g ≤ 0].

    With `target_beta`, the study ends once Pf is clearly on one side of it.
    """

    state_type: ClassVar = CaseState

    def __init__(self, inputs: Inputs, target_beta: float | None = None) -> None:
        check_inputs(inputs)
        self.inputs = inputs
        self.target_beta = None if target_beta is None else read_target(target_beta)

    def describe(self) -> dict[str, Any]:
        return {} if self.target_beta is None else {"target_beta": self.target_beta}

    def findings(self, known: Knowledge, state: CaseState | None) -> Findings:
        goal = Goal(known.rtol)
        if self.target_beta is not None:
            target = failure_probability(self.target_beta)
            goal = Goal(known.rtol, below=target * known.parts.resolves(target), above=target)
        case = known.case(known.fits, goal, state or CaseState())
        if self.target_beta is not None:
            case = case.aiming(unsettled=_is_unsettled(case))
        if known.fits.estimand.evidence and case.pool.pf < LEAST_UPDATED:
            case = case.aiming(below=max(goal.below, LEAST_UPDATED))
        if case.verdict.status != Status.RUNNING:
            if self._needs_prior(case) and not case.prior.goal.is_met(case.prior.expected):
                return self._continued(case, case.prior, "before the evidence")
            if (other := _with_undeclared_scatter(case)) and not other.goal.is_met(other.expected):
                return self._continued(case, other, "with scatter")
            case = case.refined()
        status, exact = case.status, exact_estimate(case)
        if status != Status.RUNNING and _is_met_only_without_scatter(case):
            status = Status.UNDECIDED
        if exact is not None:
            status = Status.CONVERGED if case.goal.is_met(exact) else Status.UNDECIDED
            status = status if exact.interval[1] else Status.NO_FAILURE_FOUND
        rtol = known.rtol if known.parts.stopping.calibrates else None
        shown = exact or (case.estimate if case.is_refined or rtol is None else case.expected)
        summary = estimate_line(shown, status, rtol, self.target_beta)
        focus, answer = [Focus(case.fits, case.pool)], partial(self._result, case, exact)
        wanted = case.wanted if self.target_beta is None else [*twin_run(known), *case.wanted]
        estimate = exact or _reported(case, status)
        return Findings(status, case.state, summary, wanted, focus, answer, estimate)

    def _needs_prior(self, case: Case) -> bool:
        """Whether Pf before the evidence must be known within rtol too. Not so for a verdict."""
        has_ended = case.verdict.status == Status.CONVERGED
        return bool(case.fits.estimand.evidence) and has_ended and self.target_beta is None

    def _continued(self, case: Case, other: Case, which: str) -> Findings:
        """The findings if `case` meets its goal, but the `other` one, named `which`, does not."""
        line = estimate_line(other.expected, Status.RUNNING, other.goal.rtol, self.target_beta)
        summary, answer = f"{which}, {line}", partial(self._result, case, None)
        focus, estimate = [Focus(other.fits, other.pool)], _reported(case, Status.RUNNING)
        return Findings(Status.RUNNING, case.state, summary, [], focus, answer, estimate)

    def unanswered(self, runs: TooFewRuns, status: Status) -> Result:
        return self._without_estimate(empty_fields(runs, status))

    def _without_estimate(self, fields: Fields) -> Result:
        pool = WeightedPoints(fields["X"][:0], fields["X"].new_zeros(0))
        return Result(**fields, inputs=self.inputs, target_beta=self.target_beta, pool=pool)

    def _result(self, case: Case, exact: Estimate | None, status: Status) -> Result:
        if case.pool.is_ruled_out:
            prior = case.prior.refined(SHARED_SAMPLE).reported(Status.RUNNING)
            return self._without_estimate(case_fields(case, status, []) | {"_prior": prior})
        case = case.refined()
        estimate = exact or _reported(case, status)
        own = list(sign_notes(case, status, estimate.pf, all_seen=exact is not None))
        if exact is None:
            own += runs_to_go_notes(case, status)
            own += scatter_notes({"": case}, status, always=_is_met_only_without_scatter(case))
        fields = case_fields(case, status, own, estimate.pf, exact=exact is not None)
        if case.fits.estimand.evidence:
            prior = case.prior.refined(SHARED_SAMPLE).reported(status)
            fields |= {"evidence": evidence_of(case), "_prior": prior}
        return result_of(case, estimate, fields | {"target_beta": self.target_beta})


def _with_undeclared_scatter(case: Case) -> Case | None:
    """The case that counts undeclared scatter, if `case` meets its target without it, or None."""
    if not (case.known.scatter_is_in_doubt and case.pool.pf < case.goal.below):
        return None
    return case.other.aiming(unsettled=_is_unsettled(case.other))


def _is_met_only_without_scatter(case: Case) -> bool:
    """Whether `case` meets the target, but would not with its undeclared scatter counted."""
    if not (case.known.scatter_is_in_doubt and case.estimate.interval[1] <= case.goal.below):
        return False
    return case.reading(with_scatter=True).estimate.interval[1] > case.goal.below


def _is_unsettled(case: Case) -> bool:
    """Whether it is too early to say on which side of the target Pf lies.

    That is so if the interval is very wide, or if Pf would cross the target with g shifted by a
    multiple of the surrogate's latest errors. A surrogate with few runs can understate its variance
    by far, so its observed errors are used here.
    """
    pool, target = case.pool, case.goal.above
    expected = case.expected
    low, high = BetaInterval.of(expected).times(_VAGUE_SAFETY).estimate.interval
    is_near = expected.interval[1] > _VAGUE * expected.pf and low < target < high
    if is_near and not _averages_noise(case):
        return True
    shift = _ERROR_SAFETY if pool.pf < target else -_ERROR_SAFETY / 2
    chances = [points.probability for points in pool.margins]
    for k, (margin, points) in enumerate(zip(case.fits.margins, pool.margins, strict=False)):
        if not margin.fitted.sign_only:
            error = max(margin.past.sizes[-_LATEST_ERRORS:], default=0.0) / margin.fitted.warp.c
            error = max(error - _OF_NOISE * math.sqrt(margin.fitted.noise), 0.0)
            chances[k] = replace(points, mean=points.mean - shift * error).probability
    return shift * (float(pool.weights @ pool.system.probability(chances)) - target) > 0


def _averages_noise(case: Case) -> bool:
    """Whether most of Pf's uncertainty lies where the surrogates vary less than g's noise."""
    averaged = total = 0.0
    for k, (fitted, points) in enumerate(zip(case.fits.surrogates, case.pool.margins, strict=True)):
        doubt = case.pool.influence_weights(k) * points.misclassification
        averaged += float(doubt[points.std < _AVERAGED * math.sqrt(fitted.noise)].sum())
        total += float(doubt.sum())
    return averaged > total / 2


def _reported(case: Case, status: Status) -> Estimate:
    """The case's estimate, with its interval widened for what the runs or the pool cannot show."""
    estimate, pool, failing = case.reported(status), case.pool, case.assessment.failing
    if not failing.any():
        # No run has failed, so the interval allows for a failure mode just beyond the runs.
        missed = unexplored(case.assessment)[1]
        # The probes have searched for modes as likely as the target, so the allowance need not
        # exceed that. A target is met on the same evidence where a failure was seen.
        ended = status in (Status.CONVERGED, Status.NO_FAILURE_FOUND)
        probed = ended and case.goal.below and case.known.parts.stopping.calibrates
        return with_missed_mode(estimate, min(missed, case.goal.below) if probed else missed)
    if case.fits.estimand.evidence and estimate.interval[1] < LEAST_UPDATED:
        return with_missed_mode(estimate, LEAST_UPDATED)
    if status in UNFINISHED and case.assessment.calibrated:
        estimate = steadied(estimate, case.known.history, case.known.step)
    if failing[case.data.succeeded].all():
        return Estimate(estimate.pf, (estimate.interval[0], 1.0))
    is_limited = status == Status.POOL_TOO_SMALL or case.known.parts.pool.is_fixed
    if is_limited and not pool.predicts_failure:
        # By the rule of three, a pool can miss a region of up to three points' weight.
        return with_missed_mode(estimate, 3 * float(pool.weights.max()))
    return estimate
