import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.models.reference import (
    correlation,
    dense_posterior,
    joint,
    kriging,
    points,
    regressors,
    wavy,
    wavy_data,
)
from torchrel import Kriging
from torchrel.models.adapters.kriging import process_of

KERNELS = ["gaussian", "matern52", "matern32"]
TRENDS = ["constant", "linear", "quadratic"]
LENGTHS = np.array([0.6, 0.9])


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_the_posterior_is_that_of_the_papers_equations(kernel, trend, noise):
    x, y = wavy_data(14)
    new = 2 * points(9, seed=1)
    model = Kriging(
        x, y, torch.full_like(y, noise), kernel=kernel, trend=trend, lengthscale=LENGTHS, variance=3
    )
    expected = dense_posterior(x, y[:, 0], new, kernel, trend, LENGTHS, 3, noise)
    for found, wanted in zip(joint(model, new), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("trend", TRENDS)
def test_the_blocked_pool_path_agrees_with_posterior(trend):
    model = Kriging(*wavy_data(14), trend=trend, lengthscale=0.8)
    pool = points(11_000, seed=1)
    mean, std = model.marginals(pool)
    some = slice(None, None, 157)
    expected_mean, covariance = joint(model, pool[some])
    assert_allclose(mean[some], expected_mean, atol=1e-11)
    assert_allclose(std[some] ** 2, covariance.diagonal(), atol=1e-11)
    cross = process_of(model).covariance_with(pool[some][:7])(pool[some])
    assert_allclose(cross, covariance[:, :7], atol=1e-10)


def test_marginals_take_float32_points_but_no_batch_and_no_other_width():
    model, new = kriging(), points(4, seed=1)
    assert_allclose(model.marginals(new.float())[0], joint(model, new)[0], atol=1e-5)
    with pytest.raises(ValueError, match="Use posterior"):
        model.marginals(new[None])
    with pytest.raises(ValueError, match="Expected points"):
        model.marginals(new[:, :1])


@given(st.sampled_from(KERNELS), st.integers(1, 5), st.integers(0, 1000))
def test_it_interpolates(kernel, dim, seed):
    x = points(3 + 3 * dim, dim, seed)
    y = x.sin().sum(1)
    posterior = Kriging(x, y[:, None], kernel=kernel, lengthscale=0.3).posterior(x)
    assert_allclose(posterior.mean[:, 0], y, atol=1e-4)
    assert (posterior.variance > 0).all() and (posterior.variance < 2e-10 * y.var()).all()


def profile(kernel, trend, x, y, lengthscale):
    """The logarithm of the objective of Eq. 5, and σ² of Eq. 9."""
    R = correlation(kernel, x, x, lengthscale) + 1e-10 * np.eye(len(x))
    F = regressors(trend, x)
    residual = y - F @ np.linalg.solve(F.T @ np.linalg.solve(R, F), F.T @ np.linalg.solve(R, y))
    variance = residual @ np.linalg.solve(R, residual) / len(x)
    return np.linalg.slogdet(R)[1] / len(x) + np.log(variance), variance


def rough_data(n):
    x = 1.5 * points(n)
    return x, (torch.sin(2 * x[:, 0]) + torch.cos(1.3 * x[:, 1]) * x[:, 0].abs())[:, None]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_fit_reaches_scipys_optimum_of_the_likelihood(kernel, trend):
    x, y = rough_data(30)
    model = Kriging(x, y, kernel=kernel, trend=trend).fit()
    data = (kernel, trend, x.numpy(), y[:, 0].numpy())
    best = min(
        optimize.minimize(lambda t: profile(*data, np.exp(t))[0], [s, s], method="Nelder-Mead").fun
        for s in (-1, 0.5)
    )
    value, variance = profile(*data, model.lengthscale.numpy())
    nats_short = len(x) / 2 * (value - best)
    assert nats_short < 0.1
    assert model.variance == pytest.approx(variance, rel=1e-5)


def test_fit_with_known_noise_reaches_scipys_optimum():
    x, y = rough_data(30)
    noise = torch.linspace(0.005, 0.05, 30, dtype=torch.float64)
    y = y + noise.sqrt()[:, None] * points(30, 1, seed=3)
    model = Kriging(x, y, noise[:, None]).fit()

    def cost(t):
        K = np.exp(t[2]) * correlation("gaussian", x.numpy(), x.numpy(), np.exp(t[:2]))
        K += np.diag(noise)
        weights = np.linalg.solve(K, np.ones(30))
        level = weights @ y.numpy() / weights.sum()
        return -stats.multivariate_normal(np.full(30, level), K).logpdf(y[:, 0].numpy())

    best = optimize.minimize(cost, np.zeros(3), method="Nelder-Mead").fun
    assert cost(np.log([*model.lengthscale.tolist(), model.variance])) < best + 0.1


def test_a_warm_start_ends_as_well_as_a_cold_one():
    x, y = rough_data(32)
    warm = Kriging(x, y).fit(start=Kriging(x[:30], y[:30]).fit())
    data = ("gaussian", "constant", x.numpy(), y[:, 0].numpy())
    values = [profile(*data, m.lengthscale.numpy())[0] for m in (warm, Kriging(x, y).fit())]
    assert 16 * (values[0] - values[1]) < 0.1


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("gap", [0.0, 1e-13, 1e-8, 1e-5])
def test_it_survives_duplicate_and_nearly_equal_points(kernel, gap):
    x = wavy_data(25)[0]
    x = torch.cat([x, x[:5] + gap, x[:1].expand(4, -1)])
    model = Kriging(x, wavy(x)[:, None], kernel=kernel).fit()
    assert_allclose(model.posterior(x).mean[:, 0], wavy(x), atol=2e-3)
    new = 0.7 * points(200, seed=1)
    mean, std = model.marginals(new)
    assert (mean - wavy(new)).abs().median() < 0.1
    assert (std > 0).all() and std.isfinite().all()


def test_two_values_at_one_point_give_their_mean():
    x, y = wavy_data()
    model = Kriging(torch.cat([x, x[:1]]), torch.cat([y, y[:1] + 1]), lengthscale=0.5)
    assert model.posterior(x[:1]).mean.item() == pytest.approx(y[0].item() + 0.5, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_values_and_points_do_not_matter(scale):
    x, y = rough_data(20)
    new, units = points(6, seed=1), x.new_tensor([1e11, 1e-6])
    plain = Kriging(x, y).fit().posterior(new)
    scaled = Kriging((x + 50) * units, y * scale).fit().posterior((new + 50) * units)
    assert_allclose(scaled.mean / scale, plain.mean, atol=1e-6)
    assert_allclose(scaled.variance / scale**2, plain.variance, rtol=1e-5)


@pytest.mark.parametrize("value", [0.0, -3.0])
def test_constant_values_and_an_idle_input_give_a_constant(value):
    x = torch.cat([points(8, 1), torch.full((8, 1), 0.1)], 1)
    posterior = Kriging(x, torch.full((8, 1), value)).fit().posterior(points(5, seed=1))
    assert_allclose(posterior.mean, value, atol=1e-8)
    assert (posterior.variance > 0).all() and (posterior.variance < 1e-10).all()


def test_observation_noise_adds_to_the_variance():
    x, y = wavy_data()
    model, new = Kriging(x, y, torch.full_like(y, 0.25)), points(4, seed=1)
    latent = model.posterior(new).variance
    assert_allclose(model.posterior(new, observation_noise=True).variance, latent + 0.25)
    assert_allclose(
        model.posterior(new, observation_noise=y[:4] ** 2).variance, latent + y[:4] ** 2
    )


def test_the_posterior_has_the_gradient_of_finite_differences():
    model = kriging()
    new = points(3, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(process_of(model).joint, new)
    assert torch.autograd.gradcheck(model.marginals, new)


X, Y = wavy_data()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Kriging(X, Y[:, 0]), "unsqueeze"),
        (lambda: Kriging(X, Y[:5]), "n × 1"),
        (lambda: Kriging(X[None], Y), "batch dimensions"),
        (lambda: Kriging(X[None], Y[None]).fit(), "fit_gpytorch_mll"),
        (lambda: Kriging(X, Y.expand(3, -1, -1)), "batch dimensions"),
        (lambda: Kriging(X[:0], Y[:0]), "n ≥ 2"),
        (lambda: Kriging(X, Y / 0), "NaN or infinity"),
        (lambda: Kriging(X, Y, -torch.ones_like(Y)), "negative"),
        (lambda: Kriging(X, Y, kernel="rbf"), "matern52"),
        (lambda: Kriging(X, Y, trend="cubic"), "quadratic"),
        (lambda: Kriging(X[:6], Y[:6], trend="quadratic"), "more than 6 points"),
        (lambda: Kriging(X[:, [0, 0]], Y, trend="linear"), "do not determine"),
        (lambda: Kriging(X, Y, lengthscale=-1), "positive"),
        (lambda: Kriging(X, Y, lengthscale=[1, 2, 3]), "1 or 2 values"),
        (lambda: Kriging(X, Y, variance=0), "positive"),
        (lambda: Kriging(X, Y).posterior(X[:, :1]), "n × 2"),
        (lambda: Kriging(X, Y).condition_on_observations(X[:, :1], Y), "n × 2"),
        (lambda: Kriging(X, Y).fit(start=Kriging(X[:, :1], Y)), "shape"),
        (lambda: Kriging(X, Y).condition_on_observations(X, Y.expand(2, -1, -1)).fit(), "batch"),
        (lambda: Kriging(X.numpy(), Y.numpy()), "tensors"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
