"""A user's acquisition function in a study's loop."""

import math

import pytest
import torch
from botorch.acquisition import AcquisitionFunction, PosteriorStandardDeviation
from scipy.integrate import quad
from scipy.stats import norm

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, plane, small_budgets, values, wavy
from tests.truth import assert_right

pytestmark = small_budgets


def started(criterion, size=5000, **options):
    method = tr.Method(tr.FixedKriging(), tr.MonteCarloPool(size), criterion, tr.UStop())
    study = tr.Study(PLANE_INPUTS, method=method, seed=0, **options)
    X = study.ask(12)
    study.tell(X, values(wavy, X))
    return study


def own_u(model, pool, weights):
    return tr.acquisition.U(model)


def test_a_function_picks_the_batch_of_the_built_in_criterion_that_it_wraps():
    assert torch.equal(started(own_u).ask(3), started("u").ask(3))


def test_it_gets_the_weighted_pool_and_finds_the_probability_of_a_plane():
    sums = []

    def criterion(model, pool, weights):
        sums.append(float(weights @ (pool[:, 0] > 1).double()))
        return tr.acquisition.SUR(model, pool, weights=weights)

    def g(**x):
        # A plain plane is learnt before the criterion has a turn.
        return plane(**x) * (2 + math.sin(sum(x.values())))

    result = tr.analyze(g, PLANE_INPUTS, method=tr.Method(criterion=criterion), seed=0)
    assert_right(result, norm.sf(2))
    # Without its weights, most of the pool would lie there.
    assert sums[0] == pytest.approx(norm.sf(1), rel=0.3)


def test_an_analytic_function_that_refuses_pending_points_still_spreads_its_batch():
    study = started(lambda model, pool, weights: PosteriorStandardDeviation(model))
    assert torch.pdist(study.ask(4)).min() > 0.5


def test_in_a_system_it_serves_each_margin_in_turn():
    def g(x1, x2):
        return 2.5 - x1 + 0.1 * x2**2, 2.5 - x2 + 0.1 * x1**2

    at_a_point = []

    def criterion(model, pool, weights):
        at_a_point.append(float(model.posterior(pool.new_tensor([[4.0, 0.0]])).mean))
        return tr.acquisition.SUR(model, pool, weights=weights)

    method = tr.Method(tr.FixedKriging("matern52"), criterion=criterion)
    study = tr.Study(PLANE_INPUTS, method=method, system="series", seed=0)
    X = torch.cartesian_prod(*[torch.tensor([-4.0, 0.0, 4.0, 6.0], dtype=torch.float64)] * 2)
    study.tell(X, torch.stack(g(*X.T), 1))
    study.ask(4)
    # At that point the first margin fails and the second holds.
    assert min(at_a_point) < 0 < max(at_a_point)
    result = tr.analyze(g, PLANE_INPUTS, method=method, system="series", rtol=0.1, seed=0)
    assert_right(result, 2 * quad(lambda t: norm.pdf(t) * norm.sf(g(0, t)[0]), -9, 9)[0], 0.1)


def test_a_stored_study_asks_for_the_function_again(tmp_path):
    with started(own_u, 200, directory=tmp_path) as study:
        method = tr.Method(tr.FixedKriging(), tr.MonteCarloPool(200), own_u, tr.UStop())
        pf = study.result().pf
    with pytest.raises(ValueError, match=r"criterion .own code. cannot be rebuilt"):
        tr.Study.load(tmp_path)
    assert tr.Study.load(tmp_path, method=method).result().pf == pf


class Constant(AcquisitionFunction):
    def forward(self, X):
        return X.sum()


@pytest.mark.parametrize(
    ("criterion", "message"),
    [(lambda *_: 1.0, "must return a BoTorch"), (lambda model, *_: Constant(model), "must give")],
)
def test_a_function_that_breaks_the_contract_is_named(criterion, message):
    with pytest.raises((TypeError, ValueError), match=message):
        started(criterion, 200).ask()


@pytest.mark.parametrize("unbuilt", [tr.Criterion, tr.acquisition.U])
def test_a_class_in_place_of_the_function_is_refused_at_once(unbuilt):
    with pytest.raises(TypeError, match=r"a function .model, pool, weights."):
        tr.Method(criterion=unbuilt)
