"""What a study reports before it has converged."""

import math

import pytest

import torchrel as tr
from tests.truth import assert_agrees
from torchrel.learning.state import Iteration
from torchrel.learning.unfinished import runs_to_go, slowly_narrowed, steadied, unchecked
from torchrel.moments.estimate import Estimate
from torchrel.moments.quantiles import BetaInterval
from torchrel.stopping.goal import Goal

STEADY = [Iteration(calls, 1e-4, (0.8e-4, 1.25e-4)) for calls in range(30, 40)]


def test_one_poor_fit_hardly_moves_the_estimate_but_keeps_its_upper_end():
    found = steadied(Estimate(2e-2, (1e-3, 0.3)), STEADY, 40)
    assert found.pf < 1.5e-4
    assert found.interval[0] < 1e-4 and found.interval[1] == 0.3


def test_a_change_that_lasts_is_taken_up_within_a_few_steps():
    history, new = list(STEADY), Estimate(1e-3, (0.5e-3, 2e-3))
    for calls in range(40, 47):
        found = steadied(new, history, calls)
        history.append(Iteration(calls, found.pf, found.interval))
    assert found.pf == pytest.approx(1e-3, rel=0.25)


def test_estimates_from_before_a_large_batch_do_not_count():
    found = steadied(Estimate(1e-3, (0.5e-3, 2e-3)), STEADY, 60)
    assert found.pf == pytest.approx(1e-3, rel=1e-3)


def test_only_the_upper_end_allows_for_unchecked_modes():
    found = unchecked(Estimate(1e-4, (0.9e-4, 1.1e-4)), (0.0, 0.0), 1000)
    assert (found.pf, found.interval[0]) == (1e-4, 0.9e-4)
    assert math.log(found.interval[1] / 1e-4) == pytest.approx(1.3 * math.log(1.1), rel=0.01)


def test_the_upper_end_is_higher_while_few_runs_have_failed_unless_the_fit_is_exact():
    rough, exact = Estimate(1e-4, (0.5e-4, 2e-4)), Estimate(1e-4, (0.999e-4, 1.001e-4))
    highs = [unchecked(rough, (0.0, 0.0), failures).interval[1] for failures in (1, 10, 100)]
    assert highs[0] > 1.5 * highs[1] > 1.5 * highs[2]
    assert unchecked(exact, (0.0, 0.0), 1).interval[1] < 1.01e-4


def test_one_run_does_not_take_away_most_of_an_interval():
    sure = BetaInterval(3.7, 0.001, 0.3)
    one, many = (slowly_narrowed(sure, (0.2, 0.2), new) for new in (1, 400))
    assert 0.1 < one[0] < 0.2
    assert one[1] == 0.3
    assert many == (0.001, 0.3)
    assert BetaInterval.of(unchecked(sure.estimate, one, 1000)).toward_failure > one[0]


def test_more_runs_are_foreseen_for_a_wider_interval_and_a_harder_goal():
    narrow, wide = Estimate(1e-4, (0.97e-4, 1.03e-4)), Estimate(1e-4, (0.7e-4, 1.4e-4))
    far_target = Goal(0.05, below=1e-2, above=1e-2)
    assert runs_to_go(narrow, Goal(0.05), 40) == runs_to_go(wide, far_target, 40) == 4
    assert 4 < runs_to_go(wide, Goal(0.2), 40) < runs_to_go(wide, Goal(0.05), 40) < 200


def test_a_spent_budget_gives_an_interval_and_the_runs_to_go():
    problem = tr.problems.get("four_branch_6")
    with pytest.warns(tr.ReliabilityWarning, match="budget"):
        result = tr.analyze(problem.g, problem.inputs, vectorized=True, max_calls=20, seed=0)
    assert_agrees(result, problem.pf)
    assert result.interval[1] < 100 * result.interval[0]
    assert "more runs, give or take" in str(result)
