"""The trend that follows a coarse model, and the choice of coarse points, on fixed data."""

import math
from dataclasses import dataclass, replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrel as tr
from torchrel._base import Observations
from torchrel.learning.coarse.picks import UncertainPoints
from torchrel.learning.coarse.surrogates import CoarseMargin, _representatives
from torchrel.models.calibrated.margins import fit_margin
from torchrel.models.gp import Form, TrainingData
from torchrel.models.gp.likelihood import Likelihood
from torchrel.models.gp.warps import NO_WARP
from torchrel.models.parts.coarse import CoarseTrend, SecondMoment, coarse_term
from torchrel.models.parts.stationary import Stationary
from torchrel.records.data import Evaluations
from torchrel.records.margins import SINGLE


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def gaussian(a, b, length=1.0):
    return torch.exp(-0.5 * (a.unsqueeze(1) - b).square().sum(2) / length**2)


def wiggly(u):
    return 2 + torch.sin(2 * u[:, 0]) - u[:, 1] * (1 + 0.2 * u[:, 0] ** 2)


@dataclass(frozen=True)
class Known:
    """A regressor with the mean `wiggly`, and errors of that `size` and a Gaussian kernel."""

    size: float
    warp = NO_WARP

    def moments(self, u):
        size = torch.full_like(u[:, 0], self.size)
        return torch.stack([wiggly(u), size, size], 1)

    def covariance_with(self, columns):
        return lambda rows: gaussian(rows, columns)


def likelihood_of(seed, size):
    u = normal(seed, 9, 2)
    y = 1.5 * wiggly(u) + 0.3 * torch.cos(u[:, 0]) + 0.1 * u[:, 1]
    training = TrainingData(Observations(u, y), coarse=(Known(size),))
    return Likelihood(Form((Stationary(), CoarseTrend())), training, restricted=True)


@given(st.integers(0, 1000), st.floats(0.01, 0.3), st.floats(-2, 5))
def test_the_likelihoods_gradient_matches_finite_differences(seed, size, log_weight):
    likelihood, theta = likelihood_of(seed, size), torch.tensor([0, 0.2, log_weight]).double()
    step = torch.tensor([0, 0, 1e-4]).double()
    slope = (likelihood.at(theta + step).value - likelihood.at(theta - step).value) / 2e-4
    found = likelihood.derivatives(likelihood.at(theta))[0][-1]
    assert float(found) == pytest.approx(slope, rel=1e-4, abs=1e-5)


@given(st.integers(0, 1000), st.floats(0.01, 0.3))
def test_the_posterior_is_that_of_dense_co_kriging(seed, size):
    fit = likelihood_of(seed, size).at(torch.tensor([0.3, 0.3, 3.0]).double())
    process, u, x = CoarseTrend().process(fit), fit.training.u, normal(seed + 1, 7, 2)
    weight = coarse_term(process)[1]

    def prior(a, b):
        of_coarse = wiggly(a).outer(wiggly(b)) + size**2 * gaussian(a, b)
        # A vague constant stands for the flat prior of ordinary Kriging.
        return fit.variance * gaussian(a, b, math.exp(0.3)) + weight * of_coarse + 1e5

    data = prior(u, u) + 1e-3 * weight * size**2 * torch.eye(len(u))
    weights = torch.linalg.solve(data, prior(u, x))
    covariance, (mean, std) = prior(x, x) - prior(x, u) @ weights, process.marginals(x)
    assert torch.allclose(mean, fit.training.y @ weights, atol=1e-3)
    assert torch.allclose(std.square(), covariance.diagonal(), rtol=1e-2, atol=1e-6)
    assert torch.allclose(process.covariance_with(x)(x), covariance, rtol=1e-2, atol=1e-5)


def test_the_coarse_surrogates_error_counts_in_full_however_small_the_fitted_weight():
    u = normal(0, 9, 2)
    training = TrainingData(Observations(u, 3 * wiggly(u)), coarse=(Known(1e-6),))
    fit = Likelihood(Form((Stationary(), CoarseTrend())), training, True).at(
        u.new_tensor([0, 0, 9])
    )
    assert math.exp(9) * fit.variance < 2
    assert float(coarse_term(CoarseTrend().process(fit))[1]) == pytest.approx(3**2, rel=0.01)


