"""Each part's likelihood against a dense formula, its derivatives, and its GPyTorch model."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from gpytorch.kernels import RQKernel
from gpytorch.means import LinearMean
from numpy.testing import assert_allclose

from tests.models.reference import (
    assert_paths_match,
    correlation,
    joint,
    points,
    regressors,
    tensor,
)
from torchrel._base.observations import Observations
from torchrel.models.gp.forms import Form
from torchrel.models.gp.likelihood import Likelihood
from torchrel.models.gp.parts import Slot
from torchrel.models.gp.regression import slopes
from torchrel.models.gp.training import TrainingData
from torchrel.models.gp.warps import WARPS, Warp
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.parts.additive import Additive
from torchrel.models.parts.bend import Bend
from torchrel.models.parts.envelope import Envelope
from torchrel.models.parts.jump import Jump
from torchrel.models.parts.modules import ModuleKernel, ModuleMean
from torchrel.models.parts.noise import Noise
from torchrel.models.parts.polynomial import Polynomial
from torchrel.models.parts.ridges import Ridged
from torchrel.models.parts.stationary import Stationary
from torchrel.models.parts.terms import Linear, ShapedTerms
from torchrel.models.parts.warping import Warping

Z = points(18, 3)
Y = torch.exp(0.6 * Z[:, 0]) + torch.sin(2 * Z[:, 1]) * Z[:, 2] - 1
KNOWN = torch.linspace(0.01, 0.05, 18, dtype=torch.float64)
AXIS = tensor([0.6, 0.0, 0.8])
PLANES = torch.cat([points(8, 1, seed=4)[:, 0], tensor([0.3])])
MEAN = ModuleMean.of(LinearMean(3), TrainingData(Observations(Z, Y)))


@dataclass
class Case:
    form: Form
    noise: torch.Tensor | None = None

    def __str__(self):
        return self.form.describe() + "/known" * (self.noise is not None)

    def likelihood(self, restricted=True, features=None):
        spaces = {"physical": features} if features else {}
        training = TrainingData(Observations(Z, Y, self.noise), spaces=spaces)
        form = replace(self.form, space="physical") if features else self.form
        return Likelihood(form, training, restricted)

    def theta(self, seed):
        return (
            0.4 * points(sum(len(prior.mean) for prior in self.likelihood().priors), 1, seed)[:, 0]
        )


def case(*parts, trend="constant", noise=None):
    return Case(Form((Stationary(),), trend=trend).with_parts(*parts), noise)


CASES = [
    case(),
    case(Stationary("matern52"), trend="linear"),
    case(Stationary("matern32"), trend="quadratic"),
    case(Linear()),
    case(Ridged()),
    case(Ridged("matern32", ridges=2), Linear(), Warping("asinh")),
    *[case(Stationary(name), Additive(name)) for name in ("gaussian", "matern52", "matern32")],
    *[case(Stationary("matern52"), Linear(), Warping(warp)) for warp in WARPS],
    case(Noise()),
    case(Noise(), noise=KNOWN),
    case(Noise("level")),
    case(Linear(), Noise("inputs"), Warping("asinh")),
    case(Stationary("matern32"), Linear(), Additive("matern32"), Noise(), noise=KNOWN),
    case(Linear(), Additive(), Noise(), Warping("asinh")),
    case(Linear(), Polynomial(shape=AXIS)),
    case(Linear(), Bend(shape=AXIS)),
    case(Linear(), Envelope(2, shape=PLANES), Noise()),
    case(ModuleKernel.of(RQKernel(ard_num_dims=3)), Linear()),
    case(MEAN, Noise(), trend="none", noise=KNOWN),
]
JUMP = case(Linear(), Jump(shape=(Z[:, 1] > 0).double()), Noise())
both_likelihoods = pytest.mark.parametrize("restricted", [False, True])


def dense_matrix(part, theta):
    z, values = Z.numpy(), np.exp(theta)
    if isinstance(part, Stationary):
        ridges = theta[3:].reshape(-1, 3) * 0.3 / 3**0.5
        scaled = np.hstack([z / values[:3], z @ ridges.T])
        return correlation(part.family, scaled, scaled, 1.0)
    if isinstance(part, ModuleKernel):
        r2 = (((z[:, None] - z) / values[:3]) ** 2).sum(-1)
        return (1 + r2 / (2 * values[3])) ** -values[3]
    if isinstance(part, Additive):
        each = (correlation(part.family, z[:, [j]], z[:, [j]], values[1 + j]) for j in range(3))
        return values[0] * sum(each) / 3
    if isinstance(part, ShapedTerms):
        columns = part.inputs(Z).numpy()
        return columns * np.repeat(values, part.groups(columns.shape[1])) @ columns.T
    return values * z @ z.T / 3 if isinstance(part, Linear) else 0.0


def dense_value(case, theta, restricted, c):
    """−log of the Gaussian density of the warped values, times the warp's Jacobian."""
    form, noise, z, y, n = case.form, case.noise, Z.numpy(), Y.numpy(), len(Y)
    own = {slot: theta[where].numpy() for slot, where in case.likelihood().layout.items()}
    K = sum(dense_matrix(part, own[part.slot]) for part in form.parts)
    ratio = np.exp(own[Slot.NOISE][0]) if form.noisy else 0
    shape = np.ones(n) if noise is None else (noise / noise.mean()).numpy()
    if way := getattr(form[Slot.NOISE], "varies", ""):
        slope = slopes(Z, Y).numpy()
        axes = np.eye(3) if way == "inputs" else slope[:, None] / np.linalg.norm(slope)
        shape = np.exp((z - z.mean(0)) @ axes @ own[Slot.NOISE][1:])
    K += ratio * np.diag(shape)
    warp = {
        "none": lambda t: t,
        "asinh": lambda t: np.arcsinh(t / c),
        "log_above": lambda t: np.log(1 + t / c),
        "log_below": lambda t: -np.log(1 - t / c),
        "square_above": lambda t: ((1 + t / c) ** 2 - 1) / 2,
        "root_below": lambda t: 2 - 2 * np.sqrt(1 - t / c),
        "reciprocal_below": lambda t: t / (c - t),
    }[getattr(form[Slot.WARP], "name", "none")]
    t, slope = warp(y), warp(y + 1e-20j).imag / 1e-20
    if Slot.MEAN in own:
        *weights, bias = MEAN.origin.numpy() + MEAN.units.numpy() * own[Slot.MEAN]
        t = t - z @ weights - bias
    F, K_inv = z[:, :0] if Slot.MEAN in own else regressors(form.trend, z), np.linalg.inv(K)
    gram = F.T @ K_inv @ F
    misfit = t @ (K_inv - K_inv @ F @ np.linalg.inv(gram) @ F.T @ K_inv) @ t
    freedom = n - restricted * F.shape[1]
    variance = misfit / freedom if noise is None else float(noise.mean()) / ratio
    logdets = np.linalg.slogdet(K)[1] + restricted * np.linalg.slogdet(gram)[1]
    gaussian = freedom * np.log(variance) + misfit / variance + logdets
    return gaussian / 2 - freedom * np.log(slope).mean()


