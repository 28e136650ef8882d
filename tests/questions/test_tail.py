"""`exceedance`, against tails in closed form."""

import json
import math
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrel as tr
from tests.analyses import PLANE
from tests.truth import assert_agrees, assert_quantile_agrees, nearly_always
from torchrel.questions.quantiles import Ranking

FACTORS = tr.Inputs({"a": tr.LogNormal(mean=1, cov=0.2), "b": tr.LogNormal(mean=2, cov=0.3)})
SPREAD = math.sqrt(math.log(1.04 * 1.09))
PRODUCT = stats.lognorm(SPREAD, scale=2 * math.exp(-(SPREAD**2) / 2))


@cache
def product():
    return tr.exceedance(lambda a, b: a * b, FACTORS, (1e-2, 1e-4), rtol=0.1, seed=0)


@pytest.mark.parametrize("probability", [1e-2, 3.3e-3, 7e-4, 1e-4])
def test_the_tail_of_a_product_of_lognormals_is_right_in_both_directions(probability):
    level = PRODUCT.isf(probability)
    found, quantile = product().at(level), product().quantile(probability)
    assert_agrees(found, probability)
    assert_quantile_agrees(quantile, level)
    assert product().converged and found.interval[1] <= 1.15 * found.pf
    assert quantile.interval[1] <= 1.02 * quantile.value
    assert product().at(quantile.value).pf == pytest.approx(probability, rel=1e-9)


def test_the_table_is_monotone_and_the_runs_hold_the_response_itself():
    tail = product()
    assert (np.diff(tail.levels) > 0).all() and (np.diff([tail.pf, tail.low, tail.high]) <= 0).all()
    assert (tail.low <= tail.pf).all() and (tail.pf <= tail.high).all()
    assert torch.equal(tail.y, tail.X.prod(1))
    assert json.loads(json.dumps(tail.to_dict(), allow_nan=False))["levels"] == tail.levels.tolist()
    assert repr(pickle.loads(pickle.dumps(tail))) == repr(tail)


def test_beyond_what_was_learnt_there_is_only_a_bound():
    with pytest.warns(tr.ReliabilityWarning, match="only known to be below"):
        low, high = product().at(PRODUCT.isf(1e-10)).interval
    assert low == 0 and 1e-10 < high < 1e-4
    with pytest.raises(ValueError, match="Widen probabilities"):
        product().quantile(1e-10)


def test_one_low_quantile_of_the_least_member_of_an_array():
    offsets = np.linspace(0, 3, 20)

    def strengths(x1, x2):
        return {"strength": 10 + offsets + x1 + x2}

    tail = tr.exceedance(strengths, PLANE, 1e-3, side="lower", rtol=0.2, seed=0)
    found = tail.quantile(1e-3)
    assert_quantile_agrees(found, 10 + math.sqrt(2) * stats.norm.ppf(1e-3))
    assert found.interval[1] < found.interval[0] + 0.2
    assert (np.diff(tail.levels) < 0).all()


@pytest.mark.parametrize("budget", [4, 10])
@nearly_always
def test_a_spent_budget_is_a_status_with_an_honest_interval(budget, seed):
    with pytest.warns(tr.ReliabilityWarning):
        tail = tr.exceedance(
            lambda a, b: a * b + math.sin(3 * a), FACTORS, 1e-3, max_calls=budget, seed=seed
        )
    low, high = tail.quantile(1e-3).interval
    assert (tail.status, tail.n_calls) == ("max_calls", budget) and "max_calls" in repr(tail)
    a, b = FACTORS.to_physical(torch.from_numpy(np.random.default_rng(0).normal(size=(10**6, 2)))).T
    assert low < np.quantile(a * b + (3 * a).sin(), 0.999) < high


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"probabilities": 0.999}, "side='lower'"),
        ({"probabilities": (1e-2, 0)}, "down to"),
        ({"probabilities": "rare"}, "one probability"),
        ({"side": "high"}, "'upper' or 'lower'"),
        ({"target_beta": 3}, "no option target_beta"),
        ({"rtol": 5}, "rtol"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tr.exceedance(lambda x1, x2: pytest.fail("It was run"), PLANE, **arguments)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-1, 6), st.floats(0.1, 1))
def test_the_quantile_of_a_weighted_sample_is_that_of_its_distribution(beta, skew):
    u = torch.linspace(-9, 9, 6001, dtype=torch.float64)
    ranking = Ranking(-(-skew * u).exp(), torch.softmax(-(u**2) / 2, 0))
    assert math.log(-ranking.quantile(beta)) / skew == pytest.approx(beta, abs=0.003)
