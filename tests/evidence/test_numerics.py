"""Likelihoods, the flat mixture, and conditional pools, on surrogates that are written by hand."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import torchrel as tr
from torchrel.learning.estimands.given import Given
from torchrel.models.gp.warps import Warp
from torchrel.moments.annual import AnnualPool
from torchrel.moments.conditional import ConditionalPool, EvidenceFactor
from torchrel.moments.points import ScoredPoints
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System
from torchrel.pools import Draws, ImportancePool
from torchrel.pools.slabs import sample_slabs

OPEN, ONE, CPU = (-math.inf, math.inf), System.of([[0]]), torch.device("cpu")


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def seen(entry):
    return Given.read({"a": entry}).seen["a"]


@dataclass(frozen=True)
class Plane:
    """`offset` + `slopes` · u, whose offset and slopes each have the independent `errors`."""

    offset: float
    slopes: tuple
    errors: tuple = (1e-7,)

    def _loadings(self, u):
        return torch.cat([torch.ones_like(u[:, :1]), u], 1) * tensor(*self.errors)

    def marginals(self, u):
        return self.offset + u @ tensor(*self.slopes), self._loadings(u).norm(dim=1)

    def covariance_with(self, columns):
        return lambda rows: self._loadings(rows) @ self._loadings(columns).T


def conditional(margin, outputs, cov=0.01):
    """The final pool for a `margin`, given pairs of an output and what was seen of it."""

    def predict(u, weights):
        factors = []
        for output, entry in outputs:
            points, own = ScoredPoints.of(output, u), seen(entry)
            terms = own.likelihood(points.mean - own.centre, points.std, Warp(), OPEN)
            factors.append(EvidenceFactor(output, points, terms, 0.0))
        return ConditionalPool.weighed(PoolPosterior.of(ONE, [margin], u, weights), factors)

    draws, sampler, state = Draws(0, len(margin.slopes), CPU), ImportancePool(), None
    for step in range(3):
        pool, state = sampler.draw(predict, draws, state, step, torch.empty(0, draws.dim).double())
    return sampler.refine(predict, draws, state, 3, pool, cov)[0]


def updated_beta(margin, slopes, values, error):
    """β of a linear margin given linear measurements, by conditioning a normal distribution."""
    a, J = np.array(margin.slopes), np.array(slopes)
    gain = np.linalg.solve(J @ J.T + error**2 * np.eye(len(J)), J).T
    return (margin.offset + a @ gain @ values) / math.sqrt(a @ a - a @ gain @ J @ a)


@given(st.floats(-3, 3), st.floats(1e-3, 10), st.floats(1e-2, 3))
def test_a_normal_measurement_adds_the_surrogates_variance_to_its_own(mean, std, error):
    found = seen(tr.Normal(mean=7, std=error)).likelihood(tensor(mean), tensor(std), Warp(), OPEN)
    total = math.hypot(std, error)
    expected = stats.norm.logpdf(mean, 0, total), -mean * std / total**2, (mean / total) ** 2
    assert found[:, 0].tolist() == pytest.approx(expected, rel=1e-6, abs=1e-6)


@given(st.floats(-0.5, 1), st.floats(0.01, 0.1))
def test_a_skewed_measurement_of_a_warped_output_agrees_with_quadrature(mean, std):
    law, warp = stats.lognorm(0.3, scale=2), Warp("asinh", 1.5)
    found = seen(law).likelihood(tensor(mean), tensor(std), warp, OPEN)[0].exp()

    def integrand(v):
        return law.pdf(2 + 1.5 * math.sinh(v)) * stats.norm.pdf(v, mean, std)

    expected = integrate.fixed_quad(np.vectorize(integrand), mean - 6 * std, mean + 6 * std, n=24)
    assert float(found) == pytest.approx(expected[0], rel=0.06)


@given(st.floats(-30, 30), st.floats(0.3, 3), st.sampled_from([(-1, 1), (0, None), (None, 0)]))
def test_a_range_keeps_its_digits_far_out_on_both_sides(mean, std, ends):
    def terms(at):
        return seen(ends).likelihood(tensor(at), tensor(std), Warp(), OPEN)[:, 0].numpy()

    low = -math.inf if ends[0] is None else ends[0]
    high = math.inf if ends[1] is None else ends[1]
    inside = min(max(mean, low + 0.5), high - 0.5)
    cut = stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
    assert terms(mean)[0] == pytest.approx(
        stats.norm.logpdf(inside, mean, std) - cut.logpdf(inside), abs=1e-7
    )
    slope = (terms(mean + 1e-4)[0] - terms(mean - 1e-4)[0]) / 2e-4
    assert terms(mean)[1] == pytest.approx(slope * std, rel=1e-4, abs=1e-6)


def test_a_floor_at_the_end_of_a_range_counts_as_inside_it():
    below = tensor(-3.0), tensor(0.1), Warp()
    assert seen((0, 1)).likelihood(*below, (-0.5, math.inf))[0] == pytest.approx(0)
    assert seen((0, 1)).likelihood(*below, OPEN)[0] < -100


def test_the_weights_of_flat_components_are_those_of_the_dense_mixture():
    centre, axis = np.array([1.0, -2, 0.5]), np.array([2.0, 1, 2]) / 3
    rows = tensor([*centre, 1.0, 0.05, *axis])
    u, weights = sample_slabs(rows, [0, 1, 2], Draws(0, 3, CPU), np.random.default_rng(0), 1000)
    flat = stats.multivariate_normal(centre, np.eye(3) - (1 - 0.05**2) * np.outer(axis, axis))
    wide = [stats.multivariate_normal(np.zeros(3), width**2).pdf(u) for width in (1, 2, 3)]
    expected = wide[0] / (80 * wide[0] + 60 * wide[1] + 60 * wide[2] + 800 * flat.pdf(u))
    assert weights.numpy() == pytest.approx(expected, rel=1e-9)
    assert float(((u[200:] - rows[0, :3]) @ rows[0, -3:]).std()) == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize(("values", "error"), [((1.0, -0.5), 0.003), ((-7.0, -2.0), 0.1)])
def test_a_pool_serves_evidence_that_is_precise_or_far_out(values, error):
    margin, slopes = Plane(4, (-1, -1, 0, 0)), [(1, 0, 1, 0), (0, 0, 1, -1)]
    pairs = zip(slopes, values, strict=True)
    pool = conditional(margin, [(Plane(0, s), tr.Normal(mean=v, std=error)) for s, v in pairs])
    covariance = np.array(slopes) @ np.array(slopes).T + error**2 * np.eye(2)
    assert pool.sampling_cov < 0.012 and len(pool.u) < 300_000
    truth = stats.norm.sf(updated_beta(margin, slopes, values, error))
    assert pool.pf == pytest.approx(truth, rel=0.05)
    density = stats.multivariate_normal(cov=covariance).pdf(values)
    assert pool.likelihood.pf == pytest.approx(density, rel=0.05)
    chi2 = values @ np.linalg.solve(covariance, values)
    assert stats.chi2.isf(pool.plausibility, 2) == pytest.approx(chi2, abs=0.3)


@pytest.mark.parametrize("errors", [(0.01, 1e-9, 1e-9), (1e-9, 0.01, 1e-9)])
def test_the_error_of_a_measured_output_is_the_change_that_it_makes_to_pf(errors):
    margin, measured = Plane(3.5, (-1, -0.5)), tr.Normal(mean=1, std=0.5)
    pool = conditional(margin, [(Plane(0, (1, 0), errors), measured)])
    before, after = (
        stats.norm.sf(updated_beta(margin, [(1 + k * errors[1], 0)], [1 - k * errors[0]], 0.5))
        for k in (-1, 1)
    )
    assert pool.errors[0] == pytest.approx(abs(after - before) / 2, rel=0.15)


def test_a_thin_shell_has_the_error_of_its_thickness_and_not_that_of_its_place():
    u = tensor(*np.linspace(-6, 6, 4001)).unsqueeze(1)
    weights = (-(u[:, 0] ** 2) / 2).softmax(0)

    def rate(errors):
        # The second coordinate is the year, in which the margin falls by 0.01.
        margin = Plane(3, (-1, -0.01), errors)
        now, earlier = (
            PoolPosterior.of(ONE, [margin], torch.cat([u, year + 0 * u], 1), weights)
            for year in (0, -1)
        )
        blurs, none = torch.full_like(u.T, 0.01), torch.zeros_like(weights)
        return AnnualPool.weighed(
            now, [], located=now.u, earlier=earlier, blurs=blurs, unexamined=none, renews=False
        )

    truth = 1 - stats.norm.cdf(3) / stats.norm.cdf(3.01)
    placed, sloped = rate((0.02, 1e-9, 1e-9)), rate((0.02, 1e-9, 1e-3))
    assert placed.pf == pytest.approx(truth, rel=0.005)
    assert placed.earlier_error < 1e-3 * truth
    assert sloped.earlier_error == pytest.approx(0.1 * truth, rel=0.35)
