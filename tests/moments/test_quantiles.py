"""The quantiles of Pf, against joint draws of the posterior and against closed forms."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchrel as tr
from torchrel.models.adapters.posteriors import posterior_of
from torchrel.models.calibrated.calibration import PredictionErrors, Widened
from torchrel.moments.estimate import Estimate
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.quantiles import BetaInterval, mean_correlation, pf_quantiles
from torchrel.moments.systems import System

LINE = torch.linspace(-9, 9, 6001, dtype=torch.float64).unsqueeze(1)
WEIGHTS = torch.softmax(-0.5 * LINE[:, 0] ** 2, 0)


class Plane:
    """The margin β − u, with errors of one size that have one correlation between all points."""

    def __init__(self, beta, deviation, correlation):
        self.beta, self.deviation, self.correlation = beta, deviation, correlation

    def marginals(self, x):
        return self.beta - x[:, 0], torch.full_like(x[:, 0], self.deviation)

    def covariance_with(self, columns):
        def covariance(rows):
            same = (rows == columns.T).double()
            return self.deviation**2 * (self.correlation + (1 - self.correlation) * same)

        return covariance


def quantiles(*posteriors, bias=0.0):
    system = System.of([[k] for k in range(len(posteriors))])
    pool = PoolPosterior.of(system, posteriors, LINE, WEIGHTS)
    return pf_quantiles(pool, [bias] * len(posteriors), 256), pool.pf


@given(st.floats(1, 5), st.floats(0.05, 1), st.floats(0, 0.9), st.floats(0, 1))
def test_a_common_error_shifts_beta_and_independent_ones_add_to_the_inputs(
    beta, deviation, correlation, bias
):
    found, _ = quantiles(Plane(beta, deviation, correlation), bias=bias)
    shift = 1.96 * deviation * math.sqrt(correlation + bias**2)
    total = math.hypot(1, deviation * math.sqrt(1 - correlation))
    assert found.pf == pytest.approx(norm.sf(beta / total), rel=1e-2)
    assert found.interval[1] == pytest.approx(norm.sf((beta - shift) / total), rel=1e-2)
    # The lower end lies between those with all of the independent errors and with none.
    assert 0.99 * norm.sf(beta + shift) <= found.interval[0]
    assert found.interval[0] <= 1.01 * norm.sf((beta + shift) / total)


def test_a_vague_surrogate_has_a_median_far_below_its_mean():
    found, mean = quantiles(Plane(5, 1.5, 0.94))
    assert mean > 1000 * found.pf
    assert found.interval[0] < norm.sf(5) < found.interval[1]


def test_survival_is_treated_as_failure_is():
    rare, likely = (quantiles(Plane(beta, 0.3, 0.2), bias=0.2)[0] for beta in (3, -3))
    mirrored = [1 - pf for pf in (likely.pf, *likely.interval[::-1])]
    assert mirrored == pytest.approx([rare.pf, *rare.interval], rel=1e-6)


def test_widening_moves_the_ends_and_not_the_median():
    plane = Plane(3, 0.1, 0.3)
    plain = quantiles(plane)[0]
    wide = quantiles(Widened(plane, PredictionErrors(least=3.0), 1.0))[0]
    assert wide.pf == pytest.approx(plain.pf)
    assert wide.interval[0] < 0.7 * plain.interval[0] < 1.4 * plain.interval[1] < wide.interval[1]


def test_the_margins_of_a_system_err_together():
    class Mirrored(Plane):
        def marginals(self, x):
            return super().marginals(-x)

    one, both = quantiles(Plane(3, 0.2, 0.5)), quantiles(Plane(3, 0.2, 0.5), Mirrored(3, 0.2, 0.5))
    assert both[0].interval == pytest.approx([2 * end for end in one[0].interval], rel=1e-3)


def test_the_quantiles_are_near_those_of_joint_draws_of_a_kriging():
    generator = torch.Generator().manual_seed(0)
    x, u = (torch.randn(n, 3, generator=generator, dtype=torch.float64) for n in (14, 1500))
    model = tr.Kriging(1.5 * x, 1 - 1.5 * x[:, :1] + torch.sin(1.5 * x[:, 1:2]), lengthscale=3.0)
    posterior, weights = posterior_of(model), torch.full_like(u[:, 0], 1 / len(u))
    covariance = posterior.covariance_with(u)(u)
    values, vectors = torch.linalg.eigh(covariance)
    normals = torch.randn(2000, len(u), generator=generator, dtype=torch.float64)
    draws = posterior.marginals(u)[0] + normals @ (vectors * values.clamp(min=0).sqrt()).T
    low, median, high = (draws <= 0).double().mean(1).quantile(u.new_tensor([0.025, 0.5, 0.975]))

    found = pf_quantiles(PoolPosterior.of(System.of([[0]]), [posterior], u, weights), [0.0], 512)
    assert abs(found.pf - median) < 0.1 * (high - low)
    assert found.interval[1] - found.interval[0] == pytest.approx(float(high - low), rel=0.3)

    points = ScoredPoints.of(posterior, u)
    effects = torch.exp(-0.5 * points.score**2)
    pairs = effects.outer(effects).fill_diagonal_(0)
    dense = (pairs * covariance / points.std.outer(points.std)).sum() / pairs.sum()
    assert mean_correlation(posterior, points, 1500) == pytest.approx(float(dense), abs=2e-3)


@given(st.floats(0, 1), st.floats(0, 1), st.floats(0, 1), st.floats(0, 100))
def test_an_interval_in_beta_stays_ordered_and_within_probabilities(a, b, c, cov):
    low, pf, high = sorted([a**40, b**40, c**40])
    found = BetaInterval.of(Estimate(pf, (low, high))).with_error(cov).estimate
    assert 0 <= found.interval[0] <= found.pf <= found.interval[1] <= 1


@pytest.mark.parametrize("beta", [0.0, 2.0, 8.0])
def test_a_small_sampling_error_gives_the_normal_interval(beta):
    found = BetaInterval(beta, 0.0, 0.0).with_error(1e-4).estimate
    relative = [end / norm.sf(beta) - 1 for end in found.interval]
    assert relative == pytest.approx([-1.96e-4, 1.96e-4], rel=1e-3)
