from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from tests.pools.test_importance import CPU, Known, plane
from torchrel import ImportancePool, LatinHypercubePool, MonteCarloPool
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools.draws import Draws
from torchrel.pools.plain import GrowthState

PREDICT = partial(PoolPosterior.of, System.of([[0]]), [Known(plane(2.5))])
both_kinds = pytest.mark.parametrize("kind", [MonteCarloPool, LatinHypercubePool])


def draw(pool, seed=0, state=None, step=0):
    return pool.draw(PREDICT, Draws(seed, 3, CPU), state, step, torch.zeros(0, 3))[0]


@both_kinds
def test_a_pool_is_standard_normal_evenly_weighted_and_set_by_the_seed(kind):
    drawn = draw(kind(2000))
    assert stats.kstest(drawn.u.flatten(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(drawn.u.T) - np.eye(3)).max() < 0.08
    assert (drawn.weights == 1 / 2000).all()
    assert torch.equal(draw(kind(2000), step=7).u, drawn.u)
    assert not torch.equal(draw(kind(2000), seed=1).u, drawn.u)


def test_a_latin_hypercube_has_one_point_in_each_stratum_of_each_input():
    strata = np.floor(500 * stats.norm.cdf(draw(LatinHypercubePool(500)).u))
    assert (np.sort(strata, 0) == np.arange(500)[:, None]).all()


@both_kinds
def test_the_design_is_drawn_from_the_pool_without_repeats(kind):
    design = kind(200).design(Draws(0, 3, CPU), 12, 0)
    assert len(design.unique(dim=0)) == 12
    assert (design[:, None] == draw(kind(200)).u).all(-1).any(-1).all()


@both_kinds
def test_a_growing_pool_keeps_its_points_and_reaches_the_binomial_error_asked(kind):
    pool = kind(100, grow=True)
    small = draw(pool)
    large, state = pool.refine(PREDICT, Draws(0, 3, CPU), GrowthState(), 0, small, 0.05)
    pf, size = stats.norm.sf(2.5), len(large.u)
    assert 0.025 < large.sampling_cov < 0.05
    assert large.sampling_cov == pytest.approx(
        ((1 - large.pf) / (large.pf * size)) ** 0.5, rel=1e-3
    )
    assert large.pf == pytest.approx(pf, rel=0.15)
    assert torch.equal(large.u[:100], small.u) and len(large.u[:, 0].unique()) == size
    assert torch.equal(draw(pool, state=state).u, large.u)
    assert kind(100).refine(PREDICT, Draws(0, 3, CPU), GrowthState(), 0, small, 0.05)[0] is small


@pytest.mark.parametrize("kind", [MonteCarloPool, LatinHypercubePool, ImportancePool])
def test_a_size_that_is_no_count_is_refused(kind):
    for size in (0, -5):
        with pytest.raises(ValueError, match="size must be at least"):
            kind(size)
    for size in (1e4, True, "many"):
        with pytest.raises(TypeError, match="size must be a whole number"):
            kind(size)
