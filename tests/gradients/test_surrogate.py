"""The chain rule and the Kriging of values and slopes, on fixed data."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchrel as tr
from torchrel._base import Gradients, Observations
from torchrel.inputs.derived.chain import ChainRule
from torchrel.models.gp import TrainingData
from torchrel.models.gradients.fitting import GradientFit, GradientForm
from torchrel.models.gradients.functions import GradientRuns
from torchrel.models.gradients.kernel import SLOPE_NOISE, TERMS
from torchrel.models.gradients.posterior import OneFunction, Posteriors
from torchrel.models.gradients.search import GradientKriging, ValuesOnlyState
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools import Draws
from torchrel.pools.subspace import SubspacePool

seeded = settings(max_examples=5, derandomize=True, deadline=None)
KRIGING = GradientKriging(tr.AutoKriging())


def normal(n, dim, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((n, dim)))


def training(g, u, inputs=None, change=lambda gradients: gradients):
    inputs = inputs or tr.Inputs.standard_normal(u.shape[1])
    x = inputs.to_physical(u)
    y, rows = g(x), torch.func.vmap(torch.func.jacrev(lambda point: g(point[None])[0]))(x)
    rows = change(rows).reshape(len(u), -1, u.shape[1])
    observed = Observations(u, y, gradients=Gradients(rows, torch.arange(rows.shape[1])))
    return TrainingData(observed, chain=ChainRule(inputs))


def wavy(x):
    return 3 - x[:, 0] + 0.4 * (x[:, 1] + x[:, 2]).sin() + 0.1 * x[:, 0] * x[:, 2]


def test_the_chain_rule_agrees_with_finite_differences_for_every_kind_of_input():
    inputs = tr.Inputs(
        {
            "a": tr.Gumbel(mean=1, cov=0.2),
            "b": stats.weibull_min(3),
            "c": tr.LogNormal(mean=lambda a: a, cov=0.2),
            "d": tr.Beta(mean=0.3, std=0.1),
            "e": tr.Normal(mean=2, std=3),
            "h": tr.Uniform(lower=0, upper=360),
        },
        {("d", "e"): 0.5},
        copula=tr.Copula("gumbel", ["a", "b"], tau=0.4),
        periodic={"h": 360},
    )
    u, weights, chain = normal(4, 6), normal(1, 6, seed=1)[0], ChainRule(inputs)
    steps = 1e-5 * torch.eye(6, dtype=u.dtype)
    ahead, behind = (inputs.to_physical(u[:, None] + step) @ weights for step in (steps, -steps))
    found = chain.to_normal(u, weights.expand(4, 1, 6))[:, 0]
    torch.testing.assert_close(found, (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-6)
    # Without the derivative in c, those in all that c depends on are unknown.
    lacking = chain.to_normal(u, weights.index_fill(0, torch.tensor(2), math.nan).expand(4, 1, 6))
    assert lacking[0, 0].isnan().tolist() == [True, False, True, False, False, False]
    torch.testing.assert_close(lacking[:, 0, 3:], found[:, 3:])


@seeded
@given(st.integers(0, 1000))
def test_the_covariances_of_slopes_are_the_derivatives_of_that_of_values(seed):
    runs = GradientRuns(training(wavy, normal(5, 3, seed)))
    kernel = GradientFit(runs, GradientForm(power=0.5), runs.with_gradient).kernel
    # A plane that the gradient leaves out has no slopes, by design.
    kernel = replace(kernel, sizes=0 * kernel.sizes, typical=0 * kernel.typical)
    z, steps, h = kernel.z[kernel.runs], kernel.steps[kernel.along], 1e-4
    points = kernel.inputs(torch.cat([kernel.z, z + h * steps, z - h * steps]))
    eye = torch.eye(len(z), dtype=z.dtype)
    rows = torch.block_diag(torch.eye(5, dtype=z.dtype), torch.cat([eye, -eye], 1) / (2 * h))
    for term, theta in enumerate(torch.eye(TERMS, dtype=z.dtype)[:SLOPE_NOISE]):
        values = kernel.between(theta, points, points)
        torch.testing.assert_close(
            kernel.matrices()[term], rows @ values @ rows.T, atol=1e-2, rtol=2e-3
        )
        torch.testing.assert_close(kernel.variances(theta, points), values.diagonal())


@pytest.mark.parametrize("warp", ["none", "asinh", "log_above", "log_below"])
@pytest.mark.parametrize("space", ["normal", "physical"])
def test_the_posterior_passes_through_the_values_with_their_gradients(space, warp):
    inputs = tr.Inputs({name: tr.Gumbel(mean=0, std=1) for name in "abc"}, {("a", "b"): 0.4})
    u = normal(8, 3)
    data = training(wavy, u, inputs)
    runs = GradientRuns(data)
    fit = GradientFit(runs, GradientForm(space, warp), runs.with_gradient)
    solved = Posteriors.of(fit, u.new_tensor([0.1] * 7 + [0] * 4), fit.functions)
    points = u.clone().requires_grad_()
    mean, std = OneFunction(solved).marginals(points)
    predicted = solved.warp.inverse(mean)
    torch.testing.assert_close(predicted, data.y, atol=1e-4, rtol=0)
    slopes = torch.autograd.grad(predicted.sum(), points)[0]
    torch.testing.assert_close(slopes, runs.gradients["normal"].values[:, 0], atol=1e-4, rtol=0)
    elsewhere = normal(6, 3, seed=1)
    deviations = OneFunction(solved).marginals(elsewhere)[1]
    variances = OneFunction(solved).covariance_with(elsewhere)(elsewhere).diagonal()
    torch.testing.assert_close(variances, deviations.square())
    assert std.max() < 0.05 * deviations.min()


def errors(g, data, dim):
    """The fit, and its errors and deviations in g's units at new points."""
    fitted, u = KRIGING.fit(data, None)[0], normal(200, dim, seed=9)
    low, median = fitted.band(u, u.new_tensor([[-1.0], [0.0]]))
    return fitted, (median - g(u).view_as(median)).abs(), median - low


