"""Calls and limit states that are rare but legitimate."""

import sys

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchrel as tr
from tests.truth import assert_agrees

ONE, TWO = tr.Inputs.standard_normal(1), tr.Inputs.standard_normal(2)

pytestmark = pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")


def after_design(g, method):
    study = tr.Study(TWO, method=method, seed=0)
    X = study.ask(12)
    study.tell(X, g(*X.T))
    return study


def test_a_long_design_in_one_input_repeats_no_point():
    assert len(tr.Study(ONE, seed=0).ask(40).unique()) == 40


@pytest.mark.parametrize("criterion", ["u", "wco"])
def test_a_batch_may_be_larger_than_the_pool(criterion):
    study = after_design(
        lambda a, b: 1 - a, tr.paper_method(criterion, batch="mape", pool_size=100)
    )
    X = study.ask(95)
    assert len(X) == 95
    assert len(torch.cat([study.data[0], X[:88]]).unique(dim=0)) == 100


def test_a_growing_pool_without_failures_gives_a_result_while_running():
    method = tr.Method(pool=tr.MonteCarloPool(200, grow=True))
    result = after_design(lambda a, b: 100 + a, method).result()
    assert (result.status, result.pf) == ("running", 0)


def test_inference_mode_changes_nothing():
    def run():
        result = tr.analyze(lambda x1, x2: 2 - 0.7 * abs(x1 + x2), TWO, max_calls=15, seed=0)
        return result.pf, result.explain().importance["x1"]

    with torch.inference_mode():
        inside = run()
        assert torch.is_inference_mode_enabled()
    assert inside == run()


@pytest.mark.parametrize(
    "method", [tr.paper_method(pool_size=500), tr.Method(pool=tr.MonteCarloPool(500))]
)
def test_a_pool_that_does_not_reach_a_known_failure_says_so(method):
    data = ([[6.0, 0.0]], [-1.0])
    result = tr.analyze(lambda x1, x2: 5 - x1, TWO, method=method, data=data, max_calls=60, seed=0)
    assert result.status == "pool_too_small"
    assert result.interval[0] <= norm.sf(5) <= result.interval[1]


def test_a_failure_beyond_all_pools_ends_the_study():
    result = tr.analyze(lambda x1, x2: 30 - x1, TWO, data=([[31, 0]], [-1]), max_calls=60, seed=0)
    assert result.status == "pool_too_small"


def test_a_margin_that_the_pool_never_sees_fail_is_not_called_certain():
    method = tr.paper_method(pool_size=500)
    result = tr.analyze(
        lambda x1, x2: {"near": 1 - x1, "far": 4.5 - x2},
        TWO,
        system="series",
        method=method,
        seed=0,
    )
    low, high = result.components["far"].interval
    assert low <= norm.sf(4.5) <= high


@pytest.mark.parametrize("method", [None, tr.paper_method(pool_size=500)])
@pytest.mark.parametrize("value", [sys.float_info.max, 1e-200])
def test_values_at_the_ends_of_float64_can_be_fitted(method, value):
    study = after_design(lambda a, b: value * (a / 8).tanh(), method)
    result = study.result()
    assert_agrees(result, 0.5)
    assert 0 < result.interval[0] < result.interval[1] < 1
    assert study.ask().isfinite().all()


def test_an_array_of_noise_levels_is_refused_by_name():
    with pytest.raises(ValueError, match="noise must be"):
        tr.Study(TWO, noise=np.array([0.1, 0.2]))
