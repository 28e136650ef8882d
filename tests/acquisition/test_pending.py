import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from tests.models.reference import (
    exact_indicator_covariance,
    indicator_matrix,
    joint,
    kriging,
    normal_nodes,
    observed,
    points,
    stock_gp,
    tensor,
)
from torchrel.acquisition import EFF, OptimalNCO, OptimalWCO
from torchrel.acquisition.pending import BatchRule, Pending
from torchrel.acquisition.pointwise import eff
from torchrel.models.adapters.kriging import process_of

POOL = points(25, seed=1)
WAITING = tensor([[0.4, 1.6], [-0.9, 0.3]])


def covariance_at_the_check_point(rule):
    """Scores 0.3 and −0.5, correlated by 0.8 with each other, and by 0.7 and 0.6 with one point."""
    h, r_h, k, r_k = tensor(0.3), tensor([0.7]), tensor(-0.5), tensor([0.6])
    pending = Pending(process_of(kriging()), WAITING[:1], rule)
    return pending.indicator_covariance(h, r_h, k, r_k, tensor(0.8), "precise").item()


def covariance_given(innovation):
    left_h, left_k = (1 - 0.7**2) ** 0.5, (1 - 0.6**2) ** 0.5
    h, k = (0.3 - 0.7 * innovation) / left_h, (-0.5 - 0.6 * innovation) / left_k
    return exact_indicator_covariance(h, k, (0.8 - 0.7 * 0.6) / (left_h * left_k))


def test_mmse_and_mape_give_their_check_values():
    nodes, weights = normal_nodes(80)
    mmse, mape = (covariance_at_the_check_point(BatchRule(name)) for name in ("mmse", "mape"))
    assert [mmse, mape] == pytest.approx([0.049567471663, 0.073193773402], abs=1e-11)
    assert mmse == pytest.approx(weights @ covariance_given(nodes[:, 0]), abs=1e-11)
    assert mape == pytest.approx(covariance_given(0.0), abs=1e-11)


def test_many_fantasies_give_the_mean_and_the_median():
    values = covariance_given(np.random.default_rng(0).standard_normal(100_000))
    found = [covariance_at_the_check_point(BatchRule(name, 101)) for name in ("mmse", "mmae")]
    assert found == pytest.approx([values.mean(), np.median(values)], rel=0.02)


def test_the_papers_three_fantasies_have_their_weights_normalised():
    nodes = 3 * np.array([0.7746, 0.0, -0.7746])
    weights = 3 * np.array([0.5556, 0.8889, 0.5556]) * stats.norm.pdf(nodes)
    printed = weights @ covariance_given(nodes)
    assert [weights.sum(), printed] == pytest.approx([1.153, 0.0782], rel=1e-3)
    found = covariance_at_the_check_point(BatchRule("mmse", "paper"))
    assert found == pytest.approx(printed / weights.sum(), rel=1e-4)
    median = covariance_at_the_check_point(BatchRule("mmae", "paper"))
    assert median == pytest.approx(covariance_given(0.0))


class NodeSampler:
    """Hands `fantasize` the nodes of a quadrature rule in place of random draws."""

    def __init__(self, nodes):
        self.nodes = tensor(nodes)

    def __call__(self, posterior):
        return posterior.rsample_from_base_samples(self.nodes.shape[:1], self.nodes)


def gamma(matrix):
    return (2 * matrix.sum(-1) - np.diagonal(matrix, axis1=-2, axis2=-1)) / len(POOL)


@pytest.mark.parametrize(("count", "order"), [(1, 100), (2, 24)])
def test_closed_form_mmse_is_the_average_over_fantasize(count, order):
    model, (nodes, weights) = kriging(8), normal_nodes(order, count)
    matrices = indicator_matrix(*joint(model.fantasize(WAITING[:count], NodeSampler(nodes)), POOL))
    mean = np.tensordot(weights, matrices, 1)
    wco = OptimalWCO(model, POOL, quadrature="precise", X_pending=WAITING[:count])(POOL[:, None])
    assert_allclose(wco, gamma(mean), atol=5e-3 * gamma(mean).max())
    nco = OptimalNCO(model, X_pending=WAITING[:count])(POOL[:, None])
    assert_allclose(nco, mean.diagonal(), atol=3e-3)


def test_mape_is_the_criterion_of_a_model_that_believes_its_mean():
    model = kriging(8)
    believer = model.condition_on_observations(WAITING, model.posterior(WAITING).mean)
    for kind, extra in ((OptimalWCO, [POOL]), (OptimalNCO, []), (EFF, [])):
        found = kind(model, *extra, batch="mape", X_pending=WAITING)(POOL[:, None])
        assert_allclose(found, kind(believer, *extra)(POOL[:, None]), atol=1e-5)


@pytest.mark.parametrize("build", [kriging, stock_gp])
@pytest.mark.parametrize(("batch", "estimate"), [("mmse", np.mean), ("mmae", np.median)])
def test_explicit_fantasies_give_the_elementwise_mean_or_median(build, batch, estimate):
    model = build()
    quantiles = stats.norm.ppf((np.arange(31)[:, None] + 0.5) / 31)
    means, covariance = observed(*joint(model, torch.cat([POOL, WAITING[:1]])), 1, quantiles)
    options = {"batch": batch, "fantasies": 31, "X_pending": WAITING[:1]}
    std = tensor(covariance.diagonal() ** 0.5)
    with torch.no_grad():
        wco = OptimalWCO(model, POOL, quadrature="precise", **options)(POOL[:, None])
        feasibility = EFF(model, **options)(POOL[:, None])
    assert_allclose(wco, gamma(estimate(indicator_matrix(means, covariance), 0)), atol=1e-5)
    assert_allclose(
        feasibility, estimate(eff(tensor(means).abs() / std, std).numpy(), 0), atol=1e-6
    )


def test_repeated_and_known_pending_points_add_nothing():
    model = kriging(8)
    crowded = torch.cat([WAITING, WAITING, WAITING + 1e-12, model.train_inputs[0][:2]])
    plain, found = (OptimalWCO(model, POOL, X_pending=x)(POOL[:, None]) for x in (WAITING, crowded))
    assert_allclose(found, plain, atol=1e-3 * plain.max().item())
