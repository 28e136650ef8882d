import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats import norm

import torchrel as tr
from tests.analyses import PLANE, explain_exactly


def physical(g, inputs):
    """g over standard normal space, with differences for a gradient that any family has."""

    def margin(u):
        with torch.no_grad():
            steps = 1e-5 * torch.eye(inputs.dim, dtype=u.dtype).unsqueeze(1)
            slope = (g(inputs.to_physical(u + steps)) - g(inputs.to_physical(u - steps))).T / 2e-5
        return g(inputs.to_physical(u.detach())) + ((u - u.detach()) * slope).sum(1)

    return [margin]


def derivative(f, at):
    return (f(at + 1e-5) - f(at - 1e-5)) / 2e-5


@pytest.mark.parametrize("rho", [0.0, 0.6, -0.6])
def test_a_linear_margin_of_normals_has_the_closed_form(rho):
    variables = {"R": tr.Normal(mean=9, std=2), "S": tr.Normal(mean=3, std=1)}
    inputs = tr.Inputs(variables, {("R", "S"): rho})
    spread = math.sqrt(5 - 4 * rho)
    beta = 6 / spread
    found = explain_exactly(physical(lambda x: x[..., 0] - x[..., 1], inputs), inputs, beta)
    assert found.importance == pytest.approx({"R": 0.8, "S": 0.2})
    for name, sign, own, other in (("R", 1, 2, 1), ("S", -1, 1, 2)):
        s = found.sensitivity[name]
        by_mean, by_std = sign / spread, -beta * (own - rho * other) / spread**2
        assert s.dbeta_dmean == pytest.approx(by_mean, rel=0.04)
        assert s.dbeta_dstd == pytest.approx(by_std, rel=0.04, abs=0.02)
        assert s.dpf_dmean == pytest.approx(-norm.pdf(beta) * by_mean, rel=0.04)
        assert s.dpf_dstd == pytest.approx(-norm.pdf(beta) * s.dbeta_dstd)


def test_correlated_lognormals_hold_their_pearson_coefficient():
    def beta(r, sr, s, ss):
        vr, vs = math.log1p((sr / r) ** 2), math.log1p((ss / s) ** 2)
        shared = math.log1p(0.5 * sr / r * ss / s)
        return (math.log(r / s) - (vr - vs) / 2) / math.sqrt(vr + vs - 2 * shared)

    at = np.array([10.0, 2.0, 3.0, 1.5])
    variables = {"R": tr.LogNormal(mean=10, std=2), "S": tr.LogNormal(mean=3, std=1.5)}
    inputs = tr.Inputs(variables, {("R", "S"): 0.5})
    found = explain_exactly(physical(lambda x: x[..., 0] - x[..., 1], inputs), inputs).sensitivity
    expected = [derivative(lambda t, e=e: beta(*(at + t * e)), 0) for e in np.eye(4)]
    got = [value for s in found.values() for value in (s.dbeta_dmean, s.dbeta_dstd)]
    assert got == pytest.approx(expected, rel=0.05, abs=0.01)


@pytest.mark.parametrize(
    "family",
    [
        lambda mean, std: tr.Uniform(mean=mean, std=std),
        lambda mean, std: tr.Exponential(mean=mean, std=std),
        lambda mean, std: tr.Weibull(mean=mean, std=std),
        lambda mean, std: tr.Beta(mean=mean, std=std, lower=2, upper=9),
        lambda mean, std: tr.TruncatedNormal(mean=mean, std=std, lower=3),
        lambda mean, std: stats.logistic(mean, std * math.sqrt(3) / math.pi),
    ],
)
def test_sensitivities_match_quadrature_also_where_a_bound_moves(family):
    z = torch.linspace(-8, 8, 1601, dtype=torch.float64)

    def beta(mean, std):
        strength = tr.Inputs({"R": family(mean, std)}).to_physical(z.unsqueeze(1))[:, 0]
        return -norm.ppf(np.trapezoid(norm.pdf(z) * norm.sf(strength, 1, 1), z))

    inputs = tr.Inputs({"R": family(5, 1), "S": tr.Normal(mean=1, std=1)})
    found = explain_exactly(physical(lambda x: x[..., 0] - x[..., 1], inputs), inputs)
    s = found.sensitivity["R"]
    assert (s.mean, s.std) == pytest.approx((5, 1))
    assert s.dbeta_dmean == pytest.approx(derivative(lambda t: beta(t, 1), 5), rel=0.05)
    assert s.dbeta_dstd == pytest.approx(derivative(lambda t: beta(5, t), 1), rel=0.05)


def test_a_failure_region_at_the_very_end_of_a_uniform_has_its_sensitivity():
    inputs = tr.Inputs({"x": tr.Uniform(lower=0, upper=1)})
    beta = norm.isf(1e-5)
    s = explain_exactly([lambda u: beta - u[:, 0]], inputs, beta).sensitivity["x"]
    assert (s.dpf_dmean, s.dpf_dstd) == pytest.approx((1, math.sqrt(3)), rel=0.05)


def test_symmetric_modes_cancel_in_the_mean_but_keep_their_importance():
    found = explain_exactly([lambda u: 9 - u[:, 0] ** 2], PLANE, norm.isf(2 * norm.sf(3)))
    assert found.importance == pytest.approx({"x1": 1, "x2": 0})
    s = found.sensitivity["x1"]
    assert s.dpf_dstd == pytest.approx(6 * norm.pdf(3), rel=0.04)
    assert abs(s.dpf_dmean) < 0.02 * s.dpf_dstd


def test_an_ignored_input_has_no_importance_even_if_it_is_correlated():
    for names in (("idle", "load"), ("load", "idle")):
        inputs = tr.Inputs({name: tr.Normal(mean=0, std=1) for name in names}, {names: 0.8})
        column = names.index("load")
        found = explain_exactly(physical(lambda x, k=column: 3 - x[..., k], inputs), inputs)
        assert found.importance == pytest.approx({"idle": 0, "load": 1}, abs=1e-9)
        assert found.sensitivity["idle"].dbeta_dstd == pytest.approx(0, abs=1e-6)


def test_a_parallel_pair_has_the_derivatives_of_its_product():
    pf = norm.sf(2) * norm.sf(1)
    margins = [lambda u: 2 - u[:, 0], lambda u: 1e6 * (1 - u[:, 1])]
    found = explain_exactly(margins, PLANE, norm.isf(pf), cut_sets=[[0, 1]])
    edges = np.array([norm.pdf(2) * norm.sf(1), norm.pdf(1) * norm.sf(2)])
    assert [s.dpf_dmean for s in found.sensitivity.values()] == pytest.approx(edges, rel=0.06)
    assert list(found.importance.values()) == pytest.approx(edges / edges.sum(), abs=0.02)


def test_an_input_without_moments_has_importance_but_no_sensitivity():
    inputs = tr.Inputs({"wild": stats.cauchy(), "tame": tr.Normal(mean=0, std=1)})
    found = explain_exactly([lambda u: 3 - 0.6 * u[:, 0] - 0.8 * u[:, 1]], inputs)
    assert found.importance["wild"] == pytest.approx(0.36)
    assert found.to_dict()["sensitivity"]["wild"]["dpf_dmean"] is None
    assert found.sensitivity["tame"].dbeta_dmean == pytest.approx(-0.8, rel=0.04)
    assert "none" in repr(found)
