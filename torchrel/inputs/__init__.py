"""Random variables, and the map between physical and standard normal space.

The packages above this one read inputs through the names here: the classes that users declare, the
numerics that `joint_of` returns for them, and what a study derives from those.
"""

# This module only gathers names, so it uses none of its imports.
# ruff: noqa: F401

from torchrel.inputs.dependence.copula import Copula
from torchrel.inputs.derived.bounds import Bounds, Limits
from torchrel.inputs.derived.circles import TURN, Angle, Circles, shortest
from torchrel.inputs.derived.notes import failure_notes, input_warnings
from torchrel.inputs.derived.perturb import Motion, moments, motions
from torchrel.inputs.joint import spec
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.periods import check_moves
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.predictive import PredictiveLaw
from torchrel.inputs.parametric.family import Family, Position
from torchrel.inputs.parametric.ranges import (
    Choice,
    Range,
    Stock,
    parameter_text,
    position_of,
    read_ranges,
)
from torchrel.inputs.variables.declared import law_of
from torchrel.inputs.variables.discrete import Discrete, DiscreteLaw, States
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
from torchrel.inputs.variables.predictive import Predictive
from torchrel.inputs.variables.random_field import RandomField
from torchrel.inputs.variables.recognition import label
