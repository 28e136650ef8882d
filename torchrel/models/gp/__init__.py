"""The Gaussian process: its forms, their likelihood and fit, and the posterior.

The layers above take its records and tools from here. What a part must do is in `parts`, and what
passes between a part and a fit is in `likelihood`.
"""

# This module only gathers names, so it uses none of its imports.
# ruff: noqa: F401

from torchrel.models.gp.censoring import Sites, fit_sites
from torchrel.models.gp.covariance import Covariance, PartInputs
from torchrel.models.gp.fitting import Objective, maximum_likelihood, warrants_refit
from torchrel.models.gp.forms import Form, FormSpec
from torchrel.models.gp.hyperprior import ParameterPrior
from torchrel.models.gp.kernels import FAMILIES, SMOOTHNESS, squared_distance
from torchrel.models.gp.module_function import ModuleFunction
from torchrel.models.gp.process import NUGGET, Prior, Process, block_rows, jittered_cholesky
from torchrel.models.gp.regression import pairwise_slopes, plane_basis, slopes, spread, whitener
from torchrel.models.gp.training import (
    UNWRAPPED,
    UNWRAPPED_PENALTY,
    Features,
    PrincipalAxes,
    TrainingData,
)
