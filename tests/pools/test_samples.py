"""Work that reads a part of the pool, against the same work on all of it."""

import warnings
from dataclasses import replace

import pytest
import torch

import torchrel as tr
from tests.models.reference import kriging, points
from tests.pools.test_importance import CPU, Known, plane
from torchrel.acquisition import U
from torchrel.acquisition.integrated import Integrated
from torchrel.acquisition.pending import BatchRule, Pending
from torchrel.models.adapters.posteriors import Projected, posterior_of
from torchrel.models.calibrated.calibration import PredictionErrors, Widened
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.points import ScoredPoints, correlation_with
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools.draws import Draws


def test_a_pick_from_a_sample_of_the_pool_in_many_inputs_is_among_the_best():
    draws = Draws(0, 100, CPU)
    x, u = (draws.normal(draws.generator("test", size), size) for size in (110, 2000))
    y = plane(1.5)(x) + 0.3 * x[:, 0] * x[:, 1]
    posterior = posterior_of(tr.Kriging(x, y.unsqueeze(1), lengthscale=20.0))
    pool = PoolPosterior.of(System.of([[0]]), [posterior], u, u.new_full((len(u),), 1 / len(u)))
    fitted = FittedSurrogate(posterior, "")
    best = tr.Criterion("sur").rank(pool, [fitted], u[:0], torch.ones(len(u), dtype=torch.bool))[0]
    points, rows = pool.margins[0], torch.arange(len(u))
    scores = Integrated("sur", points, Pending(posterior, u[:0], BatchRule()))(points, None, rows)
    assert scores[best] >= scores.quantile(0.97)


def test_a_pool_with_more_replicates_is_the_same_as_one_that_had_them_from_the_start():
    draws = Draws(0, 2, CPU)
    u = 2 * draws.normal(draws.generator("test"), 600)
    density_ratio = 4 * (-3 / 8 * u.square().sum(1)).exp()

    def pool(rows):
        weights = density_ratio[rows] / len(u[rows])
        posteriors = [Known(plane(2.0)), Known(lambda x: 2 + x[:, 0])]
        drawn = PoolPosterior.of(System.of([[0], [1]]), posteriors, u[rows], weights)
        return replace(drawn, replicates=len(weights) // 50)

    joined, whole = pool(slice(400)).joined(pool(slice(400, 600))), pool(slice(600))
    assert joined.replicates == 12 and torch.equal(joined.u, u)
    assert (joined.pf, joined.sampling_cov) == pytest.approx((whole.pf, whole.sampling_cov))


def test_correlations_read_past_the_widening_are_those_of_the_widened_covariance():
    plain, x = posterior_of(kriging()), points(40, seed=3)
    errors = PredictionErrors([4.0] * 5, [float(plain.marginals(x)[1].median())] * 5)
    posterior = Projected(Widened(plain, errors, 1.0), lambda u: u.clamp(-1, 1.5))
    scored, (mean, std) = ScoredPoints.of(posterior, x), posterior.marginals(x)
    assert torch.equal(scored.mean, mean) and torch.equal(scored.std, std)
    assert (scored.std > 1.5 * scored.plain_std).any()
    expected = posterior.covariance_with(x)(x) / std / std[:, None]
    torch.testing.assert_close(correlation_with(posterior, scored)(scored), expected)


@pytest.mark.parametrize("method", [None, tr.paper_method(pool_size=1000)], ids=["sur", "wco"])
def test_a_pick_leaves_nothing_behind_that_autograd_refuses(method):
    study = tr.Study(tr.Inputs.standard_normal(2), method=method, seed=0)
    for count in (30, 1, 1):
        x = study.ask(count)
        study.tell(x, 1.5 - x[:, 0] + x[:, 1].sin())
    x = study.ask(2).clone().requires_grad_()
    with warnings.catch_warnings(action="ignore", category=tr.ReliabilityWarning):
        result = study.result()
    U(result.model)(x[:, None]).sum().backward()
    assert x.grad.isfinite().all() and x.grad.any()
