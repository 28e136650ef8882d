"""The runs of one question start another."""

import pytest
import torch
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


def tie(t):
    return tr.Inputs({"f": tr.Normal(mean=30, std=2), "S": tr.Normal(mean=180, std=15), "t": t})


@pytest.mark.parametrize("t", [10.04, 10.0001])
def test_runs_with_a_slightly_other_constant_are_left_out(t):
    before = quietly(lambda f, S, t: f * t - S, tie(10), max_calls=10)
    result = quietly(lambda f, S, t: f * t - S, tie(t), data=before, max_calls=11)
    assert "given" not in result.origins
    assert "10 of the 10 runs" in result.notes[-1] and "other constants" in result.notes[-1]
    assert result.pf == pytest.approx(stats.norm.sf((30 * t - 180) / (4 * t**2 + 225) ** 0.5), 0.2)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (["sand", "silt", "clay"], ["clay", "sand"]),
        ([3, 4, 5], [3, 5]),
        (["sand", "silt", "clay"], ["sand", "peat"]),
    ],
)
def test_runs_in_a_state_that_was_removed_are_left_out(before, after):
    def inputs(states):
        soil = tr.Discrete(dict.fromkeys(states, 1 / len(states)))
        return tr.Inputs({"soil": soil, "x": tr.Normal(mean=0, std=1)})

    study = tr.Study(inputs(before))
    study.tell({"soil": before * 2, "x": torch.arange(6.0)}, torch.arange(6.0))
    kept = [k for k in range(6) if before[k % 3] in after]
    result = quietly(lambda soil, x: x, inputs(after), data=study.result(), max_calls=len(kept))
    frame = result.to_frame()
    assert list(frame["g"]) == kept and list(frame["soil"]) == [before[k % 3] for k in kept]
    assert f"{6 - len(kept)} of the 6 runs" in result.notes[-1]


def test_runs_that_the_earlier_study_had_left_out_stay_out():
    study = tr.Study(WIDE)
    study.tell([[10, 1], [11, 2]], [99.0, 9.0])
    with pytest.warns(UserWarning, match="later value counts"):
        study.tell([10, 1], 9.0)
    result = quietly(g, WIDE, data=study.result(), max_calls=2)
    assert result.y.tolist() == [9.0, 9.0] and "corrected or contradicted" in result.notes[-1]


def test_runs_that_differ_in_an_input_that_is_gone_are_refused(first):
    with pytest.raises(ValueError, match="differ in 'S'"):
        tr.analyze(
            lambda R: pytest.fail("g was run"), tr.Inputs({"R": WIDE.variables["R"]}), data=first
        )
