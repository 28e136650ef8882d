"""Random variables, and the map between physical and standard normal space."""

# This module only gathers the public classes, so it uses none of its imports.
# ruff: noqa: F401

from torchrel.inputs.dependence.copula import Copula
from torchrel.inputs.joint.inputs import Inputs
from torchrel.inputs.variables.discrete import Discrete
from torchrel.inputs.variables.empirical import Empirical
from torchrel.inputs.variables.marginals import (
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
from torchrel.inputs.variables.random_field import RandomField
