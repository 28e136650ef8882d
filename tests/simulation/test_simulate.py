"""Whole simulations, against closed forms."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrel as tr
from tests.truth import assert_agrees, assert_right, nearly_always

normal, sf = tr.Inputs.standard_normal, stats.norm.sf
PLANE = normal(2)
quiet = pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")


def simulate(g, inputs=PLANE, seed=0, **options):
    return tr.simulate(g, inputs, vectorized=True, seed=seed, **options)


def along(u):
    return u.sum(1) / math.sqrt(u.shape[1])


SHAPES = {
    "common": (lambda u: 0.5 - u[:, 0], 1, sf(0.5)),
    "nearly certain": (lambda u: -2 - u[:, 0], 2, sf(-2)),
    "certain": (lambda u: -1 + 0 * u[:, 0], 2, 1.0),
    "rare on both sides": (lambda u: 7 - u[:, 0].abs(), 1, 2 * sf(7)),
    "many inputs": (lambda u: 4.5 - along(u), 60, sf(4.5)),
    "pass or fail": (lambda u: (5 - along(u)).sign(), 20, sf(5)),
    "hidden mode": (
        lambda u: torch.minimum(5.2 - along(u[:, :15]), 20 * (5.1 - along(u[:, 15:]))),
        30,
        sf(5.2) + sf(5.1),
    ),
    "thirty modes": (lambda u: 4.5 - u.amax(1), 30, 30 * sf(4.5)),
    "corner": (lambda u: 1.5 - u.amin(1), 6, sf(1.5) ** 6),
    "thin band": (lambda u: (u[:, 0] - 4).abs() - 0.01, 3, sf(3.99) - sf(4.01)),
    "island on a plateau": (
        lambda u: (u.square().sum(1) - 1.0).sign(),
        12,
        stats.chi2.cdf(1.0, 12),
    ),
}


@pytest.mark.parametrize("name", SHAPES)
@nearly_always
def test_it_finds_and_measures_a_region_of_any_shape(name, seed):
    g, dim, pf = SHAPES[name]
    result = simulate(g, normal(dim), seed, rtol=0.1)
    assert_right(result, pf, 0.1)
    assert result.converged and result.beta == pytest.approx(stats.norm.isf(result.pf))


def test_the_estimate_has_no_bias_even_from_a_small_budget():
    with pytest.warns(tr.ReliabilityWarning, match="budget of 3,000 calls"):
        results = [
            simulate(lambda u: 3.5 - u[:, 0].abs(), seed=seed, max_calls=3000, rtol=0.01)
            for seed in range(40)
        ]
    errors = np.array([result.pf for result in results]) / (2 * sf(3.5)) - 1
    assert abs(errors.mean()) < 4 * stats.sem(errors) < 0.05


@quiet
@settings(max_examples=25)
@given(st.integers(1, 6000), st.floats(-1, 6), st.sampled_from([1, 3, 25]))
def test_any_budget_is_kept_and_gives_an_interval_that_holds(budget, beta, dim):
    sizes = []

    def g(u):
        sizes.append(len(u))
        return beta - along(u)

    result = simulate(g, normal(dim), max_calls=budget, rtol=0.005)
    assert result.status == "max_calls" and sum(sizes) == result.n_calls == budget
    assert_agrees(result, sf(beta))


def test_a_g_that_never_fails_gets_an_upper_bound():
    with pytest.warns(tr.ReliabilityWarning, match="found no failure"):
        result = simulate(lambda u: 2 + u[:, 0].sin())
    assert (result.status, result.pf, result.interval[0]) == ("no_failure_found", 0, 0)
    assert 1e-6 < result.interval[1] < 1e-5 and "below" in repr(result)


def test_a_seed_repeats_it_and_no_global_state_changes():
    state = torch.get_rng_state()
    first = simulate(lambda u: 3 - u[:, 0], seed=None)
    assert simulate(lambda u: 3 - u[:, 0], seed=first.seed) == pickle.loads(pickle.dumps(first))
    assert torch.equal(state, torch.get_rng_state())
    assert json.loads(json.dumps(first.to_dict()))["beta"] == first.beta


def columns(u):
    return {"a": 1e6 * (2 - u[:, 0]), "b": 2.5 - u[:, 1], "c": (1e-6 * (4 - u[:, 2:])).numpy()}


@pytest.mark.parametrize(
    ("system", "pf"),
    [
        ("series", 1 - sf(-2) * sf(-2.5) * sf(-4) ** 2),
        ("parallel", sf(2) * sf(2.5) * 2 * sf(4)),
        ([["a", "b"], ["c[1]"]], sf(2) * sf(2.5) + sf(4)),
    ],
)
def test_margins_in_any_units_combine_as_the_system_says(system, pf):
    assert_right(simulate(columns, normal(4), system=system), pf)


def test_all_kinds_of_input_reach_g_by_name():
    field = tr.RandomField([0, 1, 2], tr.Normal(mean=0, std=1), length=1, terms=3)
    variables = {
        "R": tr.Normal(mean=5, std=1),
        "S": tr.Normal(mean=0, std=1),
        "state": tr.Discrete({"sound": 1 - 1e-4, "cracked": 1e-4}),
        "loss": tr.Normal(mean=lambda state: np.where(state == "cracked", 5, 0), std=0.5),
        "w": field,
        "k": 0.5,
    }

    def g(R, S, state, loss, w, k):
        assert state in ("sound", "cracked")
        return R - S - loss - k * w[0]

    inputs = tr.Inputs(variables, {("R", "S"): 0.5})
    result = tr.simulate(g, inputs, rtol=0.2, max_calls=12_000, seed=0)
    assert_right(result, 0.5e-4 + sf(5 / math.sqrt(1.5)), 0.2)
    assert "The field 'w' keeps" in result.notes[0]


def test_discrete_inputs_alone_give_the_sum_over_their_states():
    inputs = tr.Inputs({name: tr.Discrete({0: 0.99, 1: 0.01}) for name in "abc"})
    assert simulate(lambda x: 2.5 - x.sum(1), inputs).pf == pytest.approx(1e-6, rel=1e-3)


def test_the_scatter_of_a_random_g_counts():
    rng = np.random.default_rng(0)
    result = simulate(lambda u: 4 - u[:, 0].numpy() + 0.5 * rng.standard_normal(len(u)))
    assert_right(result, sf(4 / math.sqrt(1.25)))


def gives_nan(u, limit):
    return (3.5 - u[:, 0]).masked_fill(u[:, 1] > limit, math.nan)


def raises(u, limit):
    if (u[:, 1] > limit).any():
        raise ArithmeticError("diverged")
    return 3.5 - u[:, 0]


@pytest.mark.parametrize("g", [gives_nan, raises])
def test_points_without_a_value_are_handled_as_on_error_says(g):
    options = {"rtol": 0.15, "max_calls": 12_000}
    harmless = simulate(lambda u: g(u, 6), **options)
    assert_right(harmless, sf(3.5), 0.15)
    assert harmless.n_failed > 0 and "counts them as safe" in harmless.notes[0]
    with pytest.warns(tr.ReliabilityWarning) as caught:
        undecided = simulate(lambda u: g(u, 3.5), **options)
    assert undecided.status == "undecided" and "on_error='failure'" in caught[0].message.args[0]
    assert undecided.pf == pytest.approx(sf(3.5), rel=0.3)
    assert undecided.interval[1] == pytest.approx(2.2 * sf(3.5), rel=0.3)
    assert_right(simulate(lambda u: g(u, 3.5), on_error="failure", **options), 2 * sf(3.5), 0.15)
    with pytest.raises((ArithmeticError, RuntimeError)) as error:
        simulate(lambda u: g(u, 3.5), on_error="raise")
    assert "g failed at {'x1'" in error.value.__notes__[0]


def test_a_broken_g_and_an_outage_stop_it():
    with pytest.raises(ZeroDivisionError):
        tr.simulate(lambda x1, x2: 1 / 0, PLANE, on_error="failure")
    calls = iter(range(3))
    with pytest.raises(RuntimeError, match="succeeded before"):
        simulate(lambda u: 3 - u[:, 0] + 0 * next(calls), on_error="failure", max_calls=6000)


def test_a_returned_bound_counts_by_its_sign_if_it_has_one():
    options = {"rtol": 0.2, "max_calls": 6000, "seed": 0}
    result = tr.simulate(lambda x1, x2: tr.AtMost(0) if x1 > 3 else tr.AtLeast(0), PLANE, **options)
    assert_right(result, sf(3), 0.2)
    with pytest.warns(tr.ReliabilityWarning, match="no known sign"):
        vague = tr.simulate(lambda x1, x2: tr.AtMost(1) if x2 > 2 else 3 - x1, PLANE, **options)
    assert vague.status == "undecided" and vague.interval[1] > 0.7 * sf(2)


def test_g_is_kept_within_its_bounds_and_the_interval_allows_for_the_rest():
    def g(u, limit):
        assert u[:, 1].min() >= limit and u.abs().max() <= 8.5
        return 3.5 - u[:, 0]

    far = simulate(lambda u: g(u, -6), bounds={"x2": (-6, None)}, on_error="raise")
    assert_right(far, sf(3.5))
    with pytest.warns(tr.ReliabilityWarning):
        near = simulate(lambda u: g(u, -3), bounds={"x2": (-3, None)}, on_error="raise")
    assert near.status == "undecided" and "outside the bounds" in near.notes[0]
    assert near.interval[1] == pytest.approx(sf(3) + sf(3.5), rel=0.05)


def test_g_gets_large_batches_on_the_device(cuda):
    variables = {"R": tr.LogNormal(mean=3, cov=0.1), "S": tr.Discrete({1.5: 0.9, 2: 0.1})}
    inputs, sizes = tr.Inputs(variables), []

    def g(x):
        sizes.append(len(x))
        assert x.is_cuda or not on_gpu
        return (x[:, 0] - x[:, 1]).masked_fill(x[:, 0] > 5.5, math.nan)

    on_gpu, options = True, {"bounds": {"R": (1.5, None)}}
    result = simulate(g, inputs, device="cuda", **options)
    assert max(sizes) > 8000 and len(sizes) < 50
    on_gpu = False
    with torch.device("meta"):
        assert result.pf == pytest.approx(simulate(g, inputs, **options).pf, rel=0.1)


def test_progress_shows_the_calls_and_the_estimate(capsys):
    result = simulate(lambda u: 3 - u[:, 0], progress=True)
    assert f"{result.n_calls}/10000000 calls, Pf 1." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("g", "options", "error", "message"),
    [
        (lambda u: u, {}, ValueError, "say how they combine"),
        (lambda u: u, {"system": [["g7"]]}, ValueError, "system names g7"),
        (lambda u: u[:, 0] > 0, {}, TypeError, "ambiguous"),
        (lambda u: u.sum(), {}, ValueError, "an output for each"),
        (lambda x1, x2: x1, {}, TypeError, "one n × 2 tensor"),
        (along, {"workers": 4}, TypeError, "no option workers"),
        (along, {"directory": "here"}, TypeError, "no option directory"),
        (along, {"rtol": 5}, ValueError, "rtol"),
        (along, {"inputs": {"x": 1}}, TypeError, "must be a torchrel.Inputs"),
        (tr.ExternalSolver(["true"], float), {}, TypeError, "use analyze"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(g, options, error, message):
    with pytest.raises(error, match=message):
        simulate(g, **options)
