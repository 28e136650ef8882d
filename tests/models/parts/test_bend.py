"""Margins that each read their own spot of a field."""

import pytest
import torch

from tests.models.reference import data_of
from torchrel.models.arrays.shared import SharedKriging
from torchrel.models.selection.choice import AutoKriging
from torchrel.problems._parts import exponential_field

SEEDED = torch.Generator().manual_seed(1)


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=SEEDED)


U, NEW = 1.3 * normal(60, 8), 1.3 * normal(200, 8)


def spots(u):
    return 4 - 0.3 * u[:, :1] - (0.4 * exponential_field(u[:, 1:], 0.2, cells=30)).exp()


@pytest.fixture(scope="module")
def array():
    return SharedKriging(AutoKriging(), 1).fit(data_of(U, spots(U)), None)[0]


def test_a_bend_fitted_to_one_margin_lets_all_the_others_find_their_own(array):
    truth, basis = spots(NEW), torch.cat([U, torch.ones_like(U[:, :1])], 1)
    planes = torch.linalg.pinv(basis) @ spots(U)
    by_planes = (NEW @ planes[:-1] + planes[-1] - truth).abs().mean(0)
    errors = (array.band(NEW, NEW.new_zeros(1, 1))[0] - truth).abs().mean(0)
    assert (errors < 0.2 * by_planes).all()


def test_the_governing_margin_has_the_posterior_of_its_own_kriging(array):
    columns = array.extreme.columns_at(NEW)
    bent = [k for k in columns.unique().tolist() if "bend" in array.member(k).description]
    column = max(bent, key=columns.tolist().count)
    x, own = NEW[columns == column], array.member(column).posterior
    (mean, std), (own_mean, own_std) = array.posterior.marginals(x), own.marginals(x)
    assert torch.allclose(mean / std, own_mean / own_std, rtol=0.02)
    correlation = array.posterior.covariance_with(x)(x) / std.outer(std)
    assert torch.allclose(
        correlation, own.covariance_with(x)(x) / own_std.outer(own_std), atol=0.02
    )


def test_points_of_a_pool_get_the_same_answer_when_they_are_asked_for_again(array):
    mean = array.posterior.marginals(NEW)[0]
    assert torch.equal(array.posterior.marginals(NEW[[7, 3]])[0], mean[[7, 3]])
    moved = NEW[[7, 3]].clone()
    moved[:, 1] += 1  # The same key, and yet other points.
    assert torch.equal(array.posterior.marginals(moved)[0], array.extreme.governing(moved).mean)
