import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td

from torchrel.inputs import Inputs, Normal

Z = np.linspace(-8, 8, 42)


class Logistic(stats.rv_continuous):
    """Leaves SciPy to work out the upper tail from 1 - F."""

    def _pdf(self, x):
        return special.expit(x) * special.expit(-x)

    def _cdf(self, x):
        return special.expit(x)

    def _ppf(self, p):
        return special.logit(p)


class Lomax(stats.rv_continuous):
    def _pdf(self, x):
        return 3 / (1 + x) ** 4

    def _cdf(self, x):
        return 1 - (1 + x) ** -3


class InverseOnly(td.Distribution):
    """A float32 logistic distribution with nothing but `icdf`."""

    def __init__(self):
        self.scale = torch.tensor(2.0, requires_grad=True)
        super().__init__(validate_args=False)

    def icdf(self, p):
        return self.scale * torch.logit(p)


def transformed(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


def column(values):
    return torch.tensor(values, dtype=torch.float64).reshape(-1, 1)


CASES = [
    (stats.t(4, 1, 2), stats.t(4, 1, 2)),
    (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
    (stats.exp(stats.Normal()), stats.lognorm(1)),
    (Logistic(name="custom")(), stats.logistic()),
    (Lomax(a=0, name="custom")(), stats.lomax(3)),
    (td.Normal(torch.tensor([1.0]), 2.0), stats.norm(1, 2)),
    (td.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=math.e)),
    (td.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (td.Weibull(2.0, 3.0), stats.weibull_min(3, scale=2)),
    (td.Exponential(4.0), stats.expon(scale=0.25)),
    (td.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
    (td.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (td.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    (td.Kumaraswamy(1.0, 5.0), stats.beta(1, 5)),
    (transformed(td.Normal(0.0, 1.0), td.ExpTransform()), stats.lognorm(1)),
    (transformed(td.LogNormal(0.0, 1.0), td.ExpTransform().inv), stats.norm()),
    (transformed(td.Gumbel(0.0, 1.0), td.AffineTransform(3.0, -2.0)), stats.gumbel_l(3, 2)),
    (InverseOnly(), stats.logistic(scale=2)),
]


@pytest.mark.parametrize(("variable", "reference"), CASES)
def test_foreign_distributions_are_accurate_eight_deviations_out(variable, reference):
    inputs = Inputs({"x": variable})
    x = inputs.to_physical(column(Z))
    flat = x[:, 0].numpy()
    exact = np.where(Z < 0, special.ndtri(reference.cdf(flat)), -special.ndtri(reference.sf(flat)))
    np.testing.assert_allclose(exact, Z, atol=1e-6)
    np.testing.assert_allclose(inputs.to_normal(x)[:, 0], Z, atol=1e-6)
    np.testing.assert_allclose(inputs.log_density(x), reference.logpdf(flat), atol=1e-4)


@pytest.mark.parametrize("variable", [variable for variable, _ in CASES])
def test_foreign_distributions_stay_finite_and_rising_to_37_deviations(variable):
    inputs = Inputs({"x": variable})
    x = inputs.to_physical(column(np.linspace(-37, 37, 75)))
    assert x.isfinite().all()
    assert (x.diff(dim=0) >= 0).all()
    assert inputs.to_normal(x).isfinite().all()


@pytest.mark.parametrize(
    "variable",
    [
        td.Beta(2.0, 3.0),
        td.Chi2(3.0),
        td.ContinuousBernoulli(logits=1.0),
        td.FisherSnedecor(3.0, 7.0),
        td.HalfCauchy(2.0),
        td.HalfNormal(2.0),
        td.InverseGamma(3.0, 2.0),
        td.Pareto(2.0, 3.0),
        td.StudentT(3.0, 1.0, 2.0),
        td.Uniform(1.0, 3.0),
    ],
    ids=repr,
)
def test_a_torch_family_keeps_the_density_that_torch_gives_it(variable):
    inputs = Inputs({"x": variable})
    x = inputs.to_physical(column([-2, -0.5, 0, 1, 2]))
    np.testing.assert_allclose(inputs.log_density(x), variable.log_prob(x[:, 0].float()), atol=1e-4)


def test_the_support_of_a_transformed_distribution_follows_its_base():
    inputs = Inputs({"x": transformed(td.Exponential(1.0), td.AffineTransform(5.0, -1.0))})
    assert inputs.to_normal(column([4, 5, 6]))[:, 0].isfinite().tolist() == [True, True, False]


def test_a_histogram_is_a_distribution():
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]), density=False)
    x = Inputs({"x": histogram}).to_physical(column([-3.5, 0, 3.5]))
    np.testing.assert_allclose(x[:, 0], histogram.ppf(special.ndtr([-3.5, 0, 3.5])), rtol=1e-6)


def test_the_users_torch_distribution_is_left_as_it_was():
    variable = InverseOnly()
    Inputs({"x": variable}).to_physical(column([8]))
    assert variable.scale.dtype == torch.float32
    assert variable.scale.requires_grad


@pytest.mark.parametrize(
    ("variable", "error", "message"),
    [
        (stats.poisson, TypeError, "Call it with its parameters"),
        (td.Bernoulli(0.5), TypeError, "discrete"),
        (stats.norm, TypeError, "Call it with its parameters"),
        (Normal, TypeError, "Call it with its parameters"),
        (stats.norm(0, -1), ValueError, "scale > 0"),
        (stats.norm(0, math.inf), ValueError, "parameters"),
        (stats.norm([0, 1]), ValueError, "arrays"),
        (stats.multivariate_normal([0, 0]), TypeError, "must be a marginal"),
        (td.Normal(torch.zeros(2), 1.0), ValueError, "shape"),
        (td.Normal(0.0, -1.0, validate_args=False), ValueError, "scale"),
        (td.Normal(math.inf, 1.0), ValueError, "finite"),
        (td.VonMises(0.0, 1.0), ValueError, "no inverse CDF"),
        (transformed(td.Normal(0.0, 1.0), td.AbsTransform()), ValueError, "one to one"),
        ("3", TypeError, "must be a marginal"),
        ((10, 2), TypeError, "must be a marginal"),
        (True, TypeError, "must be a marginal"),
        (math.nan, ValueError, "finite"),
    ],
)
def test_an_unusable_variable_is_refused_by_name(variable, error, message):
    with pytest.raises(error, match=f"(?s)'load'.*{message}"):
        Inputs({"x": Normal(mean=0, std=1), "load": variable})
