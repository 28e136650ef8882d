import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.models.reference import dense_posterior, points, tensor, wavy
from torchrel import Kriging
from torchrel.models.adapters.kriging import process_of
from torchrel.models.gp.interpolation import interpolated

CROWD = points(60_000, seed=1)


class Counted:
    def __init__(self, function):
        self.function, self.points = function, 0

    def __call__(self, z):
        self.points += len(z)
        return self.function(z)


def smooth(z):
    return torch.stack([z.sum(1).sin(), 0.1 + torch.exp(-z[:, 0].square()) * z[:, -1].square()])


@settings(max_examples=10)
@given(st.sampled_from([1, 2]), st.floats(0.7, 1.0), st.floats(-30, 30))
def test_a_smooth_function_is_reproduced_from_few_values(dim, side, shift):
    exact, z = Counted(lambda z: smooth(z - shift)), CROWD[:, :dim] + shift
    found = interpolated(exact, z, tensor([side] * dim), 0.0)
    assert exact.points < len(z) / 3
    assert_allclose(found, smooth(z - shift), atol=1e-11)


def test_cells_with_a_kink_and_far_or_nan_points_are_computed_exactly():
    def kinked(z):
        return torch.stack([(z[:, 0] - 0.3).abs(), torch.full_like(z[:, 1], 0.01)])

    # A crowd that is too far out for its cells to be numbered.
    z = torch.cat([CROWD, CROWD[:2000] + 1e12, tensor([[torch.nan, 0]] * 1000)])
    assert_allclose(interpolated(kinked, z, tensor([1.0, 1.0]), 0.0), kinked(z), atol=1e-12)


@pytest.mark.parametrize("trend", ["constant", "quadratic"])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_crowded_pool_has_the_posterior_of_the_dense_formula(trend, scale):
    x, lengthscale = 1.5 * points(45), np.array([0.45, 0.6])
    y = scale * wavy(x)
    process = process_of(
        Kriging(x, y[:, None], trend=trend, lengthscale=lengthscale, variance=scale**2)
    )
    assert process.interpolates(CROWD)
    mean, std = (part[::150] for part in process.marginals(CROWD))
    expected, covariance = dense_posterior(
        x, y, CROWD[::150], "gaussian", trend, lengthscale, scale**2
    )
    assert_allclose(mean, expected, atol=1e-6 * scale)
    assert_allclose(std**2, covariance.diagonal(), atol=1e-8 * scale**2)


@pytest.mark.parametrize(("n", "lengthscale"), [(50, 0.5), (200, 0.7), (100, 8.0)])
def test_the_deviation_keeps_its_digits_at_and_next_to_the_data(n, lengthscale):
    x = points(n)
    process = process_of(Kriging(x, wavy(x)[:, None], lengthscale=lengthscale))
    near = torch.cat([x + gap for gap in (0, 1e-6, 1e-4, 1e-2)])
    mean, std = (part[: len(near)] for part in process.marginals(torch.cat([near, CROWD])))
    exact_mean, exact_std = process.marginals(near)
    assert ((mean - exact_mean).abs() < 1e-3 * exact_std + 1e-6 * (lengthscale > 1)).all()
    assert_allclose(std, exact_std, rtol=5e-3)


def test_rough_kernels_more_inputs_and_gradients_take_the_direct_way():
    x, wide = points(45), points(45, 3)
    y = wavy(x)[:, None]
    assert not process_of(Kriging(x, y, kernel="matern52")).interpolates(CROWD)
    assert not process_of(Kriging(wide, y)).interpolates(points(60_000, 3))
    assert not process_of(Kriging(x, y)).interpolates(CROWD.clone().requires_grad_())
