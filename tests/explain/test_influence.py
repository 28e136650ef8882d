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


def of_keywords(g, inputs):
    """As `physical`, for a g of NumPy arrays by name."""

    def of_rows(x):
        return torch.tensor(g(**inputs.arguments(x)))

    return physical(of_rows, inputs)


def test_a_discrete_input_with_many_states_has_the_importance_of_a_continuous_one():
    inputs = tr.Inputs({"n": stats.binom(100, 0.5), "x": tr.Normal(mean=0, std=1)})
    beta = norm.isf(stats.binom.pmf(range(101), 100, 0.5) @ norm.sf(11.25 - 0.15 * np.arange(101)))

    def margin(u):
        return 11.25 - 0.15 * inputs.to_physical(u)[:, 0] - u[:, 1]

    found = explain_exactly([margin], inputs, beta)
    assert found.importance == pytest.approx({"n": 0.36, "x": 0.64}, abs=0.03)
    assert found.sensitivity["x"].dbeta_dmean == pytest.approx(-0.8, rel=0.05)
    assert math.isnan(found.sensitivity["n"].dbeta_dmean) and not found.notes
    assert found.modes[0].point["n"] in (58, 59, 60) and found.modes[0].share > 0.9


def test_a_rare_state_is_named_in_its_mode_and_inputs_may_all_be_discrete():
    soil = tr.Discrete({"sand": 0.999, "peat": 0.001})
    inputs = tr.Inputs({"soil": soil, "idle": tr.Discrete({1: 0.6, 2: 0.4})})
    found = explain_exactly([lambda u: 0.5 - inputs.to_physical(u)[:, 0]], inputs)
    assert found.importance == {"soil": 1, "idle": 0}
    assert found.modes[0].point == {"soil": "peat", "idle": 1}
    assert found.modes[0].beta == pytest.approx(norm.isf(0.001))
    assert "peat" in repr(found)


def test_a_conditional_input_and_its_parent_have_the_closed_form():
    variables = {"T": tr.Normal(mean=lambda H: 2 * H, std=1.5), "H": tr.Normal(mean=1, std=1)}
    inputs = tr.Inputs(variables)
    found = explain_exactly(of_keywords(lambda T, H: 9.5 - T, inputs), inputs)
    assert found.importance == pytest.approx({"T": 0.36, "H": 0.64})
    got = [value for s in found.sensitivity.values() for value in (s.dbeta_dmean, s.dbeta_dstd)]
    assert got == pytest.approx([-0.4, -3 * 1.5 / 6.25, -0.8, -3 * 4 / 6.25], rel=0.05)


def test_inputs_in_a_copula_hold_their_tau():
    def beta(mean):
        """Of the larger of two inputs beyond 3, by the Gumbel copula's formula."""
        return norm.ppf(math.exp(-math.hypot(norm.logcdf(3), norm.logcdf(3 - mean))))

    inputs = tr.Inputs(PLANE.variables, copula=tr.Copula("gumbel", ["x1", "x2"], tau=0.5))
    margins = [lambda u, k=k: 3 - inputs.to_physical(u)[:, k] for k in range(2)]
    found = explain_exactly(margins, inputs, beta(0))
    assert found.importance == pytest.approx({"x1": 0.5, "x2": 0.5}, abs=0.03)
    for s in found.sensitivity.values():
        assert s.dbeta_dmean == pytest.approx(derivative(beta, 0), rel=0.07)


def test_a_field_counts_as_one_input_with_the_derivatives_of_its_marginal():
    points = (np.arange(50) + 0.5) / 50
    field = tr.RandomField(points, tr.Normal(mean=10, std=2), length=0.5, terms=6)
    inputs = tr.Inputs({"E": field, "S": tr.Normal(mean=4, std=1)})
    own = 4 * np.exp(-2 * np.abs(points - points[:, None])).mean()
    beta = 6 / math.sqrt(own + 1)
    found = explain_exactly(of_keywords(lambda E, S: E.mean(-1) - S, inputs), inputs, beta)
    assert found.importance == pytest.approx({"E": own / (own + 1), "S": 1 / (own + 1)}, abs=1e-3)
    s = found.sensitivity["E"]
    expected = 10, beta / 6, -beta * own / (own + 1) / 2
    assert (s.mean, s.dbeta_dmean, s.dbeta_dstd) == pytest.approx(expected, rel=0.05)
    assert len(found.to_dict()["modes"][0]["point"]["E"]) == 50 and " to " in repr(found)


@pytest.mark.parametrize("cov", [0.01, 1e-6])
def test_the_derivative_in_an_input_with_little_scatter_is_right_or_declared_unresolved(cov):
    means = {"D": 1.233, "Dn": 2.06, "K": 8, "c": 2, "A": 1}
    stds = {"D": 0.047, "Dn": 0.113, "K": 8 * cov, "c": 0.1, "A": 0.18}
    variables = {name: tr.Normal(mean=means[name], std=stds[name]) for name in means}
    inputs = tr.Inputs({"H": stats.gumbel_r(2.354, 0.859), **variables})
    result = tr.analyze(
        lambda H, D, Dn, K, c, A: A * D * Dn * (K * c) ** (1 / 3) - H, inputs, seed=0
    )
    found = result.explain()
    if math.isnan(value := found.sensitivity["K"].dpf_dmean):
        assert any("'K'" in note and "not resolved" in note for note in found.notes)
    else:
        assert cov == 0.01 and value == pytest.approx(-0.00507, rel=0.3)
    # g depends on the product of A and K^(1/3), which ties their derivatives together.
    s = found.sensitivity["A"]
    assert s.dpf_dmean + 0.18 * s.dpf_dstd == pytest.approx(-0.00507 * 24, rel=0.15)
    assert 0 < s.dbeta_dmean_error < 0.2 * s.dbeta_dmean
