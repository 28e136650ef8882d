import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions

from torchrel import inputs as ti


@pytest.fixture(scope="session")
def mixed():
    """Every kind of input that can be stored, with a constant and correlations."""
    variables = {
        "normal": ti.Normal(mean=-3, cov=0.7),
        "lognormal": ti.LogNormal(mean=2e11, cov=0.3),
        "constant": 9.81,
        "gumbel": ti.Gumbel(mean=150, std=30),
        "weibull": ti.Weibull(mean=1e-6, cov=0.2),
        "gamma": ti.Gamma(mean=3, cov=0.4),
        "beta": ti.Beta(mean=0.3, std=0.05, lower=0.1, upper=0.7),
        "uniform": ti.Uniform(mean=0.1, std=0.7),
        "exponential": ti.Exponential(mean=2),
        "truncated": ti.TruncatedNormal(mean=1, std=0.6, lower=0),
        "scipy": stats.t(7, scale=2),
        "scipy_truncated": stats.truncnorm(-1, float("inf")),
        "torch": distributions.Gumbel(0.1, 0.3),
        "torch_icdf": distributions.Kumaraswamy(2.0, 3.0),
    }
    pairs = {("normal", "gumbel"): 0.4, ("scipy", "lognormal"): -0.3, ("gamma", "torch_icdf"): 0.2}
    return ti.Inputs(variables, pairs)


@pytest.fixture
def u(mixed):
    generator = torch.Generator().manual_seed(0)
    return 1.5 * torch.randn(200, mixed.dim, dtype=torch.float64, generator=generator)


@pytest.fixture(scope="session")
def every_kind():
    """Discrete, conditional and measured inputs and a field, with a copula and a correlation."""
    variables = {
        "period": ti.LogNormal(
            mean=lambda wave, soil: 5 + np.sqrt(wave) - (soil == "clay"), cov=0.1
        ),
        "wind": ti.Gumbel(mean=25, std=5),
        "soil": ti.Discrete({"sand": 0.7, "clay": 0.3}),
        "E": ti.RandomField(np.arange(30), ti.LogNormal(mean=30, cov=0.2), length=9, terms=4),
        "wave": ti.Weibull(mean=3, cov=0.5),
        "g0": 9.81,
        "cars": stats.poisson(2),
        "R": ti.LogNormal(mean=300, cov=0.1),
        "measured": ti.Empirical(np.sqrt(np.arange(1, 100))),
    }
    copula = ti.Copula("gumbel", ["wind", "wave"], tau=0.5)
    return ti.Inputs(variables, {("R", "measured"): 0.3}, copula=copula)
