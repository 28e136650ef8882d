"""Random variables, and the map between physical and standard normal space."""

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

__all__ = [
    "Beta",
    "Exponential",
    "Gamma",
    "Gumbel",
    "Inputs",
    "LogNormal",
    "Normal",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
