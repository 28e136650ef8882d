"""The same inputs with one moment changed, for sensitivities."""

import math

from torchrel.inputs.checks import finite
from torchrel.inputs.joint import Inputs, joint_of
from torchrel.inputs.law import RescaledLaw
from torchrel.inputs.marginals import Marginal, Uniform, parameters


def moments(inputs: Inputs, name: str) -> tuple[float, float]:
    """An input's own mean and standard deviation: not finite if it has none, 0 for a constant."""
    if name not in inputs.names:
        raise ValueError(f"There is no input {name!r}; the inputs are {list(inputs.names)}.")
    variable = inputs.variables[name]
    if name not in inputs.random_names:
        return variable, 0.0
    if isinstance(variable, Marginal):
        return variable.mean, variable.std
    return joint_of(inputs).laws[name].moments()


def with_moment(
    inputs: Inputs, name: str, *, mean: float | None = None, std: float | None = None
) -> Inputs:
    """New inputs in which `name` has this mean or std, with all else held, correlations too.

    A marginal keeps its family, and a Beta or TruncatedNormal its bounds. A SciPy or torch
    distribution is shifted and stretched. Moments that cannot be had raise a ValueError.
    """
    old_mean, old_std = moments(inputs, name)
    if name not in inputs.random_names:
        raise ValueError(f"{name!r} is a constant, so it has no moments to change.")
    if not math.isfinite(old_mean + old_std):
        raise ValueError(f"{name!r} has no finite mean and standard deviation to change.")
    wanted = {"mean": old_mean if mean is None else mean, "std": old_std if std is None else std}
    variable = inputs.variables[name]
    changed: Marginal | RescaledLaw
    if isinstance(variable, Marginal):
        held = {} if isinstance(variable, Uniform) else parameters(variable)
        changed = type(variable)(**(held | wanted))
    else:
        mean, std = (finite(value, f"The {key} of {name!r}") for key, value in wanted.items())
        if std <= 0:
            raise ValueError(f"The std of {name!r} must be positive, not {std:g}.")
        changed = RescaledLaw(joint_of(inputs).laws[name], mean, std)
    return Inputs({**inputs.variables, name: changed}, inputs.correlation, copula=inputs.copula)