def regressor(function, count=60):
    u = 1.5 * normal(1, count, 2)
    margin = fit_margin(tr.AutoKriging(), TrainingData(Observations(u, function(u))), None, True)
    return CoarseMargin(margin, function(u))


@pytest.mark.parametrize("scale", [1.2, -1.0])
def test_a_few_runs_of_g_correct_a_scaled_and_tilted_coarse_model(scale):
    def fine(u):
        return scale * wiggly(u) + 0.5 + 0.2 * u[:, 0]

    u, x = normal(2, 7, 2), normal(3, 200, 2).clamp(-2, 2)
    training, errors = TrainingData(Observations(u, fine(u))), []
    for data in (training, replace(training, coarse=(regressor(wiggly),))):
        fitted = tr.AutoKriging().fit(data, None)[0]
        errors.append(float((fitted.median(x) - fine(x)).square().mean().sqrt()))
    assert errors[1] < 0.02 < 0.1 < errors[0]


def test_the_kinks_of_g_are_placed_where_its_own_pieces_meet():
    def least(offsets):
        slopes = torch.tensor([[-1.0, 0.0], [0.0, -1.0]]).double()
        return lambda u: (u @ slopes.T + u.new_tensor(offsets)).amin(1)

    coarse, fine, u = regressor(least([2.0, 2.0])), least([2.4, 1.8]), 1.5 * normal(2, 12, 2)
    training = TrainingData(Observations(u, fine(u)), coarse=(coarse,))
    fitted = tr.AutoKriging().fit(training, None)[0]
    # Here the first piece governs the coarse model, and the second governs g.
    between = u.new_tensor([[1.0, 0.8], [2.0, 1.7], [0.0, -0.2]])
    assert torch.allclose(fitted.median(between), fine(between), atol=0.03)


def test_the_evidence_drops_a_coarse_model_that_is_unrelated():
    u = normal(2, 30, 2)
    unrelated = regressor(lambda u: torch.cos(3 * u[:, 1] + 1) * u[:, 0], count=30)
    training = TrainingData(Observations(u, wiggly(u)), coarse=(unrelated,))
    assert coarse_term(tr.AutoKriging().fit(training, None)[0].posterior) is None


def test_a_warped_surrogate_gives_its_moments_in_the_models_own_units():
    def steep(u):
        return torch.expm1(1.5 * u[:, 0] + torch.sin(u[:, 1]))

    margin, x = regressor(steep, count=25), normal(4, 20, 2)
    assert margin.warp.name != "none"
    low, median, high = margin.surrogate.band(x, x.new_tensor([[-0.01], [0], [0.01]]))[..., 0]
    mean, std, _ = margin.moments(x).T
    unit = (margin.sample - margin.sample.mean()).abs().mean()
    assert torch.allclose(mean * unit + margin.sample.mean(), median, atol=1e-6)
    assert torch.allclose(std * unit, (high - low) / 0.02, rtol=1e-3)


def test_a_few_members_stand_for_an_array_and_the_most_critical_comes_first():
    u, angles = normal(5, 30, 3), torch.linspace(0, 1.5, 100).double()
    y = 3 + (angles - angles[40]).square() - u[:, :2] @ torch.stack([angles.cos(), angles.sin()])
    chosen = _representatives(torch.cat([y, 1e3 + u[:, 2:], torch.ones_like(u[:, :1])], 1))
    assert len(chosen) == 2
    assert 20 < chosen[0] < 60


def test_a_round_goes_where_the_uncertainty_is_and_spreads_out():
    x = torch.linspace(0, 20, 201).double().unsqueeze(1).expand(-1, 2)
    masses = sum(
        torch.exp(-((x[:, 0] - at) ** 2)) * size for at, size in [(4, 3), (10, 2), (16, 1)]
    )
    points = UncertainPoints(SecondMoment((Known(1.0),)), x, masses, torch.ones_like(masses))
    far, kinds = x[:1] - 9, torch.zeros(1, 1, dtype=torch.int8)
    runs = Evaluations(far, far, far[:, :1], kinds, SINGLE, (None,), ("new",))
    assert points.best(2, x[:0], runs)[:, 0].tolist() == pytest.approx([4, 10], abs=0.15)
    assert points.best(1, x[40:41], runs)[:, 0].tolist() == pytest.approx([10], abs=0.15)
    crashed = replace(runs, u=x[40:41], kinds=kinds + 3)
    assert (points.best(1, x[:0], crashed) - 4).norm() > 0.3
