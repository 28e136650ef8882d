"""Whole analyses with each kind of input, against closed forms and quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from scipy.stats import norm

import torchrel as tr
from tests.truth import assert_right, roughly

STANDARD = tr.Normal(mean=0, std=1)
POINTS = (np.arange(40) + 0.5) / 40


def assert_near(result, reference, rtol=0.05):
    """For a reference that is itself off by a per cent or two, so that no interval need hold it."""
    assert result.converged and result.pf == roughly(reference, rtol)


def test_discrete_states_reach_g_exactly_and_give_the_sum_over_them():
    def g(soil, bolts, x):
        assert type(bolts) is int
        return {"sand": 2.0, "clay": 0.5}[soil] + bolts / 2 - x

    soil = tr.Discrete({"sand": 0.8, "clay": 0.2})
    inputs = tr.Inputs({"soil": soil, "bolts": stats.binom(2, 0.9, loc=2), "x": STANDARD})
    margins = np.add.outer([2.0, 0.5], [1, 1.5, 2])
    assert_right(tr.analyze(g, inputs, seed=0), [0.8, 0.2] @ norm.sf(margins) @ [0.01, 0.18, 0.81])


def test_a_period_given_the_height_matches_quadrature():
    height = stats.weibull_min(1.5, scale=3)
    period = tr.Normal(mean=lambda H: 5 + np.sqrt(H), std=lambda H: 0.3 + 0.02 * H)
    pf, _ = integrate.quad(
        lambda h: height.pdf(h) * norm.sf(12 - h / 4, 5 + math.sqrt(h), 0.3 + 0.02 * h), 0, 40
    )
    inputs = tr.Inputs({"T": period, "H": height})
    assert_right(tr.analyze(lambda H, T: 12 - T - H / 4, inputs, seed=0), pf)


def test_two_loads_that_are_extreme_together_match_the_gumbel_copula():
    load = tr.Gumbel(mean=10, std=2)
    inputs = tr.Inputs({"a": load, "b": load}, copula=tr.Copula("gumbel", ["a", "b"], tau=0.5))
    v = 1 - 1e-4
    limit = load.quantile(v)
    result = tr.analyze(lambda a, b: [limit - a, limit - b], inputs, system="parallel", seed=0)
    assert_right(result, 1 - 2 * v + v ** math.sqrt(2))


def test_measured_values_give_their_own_average_and_say_when_failure_lies_beyond_them():
    values = stats.lognorm(0.3).rvs(2000, random_state=0)
    inputs = tr.Inputs({"S": tr.Empirical(values), "R": tr.Normal(mean=0, std=0.4)})
    result = tr.analyze(lambda R, S: 2.3 + R - S, inputs, seed=0)
    assert_near(result, norm.cdf(values - 2.3, scale=0.4).mean())
    assert not any("beyond the data" in note for note in result.notes)
    with pytest.warns(tr.ReliabilityWarning, match="'S' lies beyond the data"):
        result = tr.analyze(lambda R, S: 4.5 + R - S, inputs, seed=0)
    assert any("rule for the tail" in note for note in result.notes)


def test_the_geometric_mean_of_a_lognormal_field_matches_the_untruncated_closed_form():
    field = tr.RandomField(POINTS, stats.lognorm(0.2), length=0.5, kernel="gaussian")
    std = 0.2 * math.sqrt(np.exp(-(((POINTS - POINTS[:, None]) / 0.5) ** 2)).mean())
    result = tr.analyze(lambda E: stats.gmean(E) - 0.6, tr.Inputs({"E": field}), seed=0)
    assert_near(result, norm.cdf(math.log(0.6) / std))
    assert any("'E' keeps" in note for note in result.notes)


def all_kinds():
    variables = {
        "soil": tr.Discrete({"sand": 0.7, "clay": 0.3}),
        "a": STANDARD,
        "b": STANDARD,
        "T": tr.Normal(mean=lambda a: a / 2, std=0.5),
        "m": tr.Empirical(special.ndtri((np.arange(500) + 0.5) / 500)),
        "E": tr.RandomField(POINTS, STANDARD, length=2, kernel="gaussian", terms=2),
    }
    return tr.Inputs(variables, copula=tr.Copula("clayton", ["a", "b"], tau=0.4))


def two_margins():
    """A local function, which reaches the workers by value."""
    return lambda soil, a, b, T, m, E: {
        "sway": 4 - (soil == "clay") - T - b,
        "sag": 3.5 - E.mean() - m / 2,
    }


@pytest.fixture(scope="module")
def sampled():
    inputs = all_kinds()
    u = special.ndtri(stats.qmc.Sobol(inputs.dim, seed=0).random(2**18))
    x = inputs.arguments(inputs.to_physical(u))
    sway = x["T"] + x["b"] + (x["soil"] == "clay") >= 4
    return (sway | (x["E"].mean(1) + x["m"] / 2 >= 3.5)).mean()


def test_all_kinds_run_as_a_system_in_batches_on_workers_and_resume(tmp_path, sampled):
    options = {"system": "series", "batch_size": 4, "directory": tmp_path, "rtol": 0.1, "seed": 0}
    result = tr.analyze(two_margins(), all_kinds(), workers=2, **options)
    assert_right(result, sampled, 0.1)
    again = tr.analyze(two_margins(), all_kinds(), **options)
    assert torch.equal(again.X, result.X) and again.pf == result.pf
    with pytest.raises(ValueError, match=r"'T' has a function as a parameter.*inputs="):
        tr.Study.load(tmp_path)
    with tr.Study.load(tmp_path, inputs=all_kinds()) as study:
        assert study.done
    assert set(result.explain().importance) == set(result.inputs.variables)


def test_all_kinds_run_on_a_device(sampled, cuda):
    result = tr.analyze(
        two_margins(),
        all_kinds(),
        system="series",
        batch_size=8,
        rtol=0.1,
        device="cuda",
        seed=0,
    )
    assert result.X.is_cuda and result.predict(result.X[:2].cpu()).probability.is_cuda
    assert_right(result, sampled, 0.1)