def test_a_few_runs_give_a_sum_that_is_curved_in_each_of_many_inputs():
    def g(x):
        return 2 - (0.3 * x).exp() @ torch.linspace(0, 0.03, 60, dtype=x.dtype)

    fitted, error, _ = errors(g, training(g, normal(14, 60)), 60)
    assert "curved in each input" in fitted.description
    assert error.mean() < 0.01 * g(normal(200, 60)).std()


def test_gradients_in_no_common_subspace_leave_the_surrogate_unsure():
    curvature = normal(80, 80, seed=3) / 80

    def g(x):
        return 3 - x[:, 0] + ((x @ curvature) * x).sum(1)

    _, error, deviation = errors(g, training(g, normal(12, 80)), 80)
    assert (error < 3 * deviation).double().mean() > 0.9


def test_runs_on_opposite_sides_do_not_pass_for_a_subspace():
    u = normal(9, 50)
    runs = GradientRuns(
        training(lambda x: 3 - x[:, 0] + x.square().sum(1) / 25, torch.cat([u, -u[:3]]))
    )
    assert GradientFit(runs, GradientForm(), runs.with_gradient).kernel.metric.excess.max() < 50


@pytest.mark.parametrize(("join", "name"), [(torch.amin, "least"), (torch.amax, "greatest")])
def test_an_envelope_is_split_into_its_pieces(join, name):
    def g(x):
        return join(torch.stack([1 - x[:, 0], 1.5 + 3 * x[:, 1], 1 - x[:, 2:].sum(1)]), 0)

    fitted, error, _ = errors(g, training(g, 1.5 * normal(20, 6)), 6)
    assert f"the {name} of 3 pieces" in fitted.description and error.max() < 0.01


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: 1.04 * rows,
        lambda rows: rows * (1 + 0.05 * normal(*rows.shape, seed=2)),
        lambda rows: rows.masked_fill(normal(*rows.shape, seed=2) > 0.5, math.nan),
        lambda rows: rows.index_fill(1, torch.tensor(0), math.nan),
        lambda rows: rows.index_fill(0, torch.arange(0, 20, 2), math.nan),
    ],
    ids=["too large", "scattered", "gaps", "no column", "no rows"],
)
def test_inexact_or_incomplete_gradients_give_an_accurate_and_honest_fit(change):
    _, error, deviation = errors(wavy, training(wavy, 1.3 * normal(20, 3), change=change), 3)
    assert error.median() < 0.03 and (error < 4 * deviation).double().mean() > 0.85


def test_members_of_an_array_are_learnt_with_their_own_gradients_or_without():
    def g(x):
        angles = torch.linspace(0, 2, 30, dtype=x.dtype)
        return 3 - (0.3 * (x[:, :1] * angles.cos() + x[:, 1:2] * angles.sin())).exp() - x[:, 2:3]

    def first_half(rows):
        return rows.index_fill(1, torch.arange(15, 30), math.nan)

    fitted, error, deviation = errors(g, training(g, 1.3 * normal(16, 4), change=first_half), 4)
    assert error[:, :15].mean() < 0.005 < deviation[:, 15:].mean()
    assert (error < 4 * deviation).double().mean() > 0.9
    u = 2 * normal(200, 4, seed=5)
    assert ((fitted.posterior.marginals(u)[0] > 0) == (g(u).amin(1) > 0)).double().mean() > 0.97


def test_a_margin_that_jumps_is_left_to_the_surrogate_of_values():
    def g(x):
        return 3 - x[:, 0] - 6.0 * (x[:, 1] > 0.5)

    data = training(g, normal(14, 2))
    assert isinstance(KRIGING.fit(data, KRIGING.fit(data.first(13), None)[1])[1], ValuesOnlyState)


def test_a_pool_in_a_subspace_finds_two_modes_among_many_inputs():
    class Exact:
        def marginals(self, u):
            return 4 - (u.sum(1) / math.sqrt(300)).abs(), torch.full_like(u[:, 0], 0.01)

    def predict(u, weights):
        return PoolPosterior.of(System.of([[0]]), [Exact()], u, weights)

    draws, state = Draws(0, 300, torch.device("cpu")), None
    for step in range(3):
        pool, state = SubspacePool().draw(predict, draws, state, step, normal(0, 300))
    assert len(state.axes) == 1 and len(pool.u) < 3000
    assert pool.pf == pytest.approx(2 * stats.norm.cdf(-4), rel=0.1)


def test_noise_in_the_values_is_smoothed_and_pointed_out():
    data = training(wavy, 1.3 * normal(25, 3))
    assert not KRIGING.fit(data, None)[0].remark
    fitted, error, _ = errors(wavy, data.with_values(data.y + 0.1 * normal(25, 1, seed=4)[:, 0]), 3)
    assert "scatters by about" in fitted.remark and error.median() < 0.06
