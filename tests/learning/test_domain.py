"""Discrete states and bounds, as the surrogate, the pool and the stop treat them."""

import pytest
from scipy import stats
from scipy.stats import norm

import torchrel as tr
from tests.truth import assert_right, nearly_always, roughly

X = tr.Normal(mean=0, std=1)


@nearly_always
def test_a_rare_state_between_common_ones_is_visited_and_counted(seed):
    chances, limits = {"a": 0.5, "b": 0.001, "c": 0.499}, {"a": 4.2, "b": 1.0, "c": 4.0}
    inputs = tr.Inputs({"kind": tr.Discrete(chances), "x": X})
    result = tr.analyze(lambda kind, x: limits[kind] - x, inputs, seed=seed)
    exact = sum(chances[kind] * norm.sf(limits[kind]) for kind in chances)
    assert_right(result, exact)
    assert result.n_calls <= 40


def test_a_sum_over_states_alone_is_exact():
    inputs = tr.Inputs({"a": stats.binom(3, 0.1), "b": tr.Discrete({0: 0.9, 2: 0.1})})
    result = tr.analyze(lambda a, b: 3.5 - a - b, inputs, seed=0)
    assert result.converged
    assert result.pf == pytest.approx(0.1 * stats.binom(3, 0.1).sf(1), rel=1e-6)


def test_a_count_with_many_states_is_learnt_as_a_number():
    count = stats.poisson(80)
    result = tr.analyze(lambda n, x: 115 - n - 5 * x, tr.Inputs({"n": count, "x": X}), seed=0)
    exact = sum(count.pmf(n) * norm.sf((115 - n) / 5) for n in range(300))
    assert_right(result, exact)
    assert result.n_calls <= 40


def bounded(lower):
    def g(x, t):
        assert t >= lower
        return 3 - x

    return tr.analyze(g, tr.Inputs({"x": X, "t": X}), bounds={"t": (lower, None)}, seed=0)


def added_above(result):
    """How far the interval reaches beyond one that is symmetric in log Pf."""
    low, high = result.interval
    return high - result.pf**2 / low


def test_bounds_that_leave_out_little_change_nothing():
    result = bounded(-5.0)
    assert_right(result, norm.sf(3))
    assert result.notes == ()


def test_what_lies_outside_the_bounds_is_in_the_interval_while_rtol_allows():
    result = bounded(-4.15)
    assert_right(result, norm.sf(3))
    assert "outside the bounds" in result.notes[0]
    assert added_above(result) == pytest.approx(norm.sf(4.15), rel=0.2)


def test_much_outside_the_bounds_leaves_the_study_undecided():
    with pytest.warns(tr.ReliabilityWarning, match="probability of 0.0013"):
        result = bounded(-3.0)
    assert result.status == "undecided" and result.pf == roughly(norm.sf(3))
    assert added_above(result) == pytest.approx(norm.sf(3), rel=0.05)


STATES = tr.Inputs({name: tr.Discrete({0: 0.7, 1: 0.2, 2: 0.1}) for name in "abc"})


@nearly_always
def test_a_combination_of_states_that_alone_fails_is_found_with_no_run_repeated(seed):
    result = tr.analyze(
        lambda a, b, c: -1 if (a, b, c) == (1, 0, 1) else 5.5 - a - b - c, STATES, seed=seed
    )
    assert result.converged and result.n_calls == 27
    assert result.interval == pytest.approx([0.2 * 0.7 * 0.2 + 0.1**3] * 2)


def test_states_that_all_hold_or_give_no_value_end_the_study():
    pair = tr.Inputs(
        {"a": tr.Discrete({0: 0.9, 1: 0.09, 2: 0.01}), "b": tr.Discrete({0: 0.95, 1: 0.05})}
    )
    safe = tr.analyze(lambda a, b: 5.5 - a - b, pair, seed=0)
    assert (safe.status, safe.n_calls, safe.interval) == ("no_failure_found", 6, (0, 0))
    result = tr.analyze(lambda a, b: None if (a, b) == (2, 0) else 2.5 - a - b, pair, seed=0)
    assert result.status == "undecided" and result.n_calls <= 10
    assert result.interval == pytest.approx((0.01 * 0.05, 0.01))


def test_outside_the_bounds_a_prediction_is_that_at_the_bound():
    prediction = tr.analyze(
        lambda x: 3 - x, tr.Inputs({"x": X}), bounds={"x": (-6, 6)}, seed=0
    ).predict([[8]])
    assert prediction.value.item() == pytest.approx(-3, abs=0.01) and prediction.probability == 1
