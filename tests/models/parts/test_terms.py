"""Trends with a fitted shape, shared kernels and rounding, each against its plain formula."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.models.reference import data_of, dense_posterior, points
from torchrel import AutoKriging, FixedKriging
from torchrel.models.arrays.shared import SharedKriging
from torchrel.models.gp.rounding import failure_edge, rounding_steps


def planes(u):
    return torch.stack([3 - u[:, 0], 2 * (2.5 + u[:, 1] - 0.3 * u[:, 2]), 3 - u[:, 2]]).amin(0)


def bowl(u):
    return 3 - u.sum(1) / 4 + 0.05 * u.square().sum(1)


def stepped(u):
    return 3 - u[:, 0] + 0.3 * u[:, 2] - 2 * (u[:, 1] + 0.5 * u[:, 2] > 1)


@pytest.mark.parametrize(
    ("g", "dim", "count", "words"),
    [(planes, 3, 45, "least of 3 planes"), (bowl, 16, 28, "polynomial"), (stepped, 3, 45, "jump")],
)
def test_the_evidence_finds_the_shape_of_g_and_predicts_it_exactly(g, dim, count, words):
    u, new = 2 * points(count, dim), 1.5 * points(200, dim, seed=1)
    fitted, state = AutoKriging().fit(data_of(u, g(u)), None)
    assert words in fitted.description
    for surrogate in (fitted, AutoKriging().rebuild(data_of(u, g(u)), state)):
        errors = surrogate.band(new, u.new_zeros(1, 1)).flatten() - g(new)
        assert errors.abs().quantile(0.85) < 0.01


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1, -1]))
def test_a_shared_kernel_gives_each_margin_the_posterior_of_the_dense_formula(seed, sign):
    u, new, phases = 1.5 * points(15, seed=seed), points(30, seed=seed + 1), torch.arange(12)
    y = (1 + phases) * (0.5 + torch.sin(2 * u[:, :1] + phases) + torch.cos(2 * u[:, 1:]))
    fitted, _ = SharedKriging(FixedKriging("matern32"), sign).fit(data_of(u, y), None)
    scores = []
    for column in range(12):
        prior = fitted.member(column).posterior.prior
        lengthscale = prior.covariance.terms[0][1].exp().numpy()
        mean, covariance = dense_posterior(
            u, y[:, column], new, "matern32", "constant", lengthscale, prior.variance
        )
        scores.append(mean / covariance.diagonal() ** 0.5)
    mean, std = fitted.posterior.marginals(new)
    assert_allclose(mean / std, sign * np.min(sign * np.array(scores), 0), rtol=1e-3, atol=1e-3)
    covariance = fitted.posterior.covariance_with(new)(new)
    assert_allclose(covariance.diagonal(), std**2, rtol=1e-4)
    assert torch.linalg.eigvalsh(covariance)[0] > -1e-9


@given(st.integers(0, 1000), st.integers(1, 3), st.floats(-5, 5))
def test_rounding_is_seen_whatever_limit_was_subtracted(seed, decimals, limit):
    y = 3 * points(30, 1, seed=seed)[:, 0]
    assert rounding_steps(limit - y) is None
    assert rounding_steps(limit - y.round(decimals=decimals)).min() == pytest.approx(
        10.0**-decimals
    )


def test_three_digits_give_wider_steps_beyond_a_power_of_ten():
    ratios = [float(f"{value:.3g}") for value in np.linspace(0.4123, 1.4567, 24)]
    steps = rounding_steps(1 - torch.tensor(ratios, dtype=torch.float64))
    assert_allclose(steps, np.where(np.array(ratios) >= 1, 0.01, 0.001))


def test_values_that_crowd_at_a_ceiling_are_not_taken_for_rounded():
    assert rounding_steps(2 - 1e-4 * points(30, 1)[:, 0].exp()) is None


@pytest.mark.parametrize(("limit", "edge"), [(3.0, 0.05), (2.93, -0.02), (2.98, 0.03)])
def test_the_edge_of_failure_lies_midway_between_the_levels_around_zero(limit, edge):
    y = limit - torch.tensor([0.3, 1.1, 2.4, 3.7], dtype=torch.float64)
    assert failure_edge(y, torch.full_like(y, 0.1)) == pytest.approx(edge)
