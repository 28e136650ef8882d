import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from torchrel.inputs import Empirical, Inputs, Normal
from torchrel.inputs.derived.notes import failure_notes

Z = torch.linspace(-8, 8, 321, dtype=torch.float64)[:, None]


def ideal(distribution, n):
    return distribution.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("source", [stats.norm(-1, 2), stats.lognorm(0.5), stats.gumbel_r(9, 1)])
def test_it_follows_the_distribution_that_the_values_came_from(source):
    values = source.rvs(5000, random_state=0)
    variable, p = Empirical(values), np.array([0.01, 0.05, 0.3, 0.5, 0.9, 0.99])
    np.testing.assert_allclose(stats.ecdf(values).cdf.evaluate(variable.quantile(p)), p, atol=4e-3)
    assert (variable.mean, variable.std) == pytest.approx((values.mean(), values.std()), rel=0.01)


def test_the_tails_are_exponential_or_a_power_towards_a_bound():
    variable = Empirical(ideal(stats.expon(scale=2), 1000))
    low, high = variable.quantile([1e-9, 1e-8]), variable.quantile([1 - 1e-8, 1 - 1e-9])
    assert low[1] / low[0] == pytest.approx(10, rel=0.1)
    assert high[1] - high[0] == pytest.approx(2 * math.log(10), rel=0.05)
    assert Empirical([1, 2, 3, 4, 5], lower=-math.inf).quantile(1e-6) < 0
    assert Empirical([1, 2, 3, 4, 5], upper=6).quantile(1 - 1e-9) < 6


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(-50, 10**4), min_size=5, max_size=60), st.integers(-9, 9))
def test_the_map_rises_and_inverts_for_any_values_with_ties_and_outliers(values, exponent):
    inputs = Inputs({"x": Empirical(np.array([*values, -51, 8, 10**4 + 1]) * 10.0**exponent)})
    x = inputs.to_physical(Z)
    assert (x.diff(dim=0) > 0).all()
    torch.testing.assert_close(inputs.to_normal(x), Z, rtol=0, atol=1e-7)


def test_the_density_is_the_slope_of_the_distribution_function_and_has_no_steps():
    inputs = Inputs({"x": Empirical(stats.norm(5).rvs(30, random_state=1).round(1), upper=20)})
    z = torch.linspace(-6, 6, 2001, dtype=torch.float64)[:, None]
    slope = (inputs.to_physical(z + 1e-6) - inputs.to_physical(z - 1e-6))[:, 0] / 2e-6
    density = inputs.log_density(inputs.to_physical(z))
    np.testing.assert_allclose(density, stats.norm.logpdf(z[:, 0]) - slope.log().numpy(), atol=1e-5)
    assert density.diff(n=2).abs().max() < 0.01


def test_failures_beyond_the_data_get_a_note_and_others_do_not():
    variables = {"S": Empirical(ideal(stats.norm(), 200)), "idle": Empirical([1, 2, 3, 4, 5])}
    inputs = Inputs(variables | {"R": Normal(mean=0, std=1)})
    u = torch.tensor(special.ndtri(stats.qmc.Sobol(3, seed=0).random(2**14)))
    assert not failure_notes(inputs, u, (u[:, 0] > 1).double())
    (note,) = failure_notes(inputs, u + torch.tensor([6, 0, 0]), torch.ones(len(u)))
    assert note.warns and "'S' lies beyond the data, above" in note.text


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        ([1, 2, 3], {}, ValueError, "at least 5"),
        ([1, 2] * 5, {}, ValueError, "use Discrete"),
        ([0] * 9 + [1, 2, 3], {}, ValueError, "9 of the 12 values.*Discrete switch"),
        ([1, 2, math.nan, 4, 5, 6], {}, ValueError, "position 2"),
        (np.ones((5, 2)), {}, ValueError, "one column"),
        (["a"] * 5, {}, TypeError, "numbers only"),
        ([0, 1, 2, 3, 4], {"lower": 0}, ValueError, "strictly between"),
    ],
)
def test_bad_values_are_refused_with_the_cause(values, options, error, message):
    with pytest.raises(error, match=message):
        Empirical(values, **options)
