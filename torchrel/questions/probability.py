"""One failure probability, and whether it meets a target."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch

from torchrel._base.checks import is_real
from torchrel._base.status import Status
from torchrel.inputs import Inputs
from torchrel.learning import report
from torchrel.learning.cases import Case, CaseState, Knowledge
from torchrel.learning.exact import finite_states, sum_over_states
from torchrel.learning.question import Findings, Focus, Question
from torchrel.moments.estimate import Estimate, allowing, failure_probability, reliability_index
from torchrel.moments.systems import fails
from torchrel.questions.summary import estimate_line
from torchrel.results.result import Result, WeightedPoints
from torchrel.stopping.goal import Goal
from torchrel.stopping.probes import unreached

# Pools reach a Pf of about 1e-18. A target under the first is most likely a probability.
_LEAST_TARGET, _LARGEST_TARGET = 0.2, 8.0
# "Met" has to survive this many times the largest of so many errors. Where g is rough, a few are
# often small by chance. A false "not met" endangers nobody, so it gets half that safety.
_ERROR_SAFETY, _LATEST_ERRORS = 2.5, 4
# An interval that reaches this many times Pf rests on a surrogate that has no shape yet. It has to
# be clear of the target even if it were this many times as wide.
_VAGUE, _VAGUE_SAFETY = 2.0, 6.0


def check_inputs(inputs: object) -> None:
    if not isinstance(inputs, Inputs):
        raise TypeError(
            f"inputs must be a torchrel.Inputs, not {type(inputs).__name__}. "
            "Write Inputs({'R': Normal(mean=5, std=1), ...})."
        )


def read_target(beta: object, what: str = "target_beta") -> float:
    if not is_real(beta):
        raise TypeError(f"{what} must be a reliability index such as 3.8, not {beta!r:.80}.")
    value = float(beta)  # type: ignore[arg-type]
    if not _LEAST_TARGET <= value <= _LARGEST_TARGET:
        cure = f" For a Pf of {value:g}, pass {reliability_index(value):.3f}." * (0 < value < 1)
        raise ValueError(
            f"{what} is a reliability index, from {_LEAST_TARGET:g} to {_LARGEST_TARGET:g}. "
            f"Got {value:g}.{cure}"
        )
    return value


@dataclass(frozen=True)
class Probability(Question[Result]):
    inputs: Inputs
    target_beta: float | None = None
    state_type: ClassVar = CaseState

    def __post_init__(self) -> None:
        check_inputs(self.inputs)
        if self.target_beta is not None:
            object.__setattr__(self, "target_beta", read_target(self.target_beta))

    def describe(self) -> dict[str, Any]:
        return {} if self.target_beta is None else {"target_beta": self.target_beta}

    def findings(self, known: Knowledge, state: CaseState | None) -> Findings[Result]:
        goal = Goal(known.rtol)
        if self.target_beta is not None:
            target = failure_probability(self.target_beta)
            goal = Goal(known.rtol, below=target * known.parts.resolves(target), above=target)
        case = known.case(known.fits, goal, state or CaseState())
        if self.target_beta is not None:
            case = case.aiming(shaky=_is_shaky(case))
        if case.verdict.status != Status.RUNNING:
            case = case.refined()
        status, estimate, exact = case.status, case.estimate, _exact(case)
        if exact is not None:
            status = Status.CONVERGED if case.goal.is_met(exact) else Status.UNDECIDED
            status, estimate = status if exact.interval[1] else Status.NO_FAILURE_FOUND, exact
        rtol = known.rtol if known.parts.stopping.calibrates else None
        shown = estimate if case.is_refined or exact or rtol is None else case.expected
        return Findings(
            status,
            case.state,
            estimate_line(shown, status, rtol, self.target_beta),
            case.wanted,
            [Focus(case.fits, case.pool)],
            partial(self._result, case, exact),
            estimate,
        )

    def unanswered(self, **common: Any) -> Result:
        x = common["X"][:0]
        return Result(
            **common,
            inputs=self.inputs,
            target_beta=self.target_beta,
            pf=math.nan,
            interval=(0.0, 1.0),
            history=(),
            model=None,
            pool=WeightedPoints(x, torch.zeros_like(x[:, 0])),
            components={},
            _final=None,
        )

    def _result(self, case: Case, exact: Estimate | None, status: Status) -> Result:
        case = case.refined()
        estimate = exact or _final_estimate(case, status)
        notes = report.notes_on_status(case, status)
        notes += report.notes_on_sign(case, status, estimate.pf, all_seen=exact is not None)
        notes += report.notes_on_runs(case, status, estimate.pf)
        fields = report.answer_fields(case, status, notes)
        fields["target_beta"] = self.target_beta
        fields["_checks"] = replace(fields["_checks"], exact=exact is not None)
        return report.result_of(case, estimate, fields)


def _is_shaky(case: Case) -> bool:
    """Whether Pf is vague, or would cross the target if g were off by over its latest errors.

    A young surrogate can be far too sure of itself, but its errors are what they are.
    """
    pool, target = case.pool, case.goal.above
    factor = case.expected.interval[1] / pool.pf if pool.pf else 1.0
    if factor > _VAGUE and _VAGUE_SAFETY * math.log(factor) > abs(math.log(pool.pf / target)):
        return True
    shift = _ERROR_SAFETY if pool.pf < target else -_ERROR_SAFETY / 2
    chances = [points.probability for points in pool.margins]
    for k, (margin, points) in enumerate(zip(case.fits.margins, pool.margins, strict=False)):
        if not margin.fitted.sign_only:
            error = max(margin.past.sizes[-_LATEST_ERRORS:], default=0.0) / margin.fitted.warp.c
            chances[k] = replace(points, mean=points.mean - shift * error).probability
    return shift * (float(pool.weights @ pool.system.probability(chances)) - target) > 0


def _exact(case: Case) -> Estimate | None:
    """If all inputs are discrete, and each of their states has been run."""
    data, fits = case.data, case.fits
    if (states := finite_states(fits.domain, case.known.noisy)) is None:
        return None
    failed = fails(fits.system, fits.subsystems, data.y) & data.succeeded
    return sum_over_states(states, data, failed, case.known.on_error)


def _final_estimate(case: Case, status: Status) -> Estimate:
    estimate, pool, failing = case.estimate, case.pool, case.assessment.failing
    if not failing.any():
        # On the surrogate's word alone: allow for a mode just beyond the evaluated points.
        missed = unreached(case.assessment)[1]
        # A verdict of "met" rests on the probes here, as it does where a failure was seen.
        ended = status in (Status.CONVERGED, Status.NO_FAILURE_FOUND)
        probed = ended and case.goal.below and case.known.parts.stopping.calibrates
        return allowing(estimate, min(missed, case.goal.below) if probed else missed)
    if failing[case.data.succeeded].all():
        return Estimate(estimate.pf, (estimate.interval[0], 1.0))
    if not pool.predicts_failure and (
        status == Status.POOL_TOO_SMALL or case.known.parts.pool.is_fixed
    ):
        # A pool can miss a region of up to three points' weight.
        return allowing(estimate, 3 * float(pool.weights.max()))
    return estimate
