"""`target_beta`: the study stops once the verdict is safe, and never says "met" too soon."""

import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrel as tr
from tests.analyses import PLANE, quietly
from tests.truth import nearly_always
from torchrel.moments.estimate import (
    Estimate,
    failure_probability,
    interval_estimate,
    meets,
    reliability_index,
)
from torchrel.stopping.goal import Goal


def curved(x1, x2):
    return 3 - x1 + 0.2 * math.sin(2 * x2)


@nearly_always
def test_a_clear_verdict_on_either_side_costs_fewer_calls_than_the_probability(seed):
    # A smoother g is learnt by the probes and audits alone, which a verdict of "met" needs too.
    def rippled(x1, x2):
        return curved(x1, x2) + 0.1 * math.cos(5 * x2 + x1)

    full, met, missed = (
        quietly(rippled, PLANE, seed=seed, target_beta=b) for b in (None, 2.0, 4.0)
    )
    assert (full.meets_target, met.meets_target, missed.meets_target) == (None, True, False)
    assert max(missed.n_calls, met.n_calls) < full.n_calls
    assert re.search("Target beta 2 +met", repr(met)) and "NOT met" in repr(missed)
    assert met.to_dict()["meets_target"] is True


@nearly_always
def test_a_steep_hidden_mode_overturns_a_target_that_the_known_one_meets(seed):
    result = quietly(
        lambda x1, x2: min(4.5 - x1, 10 * (3.2 + x2)), PLANE, seed=seed, target_beta=3.6
    )
    assert result.meets_target is False


@nearly_always
def test_a_few_lucky_predictions_of_a_rough_g_do_not_make_a_verdict(seed):
    rough = tr.problems.get("rastrigin_rotated")
    target = reliability_index(rough.pf) + 0.1
    result = quietly(
        rough.g, rough.inputs, seed=seed, vectorized=True, target_beta=target, max_calls=18
    )
    assert not result.meets_target


@nearly_always
def test_a_target_within_the_interval_is_left_open(seed):
    result = quietly(lambda x1, x2: 3 - x1, PLANE, seed=seed, target_beta=3.0, rtol=0.2)
    assert result.converged and result.meets_target is None
    assert "too close to call" in repr(result)


def test_a_structure_that_cannot_fail_meets_its_target_without_a_warning():
    result = tr.analyze(lambda x1, x2: 40 - x1, PLANE, target_beta=3.8, seed=0)
    assert result.meets_target and result.n_calls < 25
    assert 0 < result.interval[1] <= failure_probability(3.8)


def test_a_spent_budget_gives_no_verdict():
    result = quietly(curved, PLANE, target_beta=1.0, max_calls=10)
    assert (result.status, result.meets_target) == ("max_calls", None)


def test_a_stored_study_keeps_its_target_until_it_is_given_another(tmp_path):
    tr.Study(PLANE, target_beta=3.8, directory=tmp_path).close()
    for overrides, expected in (({}, 3.8), ({"target_beta": 4.2}, 4.2), ({}, 4.2)):
        with tr.Study.load(tmp_path, **overrides) as study:
            assert study.result().target_beta == expected


@pytest.mark.parametrize(
    ("target", "message"),
    [(1e-4, "pass 3.719"), (-3, "from 0.2 to 8"), (math.nan, "from 0.2"), ("3.8", "such as 3.8")],
)
def test_a_target_that_is_no_reliability_index_is_refused_before_any_run(target, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.analyze(lambda x1, x2: pytest.fail("g was run"), PLANE, target_beta=target)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(-25, -1), st.floats(-3, 3), st.floats(0.5, 7))
def test_a_goal_is_decided_only_by_an_interval_that_gives_the_same_verdict(log_pf, log_cov, beta):
    pf, mark = math.exp(log_pf), failure_probability(beta)
    estimate = interval_estimate(pf, (pf * math.exp(log_cov)) ** 2)
    if Goal(0.05, mark, mark).is_decided(estimate):
        assert meets(estimate, beta, "converged") is (pf < mark)


def test_probes_are_sized_for_the_room_up_to_the_target_and_spared_above_it():
    goal, estimate = Goal(0.05, 1e-3, 1e-3), Estimate(1e-5, (5e-6, 2e-5))
    assert Goal(0.05).probed_pf(estimate) == 1e-5
    assert 1e-3 < goal.probed_pf(estimate) < 1e-2
    assert goal.probed_pf(Estimate(5e-3, (3e-3, 1e-2))) is None


def test_a_surplus_can_be_lost_twice_before_the_interval_reaches_the_target():
    goal, estimate = Goal(0.05, 1e-3, 1e-3), Estimate(5e-3, (4e-3, 6e-3))
    assert goal.surplus(estimate) == pytest.approx(0.5)
    assert goal.surplus(Estimate(1.2e-3, (9e-4, 2e-3))) == Goal(0.05).surplus(estimate) == 0
