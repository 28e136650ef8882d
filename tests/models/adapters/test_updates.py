import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.models.reference import data_of, dense_posterior, points, wavy
from torchrel import FixedKriging
from torchrel.models.adapters.updates import PoolCache
from torchrel.models.gp.process import Process
from torchrel.models.selection.fixed import FixedState

POOL = points(300, seed=1)
U = 1.5 * points(150)


def bumpy(u):
    return wavy(u) + torch.cos(4 * u[:, 1]) * torch.sin(3 * u[:, 0])


def fitted(surrogate, count, n, noise=None, theta=(-1.2, -1.0)):
    """On `n` points, with parameters that date from `count`."""
    state = FixedState((*theta, *[-5.0] * (noise is not None)), count, count, count)
    return surrogate.rebuild(data_of(U[:n], bumpy(U[:n]), noise), state)


@settings(max_examples=20)
@given(
    st.sampled_from(["gaussian", "matern52", "matern32"]),
    st.sampled_from(["constant", "linear", "quadratic"]),
    st.integers(8, 30),
    st.sampled_from([0, 1, 7, 120]),
)
def test_an_updated_pool_has_the_posterior_of_the_dense_formula(kernel, trend, count, more):
    n = count + more
    now = fitted(FixedKriging(kernel, trend), count, n)
    mean, std = now.through(PoolCache()).posterior.marginals(POOL)
    prior = now.posterior.prior
    lengthscale = prior.covariance.terms[0][1].exp().numpy()
    expected, covariance = dense_posterior(
        U[:n], bumpy(U[:n]), POOL, kernel, trend, lengthscale, prior.variance
    )
    assert_allclose(mean, expected, atol=1e-5)
    assert_allclose(std**2, covariance.diagonal(), atol=1e-7 * prior.variance)


@pytest.mark.parametrize("noise", [None, 0.1, "estimate"])
def test_a_hit_skips_the_old_rows_and_gives_the_bits_of_a_miss(noise, monkeypatch):
    cache, skips, sweep = PoolCache(), [], Process.sweep

    def spy(self, z, skip=0):
        skips.append(skip)
        return sweep(self, z, skip)

    monkeypatch.setattr(Process, "sweep", spy)
    steps = [fitted(FixedKriging(), 60, n, noise) for n in (60, 61, 65)]
    hits = [step.through(cache).posterior.marginals(POOL) for step in steps]
    assert skips == [0, 60, 60]
    for step, hit in zip(steps, hits, strict=True):
        miss = step.through(pickle.loads(pickle.dumps(cache))).posterior.marginals(POOL)
        assert all(map(torch.equal, hit, miss))
        assert_allclose(hit[1], step.posterior.marginals(POOL)[1], rtol=1e-6)


@pytest.mark.parametrize(
    ("count", "theta", "pool"),
    [(20, (-1.2, -1.0), POOL + 1), (20, (-0.6, -1.0), POOL), (21, (-1.2, -1.0), POOL)],
)
def test_another_pool_or_another_fit_is_never_served_from_the_cache(count, theta, pool):
    cache = PoolCache()
    fitted(FixedKriging(), 20, 20).through(cache).posterior.marginals(POOL)
    later = fitted(FixedKriging(), count, 23, theta=theta)
    found = later.through(cache).posterior.marginals(pool)[1]
    assert_allclose(found, later.posterior.marginals(pool)[1], rtol=1e-6)


def test_parameters_are_kept_until_new_data_speak_against_them():
    surrogate, y = FixedKriging("matern52"), bumpy(U)
    first, state = surrogate.fit(data_of(U[:100], y[:100]), None)
    expected = first.posterior.marginals(U[100:101])[0]

    def after(value):
        return surrogate.fit(data_of(U[:101], torch.cat([y[:100], value])), state)

    quiet, kept = after(expected)
    assert kept.theta == state.theta
    assert quiet.posterior.marginals(U[100:101])[1] < 1e-4
    refitted = after(expected + 30)[1]
    assert refitted.fitted == 101 and sum(refitted.theta) < sum(state.theta) - 0.1
