"""How much each input matters, as averages over the limit state.

A change dθ in a distribution moves each physical point by dx/dθ, and Pf changes by the flux
through the limit state: dPf/dθ = −∫ (n · du/dθ) φ dS. Unlike reweighting the pool, this holds
when θ moves a bound of the support, and it is exactly zero for an input that g ignores.
"""

import contextlib
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.explain.sample import Surface
from torchrel.inputs import Inputs
from torchrel.inputs.joint import joint_of
from torchrel.inputs.law import normal_log_density
from torchrel.inputs.perturb import moments, with_moment

# In standard deviations of the input.
_STEP = 1e-4
# Towards a bound du/dθ grows without limit, and magnifies any error in the surrogate's slope.
# This share of the limit state, at either extreme, counts as no more than the rest.
_CLIPPED = 0.002


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of Pf and β in one input's mean and deviation, per unit of that input.

    Each holds the other moment, the family and the Pearson correlations fixed. They are NaN for
    a distribution without a finite mean and deviation.
    """

    mean: float
    std: float
    dpf_dmean: float
    dpf_dstd: float
    dbeta_dmean: float
    dbeta_dstd: float


def importance(surface: Surface, inputs: Inputs) -> dict[str, float]:
    """The mean square of the limit state's unit normal in the inputs' normal scores."""
    squares = normalize(_in_scores(surface, inputs)[1]).square()
    shares = surface.weights @ squares / surface.weights.sum()
    return dict(zip(inputs.random_names, shares.tolist(), strict=True))


def sensitivity(
    surface: Surface, inputs: Inputs, surface_beta: float, beta: float
) -> dict[str, Sensitivity]:
    """`surface_beta` is the index of the region inside `surface`, and `beta` that of the result."""
    scores, normals = _in_scores(surface, inputs)
    # How far the limit state is left behind by a unit step in each physical input.
    slopes = {}
    for (name, law), z, normal in zip(
        joint_of(inputs).laws.items(), scores.T, normals.T, strict=True
    ):
        slopes[name] = normal * (law.log_density(law.from_normal(z)) - normal_log_density(z)).exp()
    weights = surface.weights / _density(surface_beta)
    found = {}
    for name in inputs.random_names:
        group = _group(inputs, name)
        u = surface.u[:, [inputs.random_names.index(member) for member in group.names]]
        slope = torch.stack([slopes[member] for member in group.names], 1)
        by_mean, by_std = (
            _total(slope, _motion(group, name, moment, u), weights) for moment in ("mean", "std")
        )
        to_pf = -_density(beta)
        found[name] = Sensitivity(
            *moments(inputs, name), to_pf * by_mean, to_pf * by_std, by_mean, by_std
        )
    return found


def _density(beta: float) -> float:
    return math.exp(-0.5 * beta**2) / math.sqrt(2 * math.pi)


def _in_scores(surface: Surface, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """Points and gradients in z = L u, where each column belongs to one input in any order."""
    if joint_of(inputs).cholesky is None:
        return surface.u, surface.normals
    factor = surface.u.new_tensor(joint_of(inputs).cholesky)
    normals = torch.linalg.solve_triangular(factor, surface.normals, upper=False, left=False)
    return surface.u @ factor.T, normals


def _group(inputs: Inputs, name: str) -> Inputs:
    """The inputs that can move with `name`, so that the others cost nothing."""
    correlated = {member for pair in inputs.correlation for member in pair}
    if name not in correlated:
        return Inputs({name: inputs.variables[name]})
    variables = {key: value for key, value in inputs.variables.items() if key in correlated}
    return Inputs(variables, dict(inputs.correlation))


def _motion(inputs: Inputs, name: str, moment: str, u: Tensor) -> Tensor | None:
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


def _total(slope: Tensor, motion: Tensor | None, weights: Tensor) -> float:
    if motion is None:
        return math.nan
    flux, order = (slope * motion).nan_to_num(0.0, 0.0, 0.0).sum(1).sort()
    weights = weights[order]
    levels = weights.sum() * weights.new_tensor([_CLIPPED, 1 - _CLIPPED])
    low, high = flux[torch.searchsorted(weights.cumsum(0), levels)]
    return float(weights @ flux.clamp(low, high))
