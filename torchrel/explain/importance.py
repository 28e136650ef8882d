"""Importance factors: each input's share in the direction of failure."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.explain.sample import Sample, Surface
from torchrel.explain.view import View
from torchrel.inputs import Inputs, States, joint_of
from torchrel.inputs.laws.law import normal_log_density
from torchrel.pools import thinned

# For a discrete input, this many unsafe points are moved to their neighbouring states. That gives
# its share to about 2 %.
_STEP_POINTS = 4000


def importance(view: View, sample: Sample, surface: Surface, inputs: Inputs) -> dict[str, float]:
    """Average the squared components of the limit state's unit normal, in normal scores.

    Along a discrete input, the limit state is a staircase and has no useful normal. The area of the
    steps across that input, relative to the rest of the surface, stands in for its component.

    Args:
        view: The surrogates.
        sample: Weighted points in and around the failure region.
        surface: Weighted points on the limit state.
        inputs: The random variables.

    Returns:
        Each input's share, which sum to one. Empty if there is no limit state.
    """
    joint = joint_of(inputs)
    squares = normalize(in_scores(surface, inputs)[1]).square()
    parts = surface.weights @ squares * surface.weights.sum()
    for states in joint.discrete:
        parts[states.column] = _step_area(view, sample, states) ** 2
    if not parts.sum() > 0:
        return {}
    shares = dict.fromkeys(joint.owners, 0.0)
    for owner, share in zip(joint.owners, (parts / parts.sum()).tolist(), strict=True):
        shares[owner] += share
    return shares


def in_scores(surface: Surface, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """Return the points and normals of `surface` in the inputs' own normal scores z.

    With dependent inputs, the coordinates of standard normal space depend on the order in which the
    inputs were declared, and z does not.
    """
    dependence = joint_of(inputs).dependence
    if not (dependence.members and len(surface.u)):
        return surface.u, surface.normals
    with torch.inference_mode(False), torch.enable_grad():
        z = dependence.scores(surface.u.clone()).requires_grad_()
        (normals,) = torch.autograd.grad(dependence.independent(z), z, surface.normals.clone())
    return z.detach(), normals


def _step_area(view: View, sample: Sample, states: States) -> Tensor:
    """∫ φ dS over the boundaries between `states`, where only one side of them fails."""
    weights = sample.weights * view.system.fails(sample.means)
    u = sample.u[thinned(weights, _STEP_POINTS)]
    state, last = states.law.index(u[:, states.column]), len(states.law.edges)
    densities = normal_log_density(u.new_tensor(states.law.edges)).exp()
    area = u.new_zeros(len(u))
    for other in ((state - 1).clamp(min=0), (state + 1).clamp(max=last)):
        moved = u.clone()
        moved[:, states.column] = u.new_tensor(states.law.representatives)[other]
        is_safe = ~view.system.fails(view.means(moved)) & (other != state)
        area += is_safe * densities[torch.minimum(state, other).clamp(max=last - 1)]
    return weights.sum() * (area / u.new_tensor(states.law.probabilities)[state]).mean()
