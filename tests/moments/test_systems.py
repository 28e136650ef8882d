import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.models.reference import joint, kriging, points, tensor, wavy, wavy_data
from torchrel import Kriging
from torchrel.models.adapters.kriging import process_of
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System

STATES = np.array(list(itertools.product([False, True], repeat=4)))
CHANCES = np.random.default_rng(0).uniform(size=(4, 6)) ** np.array([1, 1, 1, 5, 30, 0])
systems = st.lists(st.sets(st.integers(0, 3), min_size=1), min_size=1, max_size=5)


def failing(cut_sets, states):
    return np.any([states[..., list(members)].all(-1) for members in cut_sets], 0)


def enumerated(cut_sets, chances):
    states = STATES[failing(cut_sets, STATES)][..., None]
    return np.where(states, chances, 1 - chances).prod(1).sum(0)


@given(systems)
def test_the_probability_is_that_of_enumerating_all_states(cut_sets):
    system = System.of(cut_sets)
    assert_allclose(system.probability(tensor(CHANCES).unbind()), enumerated(cut_sets, CHANCES))
    assert system.fails(tensor(1.0 - STATES)).tolist() == failing(cut_sets, STATES).tolist()


@given(systems, st.integers(0, 3))
def test_influence_is_the_chance_that_a_margin_decides(cut_sets, margin):
    failed, safe = CHANCES.copy(), CHANCES.copy()
    failed[margin], safe[margin] = 1, 0
    found = System.of(cut_sets).influence(tensor(CHANCES).unbind(), margin)
    assert_allclose(found, enumerated(cut_sets, failed) - enumerated(cut_sets, safe), atol=1e-14)


@given(systems)
def test_the_likeliest_cut_set_bounds_the_probability(cut_sets):
    likeliest = System.of(cut_sets).log_likeliest(tensor(CHANCES).log().unbind()).exp().numpy()
    ratio = enumerated(cut_sets, CHANCES) / likeliest
    assert (ratio > 1 - 1e-9).all() and (ratio < len(cut_sets) + 1e-9).all()


def test_a_long_series_and_one_more_margin_follow_the_product_rule():
    chances = tensor(np.linspace(0.001, 0.05, 60)).unsqueeze(1)
    system = System.of([[k] for k in range(59)]).or_else(59)
    assert_allclose(system.probability(chances.unbind()), 1 - (1 - chances).prod(0))


@pytest.mark.parametrize("cut_sets", [[[0], [1]], [[0, 1]]], ids=["series", "parallel"])
def test_a_systems_variance_covers_that_of_sampled_paths_within_a_factor_of_two(cut_sets):
    x, pool = wavy_data(14, seed=3)[0], points(200, seed=1)
    models = [kriging(), Kriging(x, wavy(x.flip(1))[:, None] - 1, lengthscale=[1.5, 0.8])]
    rng = np.random.default_rng(0)
    paths = np.stack([rng.multivariate_normal(*joint(m, pool), 10_000) for m in models], -1)
    sampled = failing(cut_sets, paths <= 0).mean(1)
    fields = [process_of(model) for model in models]
    outlook = PoolPosterior.of(System.of(cut_sets), fields, pool, pool.new_full((200,), 1 / 200))
    assert outlook.pf == pytest.approx(sampled.mean(), rel=0.02)
    variance = outlook.cross_variance(1000) + outlook.independent_variance
    assert 0.9 < variance / sampled.var() < 2.1
