import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.models.reference import correlation, joint, points, regressors, tensor
from torchrel.models.adapters.kriging import Standardizer
from torchrel.models.gp.forms import Form
from torchrel.models.gp.likelihood import Likelihood
from torchrel.models.gp.warps import WARPS, Warp
from torchrel.models.interface.surrogates import FittedSurrogate

Z = points(18, 3)
Y = torch.exp(0.6 * Z[:, 0]) + torch.sin(2 * Z[:, 1]) * Z[:, 2] - 1
KNOWN = torch.linspace(0.01, 0.05, 18, dtype=torch.float64)

CASES = [
    (Form("gaussian"), None),
    (Form("matern52", "linear"), None),
    (Form("matern32", "quadratic"), None),
    (Form(linear=True), None),
    (Form(ridges=1), None),
    (Form("matern32", linear=True, ridges=2, warp="asinh"), None),
    *[(Form(kernel, additive=True), None) for kernel in ("gaussian", "matern52", "matern32")],
    *[(Form("matern52", linear=True, warp=warp), None) for warp in WARPS if warp != "none"],
    (Form(noisy=True), None),
    (Form(noisy=True), KNOWN),
    (Form("matern32", linear=True, additive=True, noisy=True), KNOWN),
    (Form(linear=True, additive=True, noisy=True, warp="asinh"), None),
]
every_form = pytest.mark.parametrize(
    ("form", "noise"), CASES, ids=[f.describe() + "/known" * (n is not None) for f, n in CASES]
)
both_likelihoods = pytest.mark.parametrize("restricted", [False, True])


def parameters(form, seed):
    size = max(where.stop for where in form.layout(3).values())
    return 0.4 * points(size, 1, seed)[:, 0]


def dense_value(form, theta, noise, restricted, c):
    """−log of the Gaussian density of the warped values, times the warp's Jacobian."""
    z, y, n = Z.numpy(), Y.numpy(), len(Y)
    group = {name: np.exp(theta[where].numpy()) for name, where in form.layout(3).items()}
    ridges = np.log(group.get("ridges", np.ones(0))).reshape(-1, 3) * 0.3 / 3**0.5
    scaled = np.hstack([z / group["lengthscale"], z @ ridges.T])
    K = correlation(form.kernel, scaled, scaled, 1.0)
    K += group.get("linear", 0) * z @ z.T / 3
    for j, length in enumerate(group.get("additive_lengthscale", [])):
        K += group["additive"] / 3 * correlation(form.kernel, z[:, [j]], z[:, [j]], length)
    shape = np.ones(n) if noise is None else (noise / noise.mean()).numpy()
    K += np.diag(group.get("noise", 0) * shape)
    warp = {
        "none": lambda t: t,
        "asinh": lambda t: np.arcsinh(t / c),
        "log_above": lambda t: np.log(1 + t / c),
        "log_below": lambda t: -np.log(1 - t / c),
    }[form.warp]
    t, slope = warp(y), warp(y + 1e-20j).imag / 1e-20
    F, K_inv = regressors(form.trend, z), np.linalg.inv(K)
    gram = F.T @ K_inv @ F
    misfit = t @ (K_inv - K_inv @ F @ np.linalg.inv(gram) @ F.T @ K_inv) @ t
    freedom = n - restricted * F.shape[1]
    variance = misfit / freedom if noise is None else float(noise.mean()) / group["noise"][0]
    logdets = np.linalg.slogdet(K)[1] + restricted * np.linalg.slogdet(gram)[1]
    gaussian = freedom * np.log(variance) + misfit / variance + logdets
    return gaussian / 2 - freedom * np.log(slope).mean()


@every_form
@both_likelihoods
def test_the_value_is_that_of_the_dense_formula(form, noise, restricted):
    theta = parameters(form, 1)
    point = Likelihood(form, Z, Y, noise, restricted).at(theta)
    expected = dense_value(form, theta, noise, restricted, point.warp.c)
    assert point.value == pytest.approx(expected, abs=1e-5)


@every_form
@both_likelihoods
def test_the_gradient_is_that_of_finite_differences(form, noise, restricted):
    theta = parameters(form, 2)
    likelihood = Likelihood(form, Z, Y, noise, restricted)
    gradient, information = likelihood.derivatives(likelihood.at(theta))
    steps = 1e-5 * torch.eye(len(theta), dtype=torch.float64)
    rises = [likelihood.at(theta + h).value - likelihood.at(theta - h).value for h in steps]
    assert_allclose(gradient, np.array(rises) / 2e-5, rtol=1e-5, atol=1e-6)
    assert torch.linalg.eigvalsh(information).min() > -1e-10


@every_form
@pytest.mark.parametrize("features", [torch.nn.Identity(), Standardizer.of(3 * Z)])
def test_a_results_model_has_the_posterior_that_the_study_used(form, noise, features):
    point = Likelihood(form, features(Z), Y, noise, True).at(parameters(form, 3))
    fitted, new = FittedSurrogate.of(form, point, Z, features), points(5, 3, seed=1)
    mean, covariance = joint(fitted.model(), new)
    assert_allclose(
        [mean, covariance.diagonal() ** 0.5], fitted.posterior.marginals(new), atol=1e-6
    )


@pytest.mark.parametrize("name", WARPS)
def test_a_warp_keeps_sign_and_order_and_has_an_inverse(name):
    y = tensor([-3.0, -1e-9, 0.0, 1e-9, 0.5, 40.0])
    warp = Warp(name, Warp.least_c(name, y) + 0.5)
    assert torch.equal(warp(y).sign(), y.sign()) and (warp(y).diff() > 0).all()
    assert_allclose(warp.inverse(warp(y)), y, rtol=1e-12)
