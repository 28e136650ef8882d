"""Each input's share in the direction of failure."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.explain.sample import Sample, Surface
from torchrel.explain.view import View
from torchrel.inputs import Inputs
from torchrel.inputs.joint.inputs import joint_of
from torchrel.inputs.laws.law import normal_log_density
from torchrel.inputs.variables.discrete import States
from torchrel.pools.mixture import thinned

# The unsafe points whose neighbouring states are looked at: enough for a share to about 2 %.
_NEIGHBOURED = 4000


def importance(view: View, sample: Sample, surface: Surface, inputs: Inputs) -> dict[str, float]:
    """The mean square of the limit state's unit normal in the inputs' normal scores.

    Along a discrete input the limit state is a staircase. Its risers are to its treads as that
    input's part of the normal is to the others', so their areas give the same shares.
    Empty if there is no limit state.
    """
    joint = joint_of(inputs)
    squares = normalize(in_scores(surface, inputs)[1]).square()
    parts = surface.weights @ squares * surface.weights.sum()
    for states in joint.discrete:
        parts[states.column] = _risers(view, sample, states) ** 2
    if not parts.sum() > 0:
        return {}
    shares = dict.fromkeys(joint.owners, 0.0)
    for owner, share in zip(joint.owners, (parts / parts.sum()).tolist(), strict=True):
        shares[owner] += share
    return shares


def in_scores(surface: Surface, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """Points and gradients in the normal scores z, where no column depends on the inputs' order."""
    dependence = joint_of(inputs).dependence
    if not (dependence.members and len(surface.u)):
        return surface.u, surface.normals
    with torch.inference_mode(False), torch.enable_grad():
        z = dependence.scores(surface.u.clone()).requires_grad_()
        (normals,) = torch.autograd.grad(dependence.independent(z), z, surface.normals.clone())
    return z.detach(), normals


def _risers(view: View, sample: Sample, states: States) -> Tensor:
    """∫ φ dS over the parts of the states' edges that have failure on one side only."""
    weights = sample.weights * view.system.fails(sample.means)
    u = sample.u[thinned(weights, _NEIGHBOURED)]
    state, last = states.index(u[:, states.column]), len(states.edges)
    densities = normal_log_density(u.new_tensor(states.edges)).exp()
    area = u.new_zeros(len(u))
    for other in ((state - 1).clamp(min=0), (state + 1).clamp(max=last)):
        moved = u.clone()
        moved[:, states.column] = u.new_tensor(states.representatives)[other]
        is_safe = ~view.system.fails(view.means(moved)) & (other != state)
        area += is_safe * densities[torch.minimum(state, other).clamp(max=last - 1)]
    return weights.sum() * (area / u.new_tensor(states.probabilities)[state]).mean()
