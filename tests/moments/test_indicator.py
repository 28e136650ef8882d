import mpmath
import numpy as np
import pytest
import torch
from botorch.utils.probability.bvn import bvnu
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from tests.models.reference import exact_indicator_covariance, tensor
from torchrel.moments import indicator_correlation, indicator_covariance
from torchrel.moments.indicator import _few_strong_pairs, normal_cdf

# The error peaks where two scores are close but not equal.
H = tensor(np.linspace(-5, 5, 41) + 0.0013).unsqueeze(1)
K = H + tensor([0, *np.logspace(-3, 0.9, 30), *-np.logspace(-3, 0.9, 30)])
scores = st.floats(-50, 50)


def by_bvnu(h, k, rho):
    h, k, rho = torch.broadcast_tensors(h, k, rho)
    return bvnu(rho, -h, -k) - torch.special.ndtr(h) * torch.special.ndtr(k)


@pytest.mark.parametrize(
    ("quadrature", "dtype", "moderate", "extreme"),
    [
        ("arcsine", torch.float64, 3e-5, 3e-4),
        ("arcsine", torch.float32, 3e-5, 3e-4),
        ("precise", torch.float64, 1e-14, 1e-6),
        ("paper2", torch.float64, 4e-3, 4e-2),
        ("paper3", torch.float64, 4e-3, 4e-2),
    ],
)
def test_each_rule_is_within_its_stated_error_of_bvnu(quadrature, dtype, moderate, extreme):
    for rho in tensor([-1, -0.9999, -0.9, -0.3, 0, 0.5, 0.9, 0.99, 0.9999, 1]):
        k = K if rho >= 0 else -K
        found = indicator_covariance(H, k, rho.to(dtype), quadrature)
        assert found.dtype == dtype
        assert (found - by_bvnu(H, k, rho)).abs().max() < (extreme if abs(rho) > 0.9 else moderate)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("power", [1, 7])
def test_a_large_tile_is_as_exact_whether_few_or_many_pairs_are_strong(power, transposed):
    generator = np.random.default_rng(0)
    h, k = (tensor([*2 * generator.standard_normal(n), 13.5, -38]) for n in (300, 200))
    h, k, rho = h[:, None], k[None], tensor(generator.uniform(-1, 1, (302, 202))) ** power
    rho[0, :4] = tensor([1, -1, 0.5, -0.5])
    if transposed:
        h, k, rho = k.T, h.T, rho.T
    assert (_few_strong_pairs(h, k, rho.float()) is not None) == (power == 7)
    error = (indicator_covariance(h, k, rho.float()) - by_bvnu(h, k, rho)).abs()
    assert error.max() < 3e-4 and error[rho.abs() <= 0.9].max() < 3e-5


def test_a_large_tile_broadcasts_and_has_gradients():
    h, k, rho = H.float(), H.T.float(), torch.full((20, 1, 41, 41), 0.3)
    expected = by_bvnu(H, H.T, tensor(0.3)).expand(20, 2, 41, 41)
    assert_allclose(indicator_covariance(h.expand(2, 41, 1), k, rho), expected, atol=3e-5)
    (slope,) = torch.autograd.grad(indicator_covariance(h, k, rho.requires_grad_()).sum(), rho)
    density = stats.multivariate_normal(cov=[[1, 0.3], [0.3, 1]]).pdf(H[20].repeat(2))
    assert slope[0, 0, 20, 20].item() == pytest.approx(density, rel=1e-3)


@pytest.mark.parametrize("rho", [-1.0, -0.7, 0.2, 0.999, 1.0])
def test_the_other_tests_oracle_agrees_with_bvnu(rho):
    found = exact_indicator_covariance(H.numpy(), K.numpy(), rho)
    assert_allclose(found, by_bvnu(H, K, tensor(rho)), atol=1e-8)


def test_the_papers_rules_are_those_of_its_appendix():
    h, k, rho = 0.3, -0.5, 0.8

    def slope(share):  # A.11
        r = share * rho
        return stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf([h, k])

    two = rho / 2 * (slope((3 - 3**0.5) / 6) + slope((3 + 3**0.5) / 6))
    three = (
        rho / 18 * (5 * slope((1 - 0.6**0.5) / 2) + 8 * slope(0.5) + 5 * slope((1 + 0.6**0.5) / 2))
    )
    for name, expected in (("paper2", two), ("paper3", three)):
        assert indicator_covariance(*tensor([h, k, rho]), name).item() == pytest.approx(expected)


@given(scores, scores, st.floats(-1, 1))
def test_it_is_symmetric_bounded_by_the_misclassification_and_has_finite_gradients(h, k, rho):
    arguments = tensor([h, k, rho]).requires_grad_()
    value = indicator_covariance(*arguments)
    mirrored = [indicator_covariance(*tensor(a)).item() for a in ([k, h, rho], [-h, k, -rho])]
    assert mirrored == pytest.approx([value.item(), -value.item()], rel=1e-9, abs=1e-100)
    assert abs(value.item()) <= 1.1 * stats.norm.cdf(-max(abs(h), abs(k))) + 1e-100
    assert torch.autograd.grad(value, arguments)[0].isfinite().all()


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.8])
def test_its_slope_in_rho_is_the_bivariate_density(rho):
    arguments = tensor([0.3, -0.5, rho]).requires_grad_()
    (gradient,) = torch.autograd.grad(indicator_covariance(*arguments, "precise"), arguments)
    density = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).pdf([0.3, -0.5])
    assert gradient[2].item() == pytest.approx(density, rel=1e-10)


def test_the_indicator_correlation_is_that_of_sampled_indicators():
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 200_000)
    sampled = np.corrcoef((draws < [0.4, -0.9]).T)[0, 1]
    assert indicator_correlation(*tensor([0.4, -0.9, 0.7])).item() == pytest.approx(
        sampled, abs=5e-3
    )


@pytest.mark.parametrize(
    ("h", "k", "rho", "expected"),
    [(0.8, -2, 0, 0), (0.8, 0.8, 1, 1), (0.8, -0.8, -1, -1), (5, 5, 1, 1), (60, 0.1, 0.9, 0)],
)
def test_the_indicator_correlation_has_the_limits_of_eq_47_to_49(h, k, rho, expected):
    assert indicator_correlation(*tensor([h, k, rho])).item() == pytest.approx(expected, abs=1e-4)


def test_the_normal_cdf_keeps_its_digits_far_into_the_tail():
    t = [-37.0, -20.0, -8.0, 0.3]
    assert_allclose(normal_cdf(tensor(t)), [float(mpmath.ncdf(v)) for v in t], rtol=1e-12)


def test_an_unknown_rule_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match="arcsine, precise"):
        indicator_covariance(H, H, H, "simpson")
