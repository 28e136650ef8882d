"""The runs of one question start another."""

import pytest
from scipy import stats

import torchrel as tr
from tests.analyses import quietly

WIDE = tr.Inputs({"R": tr.Normal(mean=10, std=1), "S": tr.Uniform(lower=0, upper=9)})


def g(R, S):
    return R - S


def pf_under_a_uniform_load(lower, upper):
    def integral(s):
        return (s - 10) * stats.norm.cdf(s - 10) + stats.norm.pdf(s - 10)

    return (integral(upper) - integral(lower)) / (upper - lower)


@pytest.fixture(scope="module")
def first():
    return quietly(g, WIDE, rtol=0.2)


@pytest.mark.parametrize("as_pair", [False, True])
def test_runs_outside_the_new_support_are_left_out_and_the_others_count(first, as_pair):
    narrow = tr.Inputs({"R": tr.Normal(mean=10, std=1), "S": tr.Uniform(lower=2, upper=8.9)})
    data = (first.X, first.y) if as_pair else first
    result = tr.analyze(g, narrow, data=data, rtol=0.2, seed=0)
    inside = int(((first.X[:, 1] >= 2) & (first.X[:, 1] <= 8.9)).sum())
    assert 0 < result.origins.count("given") == inside < first.n_calls
    assert f"{first.n_calls - inside} of the {first.n_calls} runs" in result.notes[-1]
    assert result.interval[0] <= pf_under_a_uniform_load(2, 8.9) <= result.interval[1]


def test_an_analysis_starts_a_tail_whatever_the_order_of_the_inputs(first):
    turned = tr.Inputs(dict(reversed(WIDE.variables.items())))
    tail = tr.exceedance(
        g, turned, pf_under_a_uniform_load(0, 9), side="lower", data=first, rtol=0.2, seed=0
    )
    low, high = tail.quantile(tail.probabilities[0]).interval
    assert low <= 0 <= high and tail.origins.count("new") < first.n_calls / 2


def test_runs_that_differ_in_an_input_that_is_gone_are_refused(first):
    with pytest.raises(ValueError, match="differ in 'S'"):
        tr.analyze(
            lambda R: pytest.fail("g was run"), tr.Inputs({"R": WIDE.variables["R"]}), data=first
        )
