"""The likelihood and the posterior with bounds, against sampling and finite differences."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from tests.models.gp.test_likelihood import CASES, JUMP, Y, Z
from tests.models.reference import correlation, points, tensor
from torchrel._base import Kind, Observations
from torchrel.acquisition.pending import BatchRule, Pending
from torchrel.models.gp import TrainingData, censoring, fit_sites
from torchrel.models.gp.likelihood import Likelihood
from torchrel.models.interface.surrogates import FittedSurrogate


def clipped(u, y, low=-np.inf, high=np.inf, noise=None):
    kinds = (y > high) * Kind.ABOVE + (y <= low) * Kind.AT_MOST
    return Observations(u, y.clamp(low, high), noise, kinds)


def likelihood_of(case, observed=None):
    observed = observed or clipped(Z, Y, -0.7, 0.9, case.noise)
    return Likelihood(case.form, TrainingData(observed), restricted=True)


@given(st.integers(0, 1000))
@settings(max_examples=10)
def test_the_sites_give_the_moments_and_the_probability_of_the_truncated_normal(seed):
    u, kinds = points(9, 2, seed), torch.tensor([0, 1, 0, 2, 0, 0, 1, 3, 0])
    K, known = correlation("matern52", u.numpy(), u.numpy(), 1.5), (kinds == 0).numpy()
    y = np.linalg.cholesky(K) @ points(9, 1, seed + 1)[:, 0].numpy()
    # A constant with a large variance stands in for the flat prior.
    whole = K + 1e6
    weights = np.linalg.solve(whole[known][:, known], whole[known][:, ~known]).T
    mean, covariance = (
        weights @ y[known],
        whole[~known][:, ~known] - weights @ whole[known][:, ~known],
    )
    y[~known] = bounds = mean + np.sqrt(covariance.diagonal()) * [0.3, 0.5, -0.6, 9.0]
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 200_000)
    holds = (draws[:, 0] > bounds[0]) & (draws[:, 1] <= bounds[1]) & (draws[:, 2] > bounds[2])

    ones = torch.ones_like(u[:, :1])
    sites = fit_sites(tensor(K), ones, tensor(y), kinds, 1.0, 0.0)
    free = fit_sites(tensor(K), ones, tensor(y), 3 * (kinds > 0), 1.0, 0.0)
    deviations = draws[holds].std(0)
    assert_allclose(
        (sites.expected[~known].numpy() - draws[holds].mean(0)) / deviations, 0, atol=0.1
    )
    assert_allclose(sites.covariance.diagonal().sqrt(), deviations, rtol=0.2)
    assert free.cost - sites.cost == pytest.approx(np.log(holds.mean()), abs=0.1)


@pytest.mark.parametrize("case", [*CASES[:2], *CASES[3:], JUMP], ids=str)
def test_the_gradient_with_bounds_is_that_of_finite_differences(case, monkeypatch):
    monkeypatch.setattr(censoring, "_TOLERANCE", 1e-7)
    theta, likelihood = case.theta(2), likelihood_of(case)
    solution = likelihood.at(theta)
    gradient, information = likelihood.derivatives(solution)
    steps = 1e-4 * torch.eye(len(theta), dtype=torch.float64)
    rises = [likelihood.at(theta + h).value - likelihood.at(theta - h).value for h in steps]
    assert solution.sites is not None
    assert_allclose(gradient, np.array(rises) / 2e-4, rtol=2e-3, atol=2e-3)
    assert torch.linalg.eigvalsh(information).min() > -1e-10


@pytest.mark.parametrize("kind", [Kind.MISSING, Kind.ABOVE])
def test_an_observation_that_says_nothing_changes_nothing(kind):
    case, kinds = CASES[3], torch.zeros(18, dtype=torch.long).index_fill(0, torch.tensor(17), kind)
    observed = Observations(Z, Y.masked_fill(kinds > 0, -1e3), kinds=kinds)
    with_it, without = (
        likelihood_of(case, each).at(case.theta(1))
        for each in (observed, replace(observed[:17], kinds=None))
    )
    assert with_it.value == pytest.approx(without.value, abs=1e-6)
    for one, other in zip(
        *(s.process().marginals(Z + 0.3) for s in (with_it, without)), strict=True
    ):
        assert_allclose(one, other, atol=1e-5)


def test_a_bound_far_from_what_the_values_predict_still_holds():
    u = torch.cat([Z, Z[:1] + 1e-3])
    kinds = torch.tensor([0] * 18 + [Kind.AT_MOST])
    observed = Observations(u, torch.cat([Y, Y[:1] - 50]), kinds=kinds)
    solution = likelihood_of(CASES[3], observed).at(CASES[3].theta(1))
    assert np.isfinite(solution.value) and solution.completed[-1] <= observed.y[-1]


def test_the_model_of_a_fit_with_bounds_takes_a_further_value_as_exact():
    fitted = FittedSurrogate.of(likelihood_of(CASES[3]).at(CASES[3].theta(1)))
    model, new = fitted.model(), points(1, 3, seed=1)
    assert_allclose(model.marginals(new), fitted.posterior.marginals(new), rtol=1e-6)
    mean, std = model.condition_on_observations(new, tensor([[0.25]])).marginals(new)
    assert mean.item() == pytest.approx(0.25, abs=1e-6) and std.item() < 1e-3


def test_a_bound_counts_as_an_error_of_the_size_that_the_prediction_has_beyond_it():
    fitted = FittedSurrogate.of(likelihood_of(CASES[3]).at(CASES[3].theta(1)))
    u = points(4, 3, seed=2)
    mean, std = fitted.posterior.marginals(u)
    kinds = torch.tensor([Kind.ABOVE, Kind.AT_MOST, Kind.ABOVE, Kind.MISSING])
    observed = Observations(u, mean + 2 * std * tensor([20, 0.5, -3, 0]), kinds=kinds)
    found = fitted.compare(observed).completed(2 * std)
    squares = stats.truncnorm(20, np.inf).moment(2), stats.truncnorm(-np.inf, 0.5).moment(2)
    expected = [squares[0] ** 0.5, -(squares[1] ** 0.5), np.nan, np.nan]
    assert_allclose((found.value - mean) / (2 * std), expected, rtol=1e-6)


@pytest.mark.parametrize("mean", [-4.0, -0.3, 0.5, 1.8])
def test_a_run_is_worth_only_what_its_bound_would_not_hide(mean):
    law, at = stats.norm(mean, 0.8), tensor([[0.0]])
    beyond = law.expect(lb=-20, ub=0, conditional=True), law.expect(lb=1, ub=20, conditional=True)
    explained = integrate.quad(lambda y: (y - mean) ** 2 * law.pdf(y), 0, 1)[0]
    explained += law.cdf(0) * (beyond[0] - mean) ** 2 + law.sf(1) * (beyond[1] - mean) ** 2
    scored = SimpleNamespace(mean=tensor([mean]), std=tensor([0.8]))
    signal = Pending(None, at[:0], BatchRule(), 0.0, (0.0, 1.0)).signal(scored)
    assert signal.item() ** 2 == pytest.approx(explained / 0.64, rel=1e-4)
