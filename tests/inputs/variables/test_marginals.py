import dataclasses
import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from torchrel.inputs import (
    Beta,
    Exponential,
    Gamma,
    Gumbel,
    Inputs,
    LogNormal,
    Normal,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from torchrel.inputs.derived.notes import input_warnings

Z = np.linspace(-8, 8, 65)
REFERENCES = [
    (Normal, stats.norm(-3.1, 2), {}),
    (LogNormal, stats.lognorm(0.7, scale=1e11), {}),
    (Gumbel, stats.gumbel_r(-5, 3), {}),
    (Weibull, stats.weibull_min(0.6, scale=1e-6), {}),
    (Weibull, stats.weibull_min(120, scale=3), {}),
    (Gamma, stats.gamma(0.4, scale=2), {}),
    (Gamma, stats.gamma(400, scale=2), {}),
    (Beta, stats.beta(2, 9, loc=0, scale=4), {"upper": 4}),
    (Exponential, stats.expon(0, 3), {}),
]


def column(values):
    return torch.tensor(values, dtype=torch.float64).reshape(-1, 1)


def quantiles(marginal, z):
    return Inputs({"x": marginal}).to_physical(column(z))[:, 0].numpy()


def scores(marginal, x):
    return Inputs({"x": marginal}).to_normal(column(x))[:, 0].numpy()


def assert_has_its_moments(marginal):
    z = np.linspace(-12, 12, 1201)
    y, weights = (
        (quantiles(marginal, z) - marginal.mean) / marginal.std,
        special.softmax(-z * z / 2),
    )
    assert weights @ y == pytest.approx(0, abs=1e-7)
    assert weights @ y**2 == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(("family", "reference", "bounds"), REFERENCES)
def test_maps_and_density_agree_with_scipy_eight_deviations_out(family, reference, bounds):
    marginal = family(mean=reference.mean(), std=reference.std(), **bounds)
    x = np.where(Z < 0, reference.ppf(special.ndtr(Z)), reference.isf(special.ndtr(-Z)))
    np.testing.assert_allclose(quantiles(marginal, Z), x, rtol=1e-9)
    np.testing.assert_allclose(scores(marginal, x), Z, atol=1e-9)
    density = Inputs({"x": marginal}).log_density(column(x))
    np.testing.assert_allclose(density, reference.logpdf(x), atol=1e-8)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from([Normal, LogNormal, Gumbel, Weibull, Gamma, Uniform, Exponential]),
    st.floats(-8, 11),
    st.floats(-4, 0.3),
)
def test_every_family_has_the_mean_and_cov_that_were_asked_for(family, log_mean, log_cov):
    marginal = family(mean=10**log_mean, cov=10**log_cov)
    assert marginal.std == pytest.approx(10 ** (log_mean + log_cov))
    assert_has_its_moments(marginal)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(-6, 12), st.floats(0.3, 10) | st.just(math.inf), st.sampled_from([-1, 1]))
def test_a_truncated_normal_finds_the_parent_that_has_its_moments(cut, width, side):
    lower, upper = sorted([side * cut, side * (cut + width)])
    reference = stats.truncnorm(lower, upper)
    marginal = TruncatedNormal(mean=reference.mean(), std=reference.std(), lower=lower, upper=upper)
    assert_has_its_moments(marginal)
    z = np.linspace(-3, 3, 7)
    x = reference.ppf(special.ndtr(z))
    np.testing.assert_allclose(quantiles(marginal, z), x, atol=1e-6)
    density = Inputs({"x": marginal}).log_density(column(x))
    np.testing.assert_allclose(density, reference.logpdf(x), atol=1e-5)


