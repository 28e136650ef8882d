"""The same inputs with one moment changed, and how that moves a point, for sensitivities."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel._base.arrays import on_host, to_array, to_tensor
from torchrel._base.checks import finite
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.transform import split
from torchrel.inputs.laws.law import RescaledLaw, normal_log_density
from torchrel.inputs.variables.discrete import DiscreteLaw
from torchrel.inputs.variables.marginals import Marginal, Uniform, parameters

# In standard deviations of the input.
_STEP = 1e-4
# A field's motion is fitted at this many of its points, five for each term that it can have.
_FIELD_POINTS, _BLOCK_ROWS = 2000, 1024
_FIELD_SCORES = np.linspace(-8, 8, 641)


@dataclass(frozen=True)
class Motion:
    """How a moment θ moves n points, in the normal scores of the unchanged inputs.

    Attributes:
        columns: The c scores that move.
        dz: dz/dθ, n × c.
        size: A large change in θ: the deviation, or for a mean the larger of it and the mean.
    """

    columns: list[int]
    dz: Tensor
    size: float


def moments(inputs: Inputs, name: str) -> tuple[float, float]:
    """An input's own mean and standard deviation: not finite if it has none, 0 for a constant."""
    if name not in inputs.variables:
        raise ValueError(f"There is no input {name!r}; the inputs are {list(inputs.variables)}.")
    joint, variable = joint_of(inputs), inputs.variables[name]
    if name in joint.constants:
        return variable, 0.0
    if name in joint.conditionals:
        return math.nan, math.nan
    if isinstance(variable, Marginal):
        return variable.mean, variable.std
    return (joint.fields[name].marginal if name in joint.fields else joint.laws[name]).moments()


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


def motions(inputs: Inputs, name: str, u: Tensor, z: Tensor) -> list[Motion | None]:
    """For the mean and the deviation of `name`, at fixed points `u` with the scores `z` (n × k).

    None where the moment cannot be changed. An input that is conditional on `name` moves with it,
    and keeps its score.
    """
    joint = joint_of(inputs)
    if name in joint.conditionals:
        return _conditional_motions(inputs, name, z)
    if name in joint.fields:
        return _field_motions(inputs, name, z)
    if isinstance(joint.laws[name], DiscreteLaw):
        return [None, None]
    # Only the inputs that can move with `name` are rebuilt, so that the others cost nothing.
    correlated = {member for pair in inputs.correlation for member in pair}
    members = correlated if name in correlated else {name}
    variables = {key: value for key, value in inputs.variables.items() if key in members}
    group = Inputs(variables, dict(inputs.correlation) if name in correlated else None)
    columns = [inputs.random_names.index(member) for member in group.names]
    at, scores = (u if name in correlated else z)[:, columns], z[:, columns]
    laws = zip(joint_of(group).laws.values(), scores.T, strict=True)
    log_densities = torch.stack([law.log_density(law.from_normal(s)) for law, s in laws], 1)
    mean, std = moments(group, name)
    found: list[Motion | None] = []
    for moment, size in (("mean", max(abs(mean), std)), ("std", std)):
        dx = _physical_motion(group, name, moment, at)
        found.append(
            None if dx is None else Motion(columns, _in_scores(dx, log_densities, scores), size)
        )
    return found


def _in_scores(dx: Tensor, log_density: Tensor, z: Tensor) -> Tensor:
    return (dx * (log_density - normal_log_density(z)).exp()).nan_to_num(0.0, 0.0, 0.0)


def _physical_motion(inputs: Inputs, name: str, moment: str, u: Tensor) -> Tensor | None:
    """dx/dθ at fixed `u`: one-sided at the edge of what a family allows, None without moments."""
    mean, std = moments(inputs, name)
    value = mean if moment == "mean" else std
    ends = {}
    for changed in (value - _STEP * std, value + _STEP * std, value):
        with contextlib.suppress(ValueError):
            ends[changed] = with_moment(inputs, name, **{moment: changed}).to_physical(u)
        if len(ends) == 2:
            (first, before), (second, after) = ends.items()
            return (after - before) / (second - first)
    return None


def _conditional_motions(inputs: Inputs, name: str, z: Tensor) -> list[Motion | None]:
    """The conditional distribution is shifted, or stretched about its mean, alike at all points."""
    joint, column = joint_of(inputs), inputs.random_names.index(name)
    law, values = joint.conditionals[name], joint.values_at(split(z, inputs.random_names))
    x, (mean, std) = values[name], law.moments(values[name], values)
    log_density, size = law.log_density(x, values), float(std.mean())
    return [
        Motion([column], _in_scores(dx, log_density, z[:, column])[:, None], scale)
        for dx, scale in (
            (torch.ones_like(x), max(float(mean.abs().mean()), size)),
            ((x - mean) / std, size),
        )
    ]


def _field_motions(inputs: Inputs, name: str, z: Tensor) -> list[Motion | None]:
    """The marginal's motion at each of the field's points, as nearly as its terms can follow."""
    joint = joint_of(inputs)
    columns = [inputs.random_names.index(term) for term in joint.terms[name]]
    modes = joint.fields[name].modes
    modes = modes[np.linspace(0, len(modes) - 1, min(len(modes), _FIELD_POINTS)).astype(int)]
    fit, grid = np.linalg.pinv(modes).T, on_host(_FIELD_SCORES[:, None])

    def of_field(motion: Motion) -> Motion:
        table, blocks = motion.dz[:, 0].numpy(), z[:, columns].split(_BLOCK_ROWS)
        parts = [
            np.interp(to_array(block) @ modes.T, _FIELD_SCORES, table) @ fit for block in blocks
        ]
        return Motion(columns, to_tensor(np.concatenate(parts), z), motion.size)

    pointwise = motions(Inputs({name: inputs.variables[name].marginal}), name, grid, grid)
    return [motion and of_field(motion) for motion in pointwise]
