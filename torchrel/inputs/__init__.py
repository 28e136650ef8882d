"""Random variables, and the map between physical and standard normal space."""

from torchrel.inputs.copula import Copula
from torchrel.inputs.discrete import Discrete
from torchrel.inputs.empirical import Empirical
from torchrel.inputs.joint import Inputs
from torchrel.inputs.marginals import (
    Beta,
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    Normal,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from torchrel.inputs.random_field import RandomField

__all__ = [
    "Beta",
    "Copula",
    "Discrete",
    "Empirical",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Inputs",
    "LogNormal",
    "Normal",
    "RandomField",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