@pytest.mark.parametrize("cut", [-5.0, -1.0, 0.0, 3.0])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_truncated_normal_keeps_its_accuracy_next_to_its_bound(cut, side):
    reference = stats.truncnorm(cut, math.inf, loc=-cut)
    bound = {"lower" if side > 0 else "upper": 0}
    marginal = TruncatedNormal(mean=side * reference.mean(), std=reference.std(), **bound)
    x = quantiles(marginal, side * Z)
    with mpmath.workdps(60):
        above = [mpmath.ncdf(-cut - mpmath.mpf(side * v)) / mpmath.ncdf(-cut) for v in x]
        exact = [float(mpmath.sqrt(2) * mpmath.erfinv(1 - 2 * p)) for p in above]
    np.testing.assert_allclose(exact, Z, atol=1e-7)
    np.testing.assert_allclose(scores(marginal, x), side * Z, atol=1e-9)


def test_a_uniform_is_accurate_at_whichever_bound_is_zero():
    tail = special.ndtr(-8)
    assert quantiles(Uniform(lower=0, upper=2), [-8])[0] / tail == pytest.approx(2, rel=1e-12)
    assert quantiles(Uniform(lower=-2, upper=0), [8])[0] / tail == pytest.approx(-2, rel=1e-12)
    marginal, reference = Uniform(lower=1, upper=4), stats.uniform(1, 3)
    assert (marginal.mean, marginal.std) == pytest.approx((reference.mean(), reference.std()))


def test_an_exponential_starts_at_zero_unless_it_is_given_a_std():
    assert quantiles(Exponential(mean=2), [-37])[0] == pytest.approx(0)
    assert quantiles(Exponential(mean=-2, std=3), [-37])[0] == pytest.approx(-5)


@pytest.mark.parametrize(
    "marginal",
    [
        Gumbel(mean=1, std=5),
        LogNormal(mean=1, cov=50),
        Weibull(mean=1, cov=20),
        Gamma(mean=1, cov=10),
        Gamma(mean=1, cov=1e-3),
        Beta(mean=0.5, std=0.49),
        Beta(mean=0.01, std=1e-4),
        Beta(mean=0.2, std=0.05, lower=0.1, upper=0.7),
        TruncatedNormal(mean=1, cov=0.995, lower=0),
        TruncatedNormal(mean=1, cov=0.001, lower=0),
        TruncatedNormal(mean=0.5, std=0.288, lower=0, upper=1),
    ],
    ids=repr,
)
def test_extreme_marginals_stay_finite_and_rising_to_37_deviations(marginal):
    x = quantiles(marginal, np.linspace(-37, 37, 741))
    assert np.isfinite(x).all()
    assert (np.diff(x) >= 0).all()
    assert np.isfinite(scores(marginal, x)).all()


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (Normal, {"mean": 1}, "needs either std or cov"),
        (Normal, {"mean": 1, "std": 1, "cov": 1}, "both were given"),
        (Normal, {"mean": 1, "std": -1}, "std of a Normal must be positive"),
        (Normal, {"mean": 1, "std": 0}, "plain number"),
        (Gumbel, {"mean": 1, "cov": -0.1}, "cov of a Gumbel must be positive"),
        (Normal, {"mean": 0, "cov": 0.1}, "give std"),
        (Normal, {"mean": math.nan, "std": 1}, "mean of a Normal must be finite"),
        (Normal, {"mean": 1, "std": math.inf}, "must be finite"),
        (Normal, {"mean": 1e20, "std": 1}, "lost in rounding"),
        (LogNormal, {"mean": -1, "std": 1}, "variable itself"),
        (Weibull, {"mean": 0, "std": 1}, "must be positive"),
        (Weibull, {"mean": 1, "std": 1e200}, "check the units"),
        (Gamma, {"mean": 1e-200, "std": 1}, "check the units"),
        (Exponential, {"mean": -1}, "positive mean"),
        (Uniform, {"lower": 1}, "either lower and upper"),
        (Uniform, {"lower": 0, "upper": 1, "mean": 0.5}, "either lower and upper"),
        (Uniform, {"lower": 1, "upper": 1}, "lower < upper"),
        (Uniform, {"lower": 1, "upper": math.inf}, "upper bound of a Uniform must be finite"),
        (Beta, {"mean": 3, "std": 0.1}, "between its bounds"),
        (Beta, {"mean": 0.5, "std": 0.5}, "std under 0.5"),
        (TruncatedNormal, {"mean": 1, "std": 1}, "lower, upper or both"),
        (TruncatedNormal, {"mean": 0, "std": 1, "lower": 0}, "between its bounds"),
        (TruncatedNormal, {"mean": 1, "std": 1, "lower": 0}, "after truncation"),
        (TruncatedNormal, {"mean": 0.5, "std": 0.3, "lower": 0, "upper": 1}, "after truncation"),
        (TruncatedNormal, {"mean": 0.3, "std": 0.26, "lower": 0, "upper": 1}, "after truncation"),
    ],
)
def test_impossible_parameters_are_refused_with_the_cause(family, arguments, message):
    with pytest.raises(ValueError, match=message):
        family(**arguments)


