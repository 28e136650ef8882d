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


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_in_a_system_it_gets_the_margin_that_leaves_pf_most_in_doubt(order):
    at_the_origin = []

    def criterion(model, pool, weights):
        at_the_origin.append(float(model.posterior(pool.new_zeros(1, 2)).mean))
        return tr.acquisition.U(model)

    # Unlike the default, this stopping rule asks for no points of its own.
    method = tr.Method(tr.FixedKriging(), criterion=criterion, stopping=tr.UStop())
    study = tr.Study(PLANE_INPUTS, method=method, system="series", seed=0)
    X = torch.cartesian_prod(*[torch.tensor([-4.0, 0.0, 2.0, 4.0], dtype=torch.float64)] * 2)
    margins = torch.stack([X.new_tensor(values(wavy, X)), 10 + X[:, 0]], 1)
    study.tell(X, margins[:, order])
    study.ask()
    assert at_the_origin == pytest.approx([wavy(0, 0)], abs=0.1)


def test_it_finds_the_probability_of_a_system():
    def g(x1, x2):
        return 2.5 - x1 + 0.1 * x2**2, 2.5 - x2 + 0.1 * x1**2

    method = tr.Method(criterion=lambda m, u, w: tr.acquisition.SUR(m, u, weights=w))
    result = tr.analyze(g, PLANE_INPUTS, method=method, system="series", seed=0)
    # Both margins fail together with a probability under 1e-6.
    assert_right(result, 2 * quad(lambda t: norm.pdf(t) * norm.sf(g(0, t)[0]), -9, 9)[0])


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
