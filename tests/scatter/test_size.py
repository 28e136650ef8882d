"""The size of the scatter, the posterior that counts it, and what a run says about it."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.models.reference import points
from torchrel._base import Observations
from torchrel.acquisition.pending import BatchRule, Pending
from torchrel.acquisition.scatter import SizeGain
from torchrel.models.adapters.scatter import Scattered
from torchrel.models.gp import TrainingData
from torchrel.models.gp.parts import Slot
from torchrel.models.selection.choice import AutoKriging
from torchrel.moments.points import ScoredPoints


def normals(*shape, seed):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def typical(z, u):
    """`z` with a deviation of exactly 1, and with no part along a plane over the points `u`."""
    basis = torch.cat([u, torch.ones_like(u[:, :1])], 1)
    z = z - basis @ torch.linalg.lstsq(basis, z.unsqueeze(1)).solution[:, 0]
    return z / z.std()


U = 1.5 * normals(150, 2, seed=0)
Z = typical(normals(150, seed=2), U)


def fit(y, declared=True, u=U):
    return AutoKriging().fit(TrainingData(Observations(u, y), noise_declared=declared), None)[0]


@pytest.fixture(scope="module")
def even():
    return fit(3 - U[:, 0] + 0.5 * Z)


def test_an_even_scatter_has_the_size_and_the_error_of_a_regression(even):
    basis = np.c_[np.ones(len(U)), U.numpy()]
    squares = np.linalg.lstsq(basis, Z.numpy(), rcond=None)[1][0]
    size, error = even.scatter.deviation(U)
    assert even.warp.c * float(size.mean()) == pytest.approx(0.5 * math.sqrt(squares / 147), 0.05)
    # No estimate of log s can beat the chi-squared law, and one amid the runs comes close.
    assert 1 / math.sqrt(2 * 150) < float(error.min()) < 1.3 / math.sqrt(2 * 147)
    assert even.scatter.deviation(U.new_tensor([[8.0, 0.0]]))[1] > 2 * error.min()


def test_a_scatter_that_grows_along_an_idle_input_is_found():
    fitted = fit(3 - U[:, 0] + 0.3 * (0.4 * U[:, 1]).exp() * Z)
    assert fitted.form[Slot.NOISE].varies == "inputs"
    u = U.new_tensor([[0.0, -2.0], [0.0, 2.0]])
    mean, size = fitted.posterior.marginals(u)[0], fitted.scatter.deviation(u)[0]
    in_g = (fitted.warp.inverse(mean + size) - fitted.warp.inverse(mean - size)) / 2
    assert_allclose(in_g, 0.3 * np.exp([-0.8, 0.8]), rtol=0.25)


@pytest.mark.parametrize("declared", [False, True])
def test_rounding_is_no_scatter(declared):
    fitted = fit((3 - U[:40, 0] + 0.3 * U[:40, 1]).round(decimals=1), declared, U[:40])
    assert fitted.noise > 0 and fitted.scatter is None


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_the_posterior_is_that_of_the_smooth_part_plus_the_scatter(even, seed):
    x, scatter = points(6, 3, seed), even.scatter
    u, z, posterior = x[:, :2], x[:, 2], Scattered(even.posterior, scatter)
    (mean, smooth), size = even.posterior.joint(u), scatter.deviation(u)[0]
    dense = smooth + torch.outer(size * z, size * z) * scatter.size.joint(u)[1]
    assert_allclose(posterior.marginals(x)[0], mean + size * z, rtol=1e-6)
    assert_allclose(posterior.marginals(x)[1].square(), dense.diagonal(), rtol=1e-5)
    assert_allclose(posterior.covariance_with(x)(x[:4]), dense[:4], rtol=1e-5, atol=1e-10)
    x[:, 2] = math.nan
    assert_allclose(posterior.marginals(x)[1].square(), smooth.diagonal() + size**2, rtol=1e-5)


def test_the_gain_of_a_run_is_the_variance_of_pf_that_its_residual_removes(even):
    centre = U.new_tensor([2.4, 0.0, -1.2])
    x = centre + normals(20_000, 3, seed=2)
    weights = (centre @ centre / 2 - x @ centre).exp() / len(x)
    scored = ScoredPoints.of(Scattered(even.posterior, even.scatter), x, weights)
    pool = ScoredPoints(x[:, :2], weights, scored.mean, scored.std, scored.std)
    candidates = torch.cdist(U.new_tensor([[2.4, 0], [0, 2.5]]), pool.x).argmin(1)

    def gains(waiting):
        return SizeGain(pool, Pending(even.posterior, waiting, BatchRule()), even.scatter)(
            candidates
        )

    # With z integrated out, Pf = Σ w Φ(−μ / s), whose derivative in log s is Σ w φ(t) t.
    u, own = pool.x[:2000], (2.4**2 / 2 - 2.4 * pool.x[:2000, 0]).exp() / 2000
    t = even.posterior.marginals(u)[0] / even.scatter.deviation(u)[0]
    slopes = own * t * (-t * t / 2).exp() / math.sqrt(2 * math.pi)
    size, at = even.scatter.size, pool.x[candidates]
    dense = (size.covariance_with(u)(at) @ slopes) ** 2 / (size.marginals(at)[1] ** 2 + 0.5)
    alone = gains(at[:0])
    assert float(alone[0]) == pytest.approx(float(dense[0]), rel=0.3)
    assert alone[0] > 5 * alone[1]
    assert gains(at[:1].repeat(30, 1))[0] < 0.6 * alone[0]
