"""What a study can say before it has passed its checks: a steady estimate, and the runs to go."""

import math
from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from torchrel.learning.state import Iteration
from torchrel.moments.estimate import Estimate
from torchrel.moments.quantiles import BetaInterval
from torchrel.stopping.goal import Goal

# A fit that is suddenly sure of itself is often wrong, and a study whose budget ended at such a
# step would claim too much. So one run leaves each side of the interval at least this share of its
# width, or of `_VAGUE_REACH` in β if that is less. The stopping rule has its audits for that.
_LEAST_SHARE_KEPT, _VAGUE_REACH = 0.6, 0.6
# Until probes and audits have been made, a surrogate more often lacks some of the failure region
# than it has too much. The interval then reaches this many times as far towards failure.
_UNCHECKED_REACH = 1.3
# With few failed runs, a study may still be on its way to the likeliest failures. With k of them,
# the interval reaches further towards failure by `_FEW_FAILURES` / (1 + k) times its own reach, but
# by no more than `_MOST_FOR_FEW_FAILURES` in β.
_FEW_FAILURES, _MOST_FOR_FEW_FAILURES = 2.5, 0.4
# The weight of an earlier estimate falls by a factor of e every `_MEMORY` runs. Late in a study one
# run teaches less, so that span grows to `_MEMORY_SHARE` of all runs. Only the last `_REMEMBERED`
# steps are averaged, since older ones have little weight.
_MEMORY, _MEMORY_SHARE, _REMEMBERED = 0.9, 0.015, 12
# The reported interval always contains the average of the recent intervals, shrunk to this share of
# its width. One fit that differs wildly from the last ones then cannot move both of its ends.
_SHARE_OF_AVERAGE = 0.7
# The runs that a study takes grow about as this power of the accuracy that is asked of it. The last
# checks take a few runs more.
_RUNS_PER_ACCURACY, _LAST_CHECKS = 0.36, 4
# An interval that reaches beyond this factor of Pf says no more about the runs to go.
_VAGUEST = math.e

Reach = tuple[float, float]
"""How far an interval reaches in β, towards failure and towards safety."""


def slowly_narrowed(found: BetaInterval, before: Reach, new: int) -> Reach:
    """The reach of `found`, or what `new` runs must leave of the last step's if that is more."""
    # A batch of runs says less than as many runs that were chosen one by one.
    kept = _LEAST_SHARE_KEPT ** math.sqrt(new)
    found = found.at_least(*(kept * min(side, _VAGUE_REACH) for side in before))
    return found.toward_failure, found.toward_safety


def unchecked(estimate: Estimate, least: Reach, failures: int) -> Estimate:
    """The `estimate` of a study that has yet to look for what its surrogate lacks.

    Its interval has at least the reach `least`, and is then extended towards failure. It is
    extended further if the number of runs that were `failures` is small.
    """
    found = BetaInterval.of(estimate).at_least(*least)
    further = min(_FEW_FAILURES / (1 + failures) * found.toward_failure, _MOST_FOR_FEW_FAILURES)
    found = replace(found, toward_failure=_UNCHECKED_REACH * found.toward_failure + further)
    low, high = zip(found.estimate.interval, estimate.interval, strict=True)
    return Estimate(estimate.pf, (min(low), max(high)))


def steadied(estimate: Estimate, history: Sequence[Iteration], calls: int) -> Estimate:
    """Average an estimate with those of the last steps, each weighted by its precision.

    One run far from the others can spoil a fit for a few steps. Such a fit has a wide interval, so
    it then hardly moves the answer.

    Args:
        estimate: That of this step.
        history: Those of the earlier steps.
        calls: The number of runs at this step.

    Returns:
        The mean in β. Its interval is that of this step, extended to hold a margin around the mean.
    """
    if not 0 < estimate.pf < 1:
        return estimate
    steps = (*history[-_REMEMBERED:], Iteration(calls, estimate.pf, estimate.interval))
    found = np.array([astuple(BetaInterval.of(Estimate(each.pf, each.interval))) for each in steps])
    # A batch of runs teaches the surrogate more than one run does, so runs measure the age.
    ages = np.array([calls - each.n_calls for each in steps]) / max(_MEMORY, _MEMORY_SHARE * calls)
    weights = np.exp(-ages) / found[:, 1:].sum(1).clip(min=1e-3) ** 2
    mean = BetaInterval(*np.average(found, 0, weights).tolist()).times(_SHARE_OF_AVERAGE).estimate
    low, high = zip(mean.interval, estimate.interval, strict=True)
    return Estimate(mean.pf, (min(low), max(high)))


def runs_to_go(estimate: Estimate, goal: Goal, calls: int) -> int:
    """About how many more runs it would take to meet the `goal`.

    In four studies of five, the true number lies within a factor of three of this one.

    Args:
        estimate: The estimate after `calls` runs, with a Pf above 0.
        goal: The accuracy that is asked for.
        calls: The number of runs so far.

    Returns:
        The number, rounded to one or two digits.
    """
    pf, enough = estimate.pf, math.log1p(goal.rtol)
    if goal.below:
        # A side is decided once twice the interval is clear of the target.
        enough = max(enough, abs(math.log(pf / goal.below)) / 2)
    excess = math.log(min(estimate.interval[1] / pf, _VAGUEST)) / enough
    runs = calls * (max(excess, 1.0) ** _RUNS_PER_ACCURACY - 1) + _LAST_CHECKS
    return round(runs) if runs < 10 else int(float(f"{runs:.{1 + (runs >= 100)}g}"))
