import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from torchrel.inputs import Copula, Discrete, Inputs, Normal
from torchrel.inputs.derived.features import PhysicalFeatures

FAMILIES = ["gumbel", "clayton", "frank", "student"]
STANDARD = Normal(mean=0, std=1)


def scores(family, names="ab", **options):
    return Inputs(dict.fromkeys(names, STANDARD), copula=Copula(family, list(names), **options))


def normals(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize(
    ("family", "tau", "rotation"),
    [
        *((family, 0.5, 0) for family in FAMILIES),
        *((f, 0.3 if r == 180 else -0.3, r) for f in FAMILIES[:2] for r in (90, 180, 270)),
        ("frank", -0.6, 0),
        ("student", -0.6, 0),
    ],
)
def test_a_pair_maps_as_in_vinecopulib(family, tau, rotation):
    vines = pytest.importorskip("pyvinecopulib")
    kind = getattr(vines.BicopFamily, family)
    if family == "student":
        parameters = np.array([[np.sin(np.pi * tau / 2)], [4.0]])
    else:
        parameters = vines.Bicop(family=kind, rotation=rotation).tau_to_parameters(tau)
    reference = vines.Bicop(family=kind, rotation=rotation, parameters=parameters)
    inputs, u = scores(family, tau=tau, rotation=rotation), normals(200, 2)
    z = inputs.to_physical(u)
    v = special.ndtr(z.numpy())
    np.testing.assert_allclose(reference.hfunc1(v), special.ndtr(u[:, 1].numpy()), atol=1e-6)
    density = inputs.log_density(z).numpy() - stats.norm.logpdf(z).sum(1)
    np.testing.assert_allclose(density, np.log(reference.pdf(v)), atol=1e-5)


def generator(family):
    """ψ and its inverse at τ = 0.5."""
    if family == "gumbel":
        return lambda t: mpmath.exp(-mpmath.sqrt(t)), lambda v: mpmath.log(v) ** 2
    if family == "clayton":
        return lambda t: 1 / mpmath.sqrt(1 + t), lambda v: v**-2 - 1
    theta = mpmath.mpf("5.736282707019971")
    return (
        lambda t: -mpmath.log1p(mpmath.expm1(-theta) * mpmath.exp(-t)) / theta,
        lambda v: -mpmath.log(mpmath.expm1(-theta * v) / mpmath.expm1(-theta)),
    )


@pytest.mark.parametrize("family", FAMILIES[:3])
def test_both_tails_match_the_generator_s_derivatives_in_high_precision(family):
    side = torch.tensor([-8.0, 0.5, 8.0], dtype=torch.float64)
    u = torch.cartesian_prod(side, side, side, side[[0, 2]])
    z = scores(family, "abcd", tau=0.5).to_physical(u)
    with mpmath.workdps(80):
        psi, inverse = generator(family)
        for point, wanted in zip(z.tolist(), u.tolist(), strict=True):
            s = np.cumsum([inverse(mpmath.ncdf(each)) for each in point])
            for m in (1, 2, 3):
                above, below = (mpmath.diff(psi, at, m, h=at * 1e-30) for at in (s[m], s[m - 1]))
                tail = above / below if wanted[m] < 0 else 1 - above / below
                assert -special.ndtri(float(tail)) == pytest.approx(abs(wanted[m]), abs=1e-8)


def test_student_s_tails_match_its_conditional_distribution_in_high_precision():
    def tail(t, df):
        return mpmath.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2

    def to_t(z):
        start = stats.t.isf(stats.norm.sf(abs(z)), 4)
        return np.sign(z) * mpmath.findroot(lambda t: tail(t, 4) / mpmath.ncdf(-abs(z)) - 1, start)

    u = torch.tensor([[-8.0, -8], [-8, 8], [8, -8], [1, 8], [8, 1]], dtype=torch.float64)
    with mpmath.workdps(30):
        for z, wanted in zip(scores("t", tau=1 / 3).to_physical(u), u[:, 1].tolist(), strict=True):
            a, b = map(to_t, z.tolist())
            p = tail((b - a / 2) / mpmath.sqrt(0.75 * (4 + a * a) / 5), 5)
            assert -special.ndtri(float(p)) == pytest.approx(abs(wanted), abs=1e-7)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from(FAMILIES), st.floats(0, 0.98), st.integers(2, 5))
def test_the_map_is_finite_everywhere_and_inverts_eight_deviations_out(family, tau, size):
    inputs, u = scores(family, "abcde"[:size], tau=tau), normals(100, size)
    far = 8 * u / u.norm(dim=1, keepdim=True)
    torch.testing.assert_close(inputs.to_normal(inputs.to_physical(far)), far, rtol=0, atol=1e-6)
    assert inputs.to_normal(inputs.to_physical(37 * u.sign())).isfinite().all()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_group_keeps_its_marginals_and_has_its_tau_in_every_pair(family):
    u = special.ndtri(stats.qmc.Sobol(3, seed=0).random(2**13))
    z = scores(family, "abc", tau=0.6).to_physical(u).numpy()
    for i in range(3):
        assert stats.kstest(z[:, i], "norm").pvalue > 0.01
        assert stats.kendalltau(z[:, i], z[:, i - 1]).statistic == pytest.approx(0.6, abs=0.003)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_and_the_gradient_agree_beside_a_correlation(family):
    copula = Copula(family, ["e", "a", "c"], tau=0.4, rotation=180)
    inputs = Inputs(dict.fromkeys("abcde", STANDARD), {("b", "d"): 0.5}, copula=[copula])
    for u in normals(3, 5):
        jacobian = torch.autograd.functional.jacobian(PhysicalFeatures(inputs), u)
        expected = stats.norm.logpdf(u).sum() - float(jacobian.logdet())
        assert float(inputs.log_density(inputs.to_physical(u))) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("family", "names", "options", "message"),
    [
        ("normal", ["a", "b"], {}, "give Inputs a correlation"),
        ("gumbel", "ab", {}, "list of 2 to"),
        ("gumbel", ["a", "a"], {}, "twice"),
        ("gumbel", ["a", "z"], {}, "unknown input 'z'"),
        ("gumbel", ["a", "n"], {}, "'n' is discrete"),
        ("gumbel", ["a", "c"], {}, "'c' is in a copula, and also"),
        ("gumbel", ["a", "b"], {"tau": 1}, "Kendall"),
        ("gumbel", ["a", "b"], {"tau": -0.5}, "needs a rotation"),
        ("gumbel", ["a", "b"], {"rotation": 90}, "tau=-0.5"),
        ("gumbel", ["a", "b"], {"rotation": 45}, "0, 90, 180 or 270"),
        ("gumbel", ["a", "b"], {"df": 3}, "leave it out"),
        ("student", ["a", "b"], {"df": 0.5}, "at least 1"),
        ("frank", ["a", "b", "e"], {"tau": -0.2}, "exactly two"),
    ],
)
def test_a_bad_copula_is_refused_with_the_cause(family, names, options, message):
    variables = dict.fromkeys("abcde", STANDARD) | {"n": Discrete({0: 0.5, 1: 0.5})}
    with pytest.raises(ValueError, match=message):
        Inputs(variables, {("c", "d"): 0.2}, copula=Copula(family, names, **{"tau": 0.5} | options))
