"""How small the sampling error of a case's large, final pool has to be."""

import math

from torchrel._base import Status
from torchrel.moments.estimate import VANISHING, Z_95
from torchrel.records.data import Evaluations
from torchrel.stopping.assessment import Assessment
from torchrel.stopping.goal import Goal

# If the goal is not met anyway, a sampling error of this fraction of the surrogate's error is small
# enough. It widens the interval by 3 %.
_SHARE_OF_SURROGATE = 1 / 4
# A case that only has to lie below a threshold needs no sampling error smaller than this fraction
# of the threshold, which could hardly change the outcome.
_SHARE_OF_THRESHOLD = 0.005
# A Pf under `Goal.negligible` need only be known in absolute terms. So below this fraction of that,
# the sampling error is no longer held to a share of Pf itself.
_SHARE_OF_NEGLIGIBLE = 0.25
# A final pool takes seconds once its points times the runs exceed `_AFFORDABLE_PAIRS`. It then
# stops growing, provided that its variance is at most `_SHARE_OF_ROOM` of what the goal allows
# beside the surrogate's variance.
_AFFORDABLE_PAIRS, _SHARE_OF_ROOM = 1e8, 1 / 3
# A run with a gradient costs as much as this many without. It adds about a dozen rows to the
# kernel matrix, and the time of a prediction grows with the square of the rows.
_WEIGHT_OF_GRADIENT = 100


def final_cov(
    assessment: Assessment, verdict: Status, goal: Goal, usual: float, runs: Evaluations
) -> float:
    """Choose the coefficient of variation at which the final pool aims.

    Args:
        assessment: The case on the step's small pool.
        verdict: The stopping rule's verdict on that.
        goal: The accuracy that the reported interval must have.
        usual: The coefficient of variation that is small beside the goal.
        runs: The runs, whose number sets the cost of a prediction.

    Returns:
        `usual`, or more if a smaller error would be of no use or take too long.
    """
    pf, cov = max(assessment.pool.pf, VANISHING), usual
    if verdict == Status.NO_FAILURE_FOUND:
        cov = 1.0  # There is no Pf to refine, but a plain Monte Carlo pool may still grow.
    elif verdict == Status.RUNNING or assessment.goal.is_decided(assessment.expected(usual)):
        room = 0.0 if goal.checked else _SHARE_OF_THRESHOLD * goal.below
        cov = max(cov, _SHARE_OF_SURROGATE * assessment.surrogate_cov, room / pf)
    for_negligible = usual * (_SHARE_OF_NEGLIGIBLE * goal.negligible / pf)
    return max(cov, _affordable_cov(assessment, runs), for_negligible)


def _affordable_cov(assessment: Assessment, runs: Evaluations) -> float:
    """The sampling error of a pool that takes seconds, but no more than the goal allows."""
    pool, cost = assessment.pool, len(runs) * (_WEIGHT_OF_GRADIENT if runs.gradients else 1)
    if not (pool.pf > VANISHING and assessment.calibrated):
        return 0.0
    reached = pool.sampling_cov * math.sqrt(len(pool.u) * cost / _AFFORDABLE_PAIRS)
    room = (math.log1p(assessment.goal.rtol) / Z_95) ** 2 - assessment.surrogate_cov**2
    return min(reached, math.sqrt(_SHARE_OF_ROOM * max(room, 0.0)))
