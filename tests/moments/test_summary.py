from dataclasses import astuple

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

from tests.models.reference import indicator_matrix, joint, kriging, points, stock_gp, tensor
from torchrel.acquisition import OptimalWCO
from torchrel.moments import failure_moments

POOL = points(150, seed=1)
WEIGHTS = tensor(np.random.default_rng(2).exponential(size=150) / 150)


@pytest.mark.parametrize("build", [kriging, stock_gp])
def test_the_moments_are_those_of_sampled_posterior_paths(build):
    model = build()
    paths = np.random.default_rng(0).multivariate_normal(*joint(model, POOL), 40_000)
    sampled = (paths <= 0.3) @ WEIGHTS.numpy()
    moments = failure_moments(model, POOL, weights=WEIGHTS, threshold=0.3)
    assert moments.mean == pytest.approx(sampled.mean(), rel=0.01)
    assert moments.variance == pytest.approx(sampled.var(), rel=0.03)


@pytest.mark.parametrize(("quadrature", "tolerance"), [("precise", 2e-4), ("arcsine", 2e-3)])
def test_the_moments_are_those_of_the_papers_dense_sums(quadrature, tolerance):
    model, pool = kriging(), points(700, seed=1)
    mean, covariance = joint(model, pool)
    matrix = indicator_matrix(mean, covariance)
    moments = failure_moments(model, pool, quadrature=quadrature, exact=True)
    assert moments.classified == pytest.approx((mean <= 0).mean())
    assert moments.mean == pytest.approx(
        stats.norm.cdf(-mean / covariance.diagonal() ** 0.5).mean()
    )
    assert moments.independent_variance == pytest.approx(matrix.trace() / 700**2)
    assert moments.variance == pytest.approx(matrix.mean(), rel=tolerance)

    with torch.no_grad():
        wco = OptimalWCO(model, pool, quadrature=quadrature, exact=True)(pool[:, None]).numpy()
    sums = (wco + matrix.diagonal() / 700) / 2
    assert abs(sums - matrix.mean(1)).max() < tolerance * matrix.mean(1).max()


def test_a_sample_of_many_uncertain_points_gives_the_variance_within_three_per_cent():
    model, pool = kriging(8), points(4000, seed=1)
    sampled, exact = (failure_moments(model, pool, exact=e).variance for e in (False, True))
    assert sampled != exact and sampled == pytest.approx(exact, rel=0.03)


def test_a_repeated_point_counts_as_one_of_twice_the_weight():
    once = failure_moments(kriging(), POOL)
    assert failure_moments(kriging(), POOL.repeat(2, 1)).variance == pytest.approx(
        once.variance, 1e-3
    )


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_g_do_not_matter(scale):
    plain, scaled = (failure_moments(kriging(scale=s), POOL, threshold=s / 2) for s in (1, scale))
    assert astuple(scaled) == pytest.approx(astuple(plain), rel=1e-5)


@pytest.mark.parametrize(("threshold", "pf"), [(-1e6, 0.0), (1e6, 1.0)])
def test_a_certain_pool_has_no_variance(threshold, pf):
    moments = failure_moments(kriging(), POOL, threshold=threshold)
    assert astuple(moments) == pytest.approx((pf, pf, 0, 0), abs=1e-12)


@pytest.mark.parametrize("build", [kriging, stock_gp])
def test_float32_pools_and_models_give_the_same_moments(build):
    single = failure_moments(build().float(), POOL.float(), weights=WEIGHTS.float())
    expected = failure_moments(build(), POOL, weights=WEIGHTS)
    assert astuple(single) == pytest.approx(astuple(expected), rel=1e-3)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def test_no_tensor_grows_faster_than_the_pool():
    model, pool = kriging(), points(20_000, seed=1)
    with LargestTensor() as largest, torch.no_grad():
        failure_moments(model, pool)
        OptimalWCO(model, pool, X_pending=pool[:2])(pool.unsqueeze(1))
    assert len(pool) <= largest.size < 10 * len(pool)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool": POOL[:0]}, "N × d"),
        ({"pool": POOL[None]}, "N × d"),
        ({"pool": POOL[:, :1]}, "n × 2"),
        ({"pool": POOL / 0}, "NaN or infinity"),
        ({"pool": POOL.numpy()}, "tensor"),
        ({"weights": WEIGHTS[:5]}, "150 points"),
        ({"weights": -WEIGHTS}, "not negative"),
        ({"weights": 0 * WEIGHTS}, "not all zero"),
        ({"threshold": float("nan")}, "threshold"),
        ({"quadrature": "simpson"}, "arcsine"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        failure_moments(kriging(), **{"pool": POOL} | options)