@pytest.mark.parametrize("mean", ["1", True, None, [1.0], torch.ones(2), 1j])
def test_a_parameter_that_is_not_a_number_is_refused(mean):
    with pytest.raises(TypeError, match="must be a number"):
        Normal(mean=mean, std=1)


def test_marginals_are_frozen_values_that_take_keywords_only():
    marginal = Normal(mean=np.float32(-4), cov=torch.tensor(0.5))
    assert {marginal} == {Normal(mean=-4, std=2)}
    assert marginal != Gumbel(mean=-4, std=2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        marginal.mean = 0
    with pytest.raises(TypeError, match="positional"):
        LogNormal(0, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LogNormal(mu=5.7, sigma=0.1), r"no keyword 'mu'.*lognorm\(sigma, scale=math.exp"),
        (lambda: Normal(mu=300, sigma=30), "Write mean for mu and std for sigma"),
        (lambda: Normal(mean=300, CoV=0.1), "Write cov for CoV"),
        (lambda: Normal(300, 30), r"positional.*Normal\(mean=300, std=30\)"),
        (lambda: Normal(std=30), "needs its mean"),
        (lambda: Uniform(0, 1), r"Uniform\(lower=0, upper=1\)"),
        (lambda: Uniform(low=0, high=1), "lower for low and upper for high"),
        (lambda: Weibull(shape=2, scale=1), "weibull_min"),
    ],
)
def test_the_arguments_of_other_libraries_are_explained(make, message):
    with pytest.raises(TypeError, match=message):
        make()


def test_an_empty_cell_counts_as_absent_beside_its_alternative_only():
    blank = dict.fromkeys(["mean", "std", "cov", "lower", "upper"], math.nan)
    assert Normal(mean=10, std=math.nan, cov=0.1) == Normal(mean=10, std=1)
    assert Uniform(**blank | {"lower": 0, "upper": 1}) == Uniform(lower=0, upper=1)
    assert Uniform(**blank | {"mean": 0, "std": 1}) == Uniform(mean=0, std=1)
    with pytest.raises(ValueError, match="finite"):
        Exponential(mean=1, std=math.nan)


def test_a_cov_that_looks_like_a_percentage_is_named():
    variables = {"a": LogNormal(mean=1, std=7), "b": Gumbel(mean=1, cov=0.9)}
    (warning,) = input_warnings(Inputs(variables | {"fy": LogNormal(mean=400, cov=7)}))
    assert "'fy'" in warning and "percentage" in warning and "cov=0.07" in warning


@pytest.mark.parametrize(("family", "reference", "bounds"), REFERENCES)
def test_quantiles_are_scipy_s(family, reference, bounds):
    marginal = family(mean=reference.mean(), std=reference.std(), **bounds)
    p = np.array([[1e-9, 0.05], [0.5, 0.98]])
    np.testing.assert_allclose(marginal.quantile(p), reference.ppf(p), rtol=1e-6)
    assert type(marginal.quantile(0.05)) is float
    with pytest.raises(ValueError, match=r"0\.05 for 5 %"):
        marginal.quantile(5)
