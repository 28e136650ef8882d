import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.models.reference import (
    indicator_matrix,
    joint,
    kriging,
    normal_nodes,
    observed,
    points,
    stock_gp,
    tensor,
)
from torchrel import Criterion, Kriging
from torchrel.acquisition import SUR, OptimalWCO
from torchrel.models.adapters.kriging import process_of
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System

POOL = points(30, seed=1)
WEIGHTS = tensor(np.random.default_rng(2).uniform(0.5, 1.5, 30) / 30)
CANDIDATES = tensor([[-1.2, 0.6], [0.2, 1.9], [1.5, 1.0], [-0.3, -0.8]])
WAITING = tensor([[0.4, 1.6]])


@pytest.mark.parametrize("build", [kriging, stock_gp])
def test_wco_is_the_variance_that_clearing_a_points_row_and_column_removes(build):
    model = build()
    mean, covariance = joint(model, POOL)
    matrix = indicator_matrix(mean - 0.2, covariance)
    others = [np.delete(np.arange(30), i) for i in range(30)]
    removed = np.array([matrix.sum() - matrix[np.ix_(rest, rest)].sum() for rest in others])
    w = WEIGHTS.numpy()
    for weights, expected in (
        (None, removed / 30),
        (WEIGHTS, 2 * matrix @ w - w.min() * matrix.diagonal()),
    ):
        with torch.no_grad():
            found = OptimalWCO(model, POOL, weights=weights, threshold=0.2)(POOL[:, None])
        assert_allclose(found, expected, atol=2e-3 * expected.max())


def expected_variance(model, x, innovations, chances):
    """E[Var[Pf]] once the values at `x` are known, by summing Eq. 38 for each set of values."""
    means, covariance = observed(*joint(model, torch.cat([POOL, x])), len(x), innovations)
    return chances @ (indicator_matrix(means, covariance) @ WEIGHTS.numpy() @ WEIGHTS.numpy())


@pytest.mark.parametrize("build", [kriging, stock_gp])
def test_sur_is_the_brute_force_expected_drop_in_variance(build):
    model = build()
    now = WEIGHTS.numpy() @ indicator_matrix(*joint(model, POOL)) @ WEIGHTS.numpy()
    drops = [now - expected_variance(model, x[None], *normal_nodes(60)) for x in CANDIDATES]
    with torch.no_grad():
        assert_allclose(SUR(model, POOL, weights=WEIGHTS)(CANDIDATES[:, None]), drops, rtol=0.03)


@pytest.mark.parametrize(
    ("batch", "fantasies", "tolerance"),
    [("mmse", None, 0.1), ("mmse", 301, 0.02), ("mape", None, 0.05)],
)
def test_sur_with_a_pending_point_is_the_further_drop(batch, fantasies, tolerance):
    model = kriging()
    first, first_chances = normal_nodes(16 if batch == "mmse" else 1)
    second, second_chances = normal_nodes(20)
    both = np.column_stack([first.repeat(20), np.tile(second[:, 0], len(first))])
    chances = np.outer(first_chances, second_chances).ravel()
    before = expected_variance(model, WAITING, first, first_chances)
    drops = [
        before - expected_variance(model, torch.cat([WAITING, x[None]]), both, chances)
        for x in CANDIDATES[:3]
    ]
    sur = SUR(model, POOL, weights=WEIGHTS, batch=batch, fantasies=fantasies, X_pending=WAITING)
    assert_allclose(sur(CANDIDATES[:3, None]), drops, rtol=tolerance)


def pick(name, process, u, waiting):
    """As a study picks: the best point's index, and the posterior on the pool."""
    pool = PoolPosterior.of(System.of([[0]]), [process], u, None)
    fitted, allowed = FittedSurrogate(process, ""), torch.ones(len(u), dtype=torch.bool)
    return Criterion(name).rank(pool, [fitted], waiting, allowed)[0], pool.margins[0]


@pytest.mark.parametrize(("name", "kind"), [("wco", OptimalWCO), ("sur", SUR)])
@pytest.mark.parametrize(("n", "pending"), [(8, 0), (12, 0), (16, 0), (16, 1)])
def test_a_studys_screened_pick_is_within_one_per_cent_of_the_exact_best(name, kind, n, pending):
    model, pool = kriging(n), points(2500, seed=n)
    best, scored = pick(name, process_of(model), pool, WAITING[:pending])
    exact = kind(model, pool, exact=True, X_pending=WAITING[:pending])(pool[:, None])
    # A study keeps sur to points whose own sign is in doubt. wco's best is one of those anyway.
    rivals = exact[scored.misclassification > 0.01] if name == "sur" else exact
    assert exact[best] >= 0.99 * rivals.max()


@pytest.mark.parametrize("seed", range(3))
def test_wco_finds_its_best_among_the_most_doubtful_of_many_candidates(seed):
    x = 1.5 * points(30, seed=seed)
    model = Kriging(x, (3 * x).sin().sum(1, True), lengthscale=0.3, variance=1.0)
    best, scored = pick("wco", process_of(model), points(4000, seed=9), WAITING[:0])
    assert (scored.misclassification > 0.01).sum() > 2500
    exact = OptimalWCO(model, scored.x, exact=True)(scored.x[:, None])
    assert exact[best] >= 0.99 * exact.max()


def test_a_large_call_is_screened_and_keeps_the_exact_best():
    model, pool = kriging(8), points(12_000, seed=1)
    x = pool[:3000, None]
    screened, exact = (OptimalWCO(model, pool, exact=e)(x) for e in (False, True))
    assert not torch.equal(screened, exact)
    assert exact[screened.argmax()] >= 0.99 * exact.max()
    assert screened.max().item() == pytest.approx(exact[screened.argmax()].item(), rel=1e-5)
