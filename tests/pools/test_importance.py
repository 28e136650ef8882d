import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from tests.models.reference import tensor
from torchrel import ImportancePool
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools.design import wide_design
from torchrel.pools.draws import Draws
from torchrel.pools.mixture import Mixture, tempered

CPU = torch.device("cpu")


@dataclass
class Known:
    """A surrogate that is all but sure of the true g."""

    g: object

    def marginals(self, x):
        return self.g(x), torch.full_like(x[:, 0], 0.01)


def plane(beta):
    return lambda u: beta - u.sum(1) / math.sqrt(u.shape[1])


def estimate(g, dim, seed, cov):
    """As a study uses the pool: a few steps of adaptation, then the final sample."""
    pool, draws, state = ImportancePool(), Draws(seed, dim, CPU), None
    predict = partial(PoolPosterior.of, System.of([[0]]), [Known(g)])
    for step in range(3):
        drawn, state = pool.draw(predict, draws, state, step, tensor(np.zeros((0, dim))))
    return pool.refine(predict, draws, state, 3, drawn, cov)[0]


@pytest.mark.parametrize(
    ("g", "dim", "pf"),
    [
        (plane(0.0), 2, 0.5),
        (plane(4.0), 1, stats.norm.sf(4)),
        (plane(6.0), 2, stats.norm.sf(6)),
        (plane(4.0), 30, stats.norm.sf(4)),
        (lambda u: 5 - u.abs().amax(1), 3, 1 - (1 - 2 * stats.norm.sf(5)) ** 3),
        (lambda u: 5.5 - u.norm(dim=1), 2, stats.chi(2).sf(5.5)),
        (lambda u: 3 - u.amin(1), 2, stats.norm.sf(3) ** 2),
        (plane(4.0), 300, stats.norm.sf(4)),
        (lambda u: u.square().sum(1) - stats.chi2(10).ppf(1e-4), 10, 1e-4),
        (lambda u: u.square().sum(1) - stats.chi2(100).ppf(1e-5), 100, 1e-5),
        (lambda u: u[:, :30].square().sum(1) - stats.chi2(30).ppf(1e-4), 60, 1e-4),
        (lambda u: stats.chi2(100).isf(1e-5) - u.square().sum(1), 100, 1e-5),
        (lambda u: 3.5 - u[:, :4].amax(1), 60, 1 - stats.norm.cdf(3.5) ** 4),
    ],
    ids=[
        *("half", "one input", "1e-9", "30 inputs", "six modes", "ring", "corner", "300 inputs"),
        *("bowl", "bowl in 100", "bowl in half the inputs", "dome in 100", "four modes in 60"),
    ],
)
def test_the_weights_give_the_closed_form_pf_within_the_stated_error(g, dim, pf):
    drawn = estimate(g, dim, seed=0, cov=0.015)
    assert drawn.sampling_cov <= 1.15 * 0.015
    found = float(drawn.weights @ (g(drawn.u) <= 0).double())
    assert found == pytest.approx(pf, rel=3.5 * drawn.sampling_cov)


def test_replicates_state_a_safe_error_from_far_fewer_points_than_independent_ones_need():
    pf, cov = stats.norm.sf(3.5), 0.002
    drawns = [estimate(plane(3.5), 2, seed, cov) for seed in range(12)]
    errors = [drawn.weights @ (plane(3.5)(drawn.u) <= 0).double() / pf - 1 for drawn in drawns]
    # The surrogate's own doubt is left out of these errors, and out of the stated variance.
    stated = np.mean([drawn.sampling_variance / pf**2 for drawn in drawns])
    assert np.mean(np.square(errors)) < 2.5 * stated < 2.5 * (1.15 * cov) ** 2
    if_independent = np.mean([replace(each, replicates=1).sampling_variance for each in drawns])
    assert stated < if_independent / pf**2 / 3


def test_a_mixtures_weights_are_unbiased_and_its_stated_variance_is_safe():
    centres, widths = tensor([[2.5, 2.0], [-1.0, 3.0]]), tensor([[0.5, 0.9], [1.0, 0.3]])
    mixture = Mixture(centres, tensor([3.0, 1.0]), widths, tensor([0.6, 1.3]))
    draws = Draws(0, 2, CPU)
    drawns = [
        PoolPosterior.of(
            System.of([[0]]), [Known(plane(3.5))], *mixture.sample(draws, generator, 1001)
        )
        for generator in np.random.default_rng(0).spawn(200)
    ]
    found = np.array([drawn.pf for drawn in drawns])
    assert found.mean() == pytest.approx(stats.norm.sf(3.5), abs=3.5 * stats.sem(found))
    assert np.mean([drawn.sampling_variance for drawn in drawns]) > 0.8 * found.var()
    moments = [[o.weights.sum(), o.weights @ o.u[:, 0], o.weights @ o.u[:, 1] ** 2] for o in drawns]
    assert_allclose(np.mean(moments, 0), [1, 0, 1], atol=0.03)


def test_tempering_spreads_only_weights_that_count_as_too_few_points():
    logs = -tensor(np.arange(1000.0))
    weights, whole = tempered(logs, 50)
    assert not whole and 1 / weights.square().sum() >= 50 and (weights.diff() <= 0).all()
    weights, whole = tempered(logs / 500, 50)
    assert whole
    assert_allclose(weights, torch.softmax(logs / 500, 0))


@pytest.mark.parametrize("dim", [1, 2, 6, 40])
def test_the_first_design_starts_at_the_origin_and_reaches_far_without_crowding(dim):
    draws = Draws(0, dim, CPU)
    design = wide_design(draws, draws.generator("design"), 10)
    assert design.shape == (10, dim) and not design[0].any()
    assert design.norm(dim=1).max() >= 4 and torch.pdist(design).min() > 0.3
    assert (design.amin(0) < 0).all() and (design.amax(0) > 0).all()
