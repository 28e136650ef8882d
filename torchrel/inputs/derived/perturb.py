"""How points move when the mean or the standard deviation of one input changes.

Sensitivities need this. A point keeps its standard normal coordinates u while a moment θ changes,
so its physical values move by dx/dθ. That *motion* is expressed in the normal scores of the
unchanged inputs, in which the limit state is known.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrel._base.arrays import on_host, to_array, to_tensor
from torchrel.inputs.derived.circles import Angle
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.periods import BULK
from torchrel.inputs.joint.transform import split
from torchrel.inputs.laws.law import normal_log_density
from torchrel.inputs.variables.discrete import DiscreteLaw
from torchrel.inputs.variables.marginals import Marginal, Uniform, parameters

# The step of finite differences in a moment, in standard deviations of the input.
_STEP = 1e-4
# A field's motion is fitted at this many of its points, five for each term that it can have, and
# for this many rows at a time.
_FIELD_POINTS, _BLOCK_ROWS = 2000, 1024
# The motion of a field's marginal is computed at these normal scores, and interpolated.
_FIELD_SCORES = np.linspace(-8, 8, 641)
# An angle is uniform if its resultant, and its rarity at both ends, are less than this.
_UNIFORM = 1e-3


@dataclass(frozen=True)
class Motion:
    """How a change in a moment θ moves n points, in the normal scores of the unchanged inputs.

    Attributes:
        columns: The c columns of standard normal space whose scores move.
        dz: dz/dθ for each point and each of those columns, n × c.
        size: A change in θ that counts as large: the standard deviation, or if θ is the mean, the
            larger of the standard deviation and |mean|.
    """

    columns: list[int]
    dz: Tensor
    size: float


def moments(inputs: Inputs, name: str) -> tuple[float, float]:
    """Returns the mean and standard deviation of a random input, or of a field's marginal.

    They are not finite if the input has none, as for a conditional input or a Cauchy variable.
    """
    joint, variable = joint_of(inputs), inputs.variables[name]
    if name in joint.conditionals:
        return math.nan, math.nan
    if isinstance(variable, Marginal):
        return variable.mean, variable.std
    return (joint.fields[name].marginal if name in joint.fields else joint.laws[name]).moments()


def motions(inputs: Inputs, name: str, u: Tensor, z: Tensor) -> list[Motion | None]:
    """Computes how points move with the mean of one input, and with its standard deviation.

    The other moment and all Pearson correlations are held. A variable of the nine families stays
    in its family, and a Beta or TruncatedNormal within its bounds. Any other distribution is
    shifted, or stretched about its mean. An input that is conditional on this one keeps its score.

    Args:
        inputs: The inputs.
        name: The random input or field whose moments change.
        u: Points in standard normal space, n × k.
        z: Their normal scores, n × k.

    Returns:
        The motion for the mean, and that for the standard deviation. Either is None if that moment
        cannot be changed, as for a discrete input or one without a variance, or an angle that is
        uniform round its circle.
    """
    if name not in inputs.periodic:
        return _motions(inputs, name, u, z)
    angle = Angle(joint_of(inputs), name)
    if abs(angle.resultant) < _UNIFORM and angle.rarity(on_host(BULK)).abs().max() < _UNIFORM:
        return [None, None]
    # Where an angle's zero lies is arbitrary, so the size of its mean says nothing.
    by_mean, by_std = _motions(inputs, name, u, z)
    return [replace(by_mean, size=by_std.size) if by_mean and by_std else by_mean, by_std]


def _motions(inputs: Inputs, name: str, u: Tensor, z: Tensor) -> list[Motion | None]:
    joint = joint_of(inputs)
    if name in joint.fields:
        return _field_motions(inputs, name, z)
    column = inputs.random_names.index(name)
    if name in joint.conditionals:
        given, values = joint.conditionals[name], joint.values_at(split(z, inputs.random_names))
        x, (mean, std) = values[name], given.moments(values[name], values)
        log_density = given.log_density(x, values)
    elif isinstance(inputs.variables[name], Marginal):
        return _family_motions(inputs, name, u, z)
    elif isinstance(law := joint.laws[name], DiscreteLaw) or not np.isfinite(law.moments()).all():
        return [None, None]
    else:
        x, (mean, std) = law.from_normal(z[:, column]), z.new_tensor(law.moments())
        log_density = law.log_density(x)
    # A shift or a stretch changes no Pearson correlation, so no other input moves.
    shift = _in_scores(torch.ones_like(x), log_density, z[:, column])[:, None]
    stretch = _in_scores((x - mean) / std, log_density, z[:, column])[:, None]
    size, level = float(std.mean()), float(mean.abs().mean())
    return [Motion([column], shift, max(level, size)), Motion([column], stretch, size)]


def _in_scores(dx: Tensor, log_density: Tensor, z: Tensor) -> Tensor:
    """Converts a change in x to one in the normal score, by dz/dx = f(x) / φ(z)."""
    return (dx * (log_density - normal_log_density(z)).exp()).nan_to_num(0.0, 0.0, 0.0)


def _family_motions(inputs: Inputs, name: str, u: Tensor, z: Tensor) -> list[Motion | None]:
    """`motions` for a variable of the nine families, by finite differences."""
    # The shape of the distribution can change, and with it the Nataf model. So all correlated
    # inputs can move with a correlated one. Only those that can move are rebuilt.
    correlated = {member for pair in inputs.correlation for member in pair}
    members = correlated if name in correlated else {name}
    variables = {key: value for key, value in inputs.variables.items() if key in members}
    group = Inputs(variables, dict(inputs.correlation) if name in correlated else None)
    columns = [inputs.random_names.index(member) for member in group.names]
    at, scores = (u if name in correlated else z)[:, columns], z[:, columns]
    laws = zip(joint_of(group).laws.values(), scores.T, strict=True)
    log_densities = torch.stack([law.log_density(law.from_normal(s)) for law, s in laws], 1)
    variable = variables[name]
    stated = {"mean": variable.mean, "std": variable.std}
    held = stated if isinstance(variable, Uniform) else parameters(variable)

    def motion(moment: str, size: float) -> Motion | None:
        value, step, ends = stated[moment], _STEP * variable.std, {}
        # The difference is central, or one-sided if the family refuses the step to one side.
        for changed in (value - step, value + step, value):
            with contextlib.suppress(ValueError):
                moved = variables | {name: type(variable)(**held | {moment: changed})}
                ends[changed] = Inputs(moved, group.correlation).to_physical(at)
            if len(ends) == 2:
                (first, before), (second, after) = ends.items()
                dx = (after - before) / (second - first)
                return Motion(columns, _in_scores(dx, log_densities, scores), size)
        return None

    return [motion("mean", max(abs(variable.mean), variable.std)), motion("std", variable.std)]


def _field_motions(inputs: Inputs, name: str, z: Tensor) -> list[Motion | None]:
    """`motions` for a random field.

    The score at each of the field's points moves as that of the marginal does. The field's
    coefficients follow this as closely as they can, in the sense of least squares.
    """
    joint = joint_of(inputs)
    columns = [inputs.random_names.index(term) for term in joint.terms[name]]
    modes = joint.fields[name].modes
    modes = modes[np.linspace(0, len(modes) - 1, min(len(modes), _FIELD_POINTS)).astype(int)]
    fit, grid = np.linalg.pinv(modes).T, on_host(_FIELD_SCORES[:, None])

    def of_field(motion: Motion) -> Motion:
        table, blocks = motion.dz[:, 0].numpy(), z[:, columns].split(_BLOCK_ROWS)
        parts = [np.interp(to_array(b) @ modes.T, _FIELD_SCORES, table) @ fit for b in blocks]
        return Motion(columns, to_tensor(np.concatenate(parts), z), motion.size)

    pointwise = motions(Inputs({name: inputs.variables[name].marginal}), name, grid, grid)
    return [motion and of_field(motion) for motion in pointwise]
