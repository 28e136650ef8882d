"""Work that reads a part of the pool, against the same work on all of it."""

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.pools.test_importance import CPU, Known, estimate, plane
from torchrel.acquisition.integrated import Integrated
from torchrel.acquisition.pending import BatchRule, Pending
from torchrel.models.adapters.posteriors import posterior_of
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools.draws import Draws


@pytest.mark.parametrize("beta", [3.48, 3.3, 3.9])
def test_a_rivals_change_to_pf_is_found_from_a_part_of_the_pool(beta):
    pool = estimate(plane(3.5), 3, seed=0, cov=0.01)
    assert len(pool.u) > 10_000
    exact = stats.norm.sf(beta) - stats.norm.sf(3.5)
    assert pool.change(0, Known(plane(beta)), 2048) == pytest.approx(exact, rel=0.3)


def test_a_pick_from_a_sample_of_the_pool_in_many_inputs_is_among_the_best():
    draws = Draws(0, 100, CPU)
    x, u = (draws.normal(draws.generator("test", size), size) for size in (110, 2000))
    y = plane(1.5)(x) + 0.3 * x[:, 0] * x[:, 1]
    posterior = posterior_of(tr.Kriging(x, y.unsqueeze(1), lengthscale=20.0))
    pool = PoolPosterior.of(System.of([[0]]), [posterior], u, u.new_full((len(u),), 1 / len(u)))
    fitted = FittedSurrogate(posterior, "", lambda: None)
    best = tr.Criterion("sur").rank(pool, [fitted], u[:0], torch.ones(len(u), dtype=torch.bool))[0]
    points, rows = pool.margins[0], torch.arange(len(u))
    scores = Integrated("sur", points, Pending(posterior, u[:0], BatchRule()))(points, None, rows)
    assert scores[best] >= scores.quantile(0.97)