@pytest.mark.parametrize("case", [*CASES, JUMP], ids=str)
@both_likelihoods
def test_the_value_is_that_of_the_dense_formula(case, restricted):
    solution = case.likelihood(restricted).at(case.theta(1))
    expected = dense_value(case, case.theta(1), restricted, solution.equations.warp.c)
    assert solution.value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("case", [*CASES, JUMP], ids=str)
@both_likelihoods
def test_the_gradient_is_that_of_finite_differences(case, restricted):
    theta, likelihood = case.theta(2), case.likelihood(restricted)
    gradient, information = likelihood.derivatives(likelihood.at(theta))
    steps = 1e-5 * torch.eye(len(theta), dtype=torch.float64)
    rises = [likelihood.at(theta + h).value - likelihood.at(theta - h).value for h in steps]
    assert_allclose(gradient, np.array(rises) / 2e-5, rtol=1e-5, atol=1e-5)
    assert torch.linalg.eigvalsh(information).min() > -1e-10


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("features", [None, torch.asinh])
def test_a_results_model_has_the_posterior_that_the_study_used(case, features):
    likelihood = case.likelihood(features=features)
    fitted = FittedSurrogate.of(likelihood.at(case.theta(3)))
    model, new = fitted.model(), points(5, 3, seed=1)
    mean, covariance = joint(model, new)
    assert_allclose(
        [mean, covariance.diagonal() ** 0.5], fitted.posterior.marginals(new), atol=1e-6
    )
    # The GPyTorch modules alone give the same mean.
    with torch.no_grad():
        K = model.covar_module(Z).to_dense() + model.likelihood.noise.diag()
        weights = torch.linalg.solve(K, model.train_targets - model.mean_module(Z))
        assert_allclose(
            model.mean_module(new) + model.covar_module(new, Z) @ weights, mean, atol=1e-5
        )
        assert_allclose(model.covar_module(Z, diag=True), K.diagonal() - model.likelihood.noise)


def log_density(model):
    with torch.no_grad():
        prior = model.forward(Z)
        covariance = prior.covariance_matrix + model.likelihood.noise.diag()
        return torch.distributions.MultivariateNormal(prior.mean, covariance).log_prob(
            model.train_targets
        )


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_results_model_can_be_fitted_again(case):
    likelihood = case.likelihood(features=torch.asinh)
    model = FittedSurrogate.of(likelihood.at(case.theta(3))).model()
    before = log_density(model)
    assert log_density(model.fit()) > before + 0.5


@pytest.mark.parametrize("case", [CASES[k] for k in (3, 5, 7, 16, 18)], ids=str)
def test_a_results_model_has_sample_paths(case):
    likelihood = case.likelihood(features=torch.asinh)
    model = FittedSurrogate.of(likelihood.at(case.theta(3))).model()
    assert_paths_match(model, 2 * points(5, 3, seed=1))


@pytest.mark.parametrize("name", WARPS)
def test_a_warp_keeps_sign_and_order_and_has_an_inverse(name):
    y = tensor([-3.0, -1e-9, 0.0, 1e-9, 0.5, 40.0])
    warp = Warp(name, Warp.least_c(name, y) + 0.5)
    assert torch.equal(warp(y).sign(), y.sign()) and (warp(y).diff() > 0).all()
    assert_allclose(warp.inverse(warp(y)), y, rtol=1e-12)
    assert warp.inverse(tensor([-30.0, 30.0])).isfinite().all()
