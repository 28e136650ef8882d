"""Importance factors: each input's share in the direction of failure."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.explain.sample import LimitSurface, Sample
from torchrel.explain.view import View
from torchrel.inputs import TURN, Angle, Circles, Inputs, States, joint_of
from torchrel.inputs.laws.law import normal_log_density
from torchrel.pools import thinned

# For a discrete input, this many unsafe points are moved to their neighbouring states. That gives
# its share to about 2 %.
_STEP_POINTS = 4000


def importance(
    view: View, sample: Sample, surface: LimitSurface, inputs: Inputs, spreads: Tensor | None = None
) -> dict[str, float]:
    """Average the squared components of the limit state's unit normal, in normal scores.

    Along a discrete input, the limit state is a staircase and has no useful normal. The area of the
    steps across that input, relative to the rest of the surface, stands in for its component.
    An angle that goes round its circle is measured by its arc, so that the seam does not matter.

    Args:
        view: The surrogates.
        sample: Weighted points in and around the failure region.
        surface: Weighted points on the limit state.
        inputs: The random variables.
        spreads: The deviations of their normal scores, if evidence has changed those from 1.

    Returns:
        Each input's share, which sum to one. Empty if there is no limit state.
    """
    joint, angles = joint_of(inputs), {angle.column: angle for angle in Circles(inputs).round}
    z, normals = in_scores(surface, inputs)
    spreads = z.new_ones(inputs.dim) if spreads is None else spreads
    by_arc = normals * spreads
    for column, angle in angles.items():
        by_arc[:, column] *= angle.stretch(z[:, column])
    # The limit state's area changes with the measure of length.
    weights = surface.weights * (by_arc.norm(dim=1) / normals.norm(dim=1)).nan_to_num(1.0)
    parts = weights @ normalize(by_arc).square() * weights.sum()
    for states in joint.discrete:
        area = _step_area(view, sample, states, angles.get(states.column))
        parts[states.column] = (area * spreads[states.column]) ** 2
    if not parts.sum() > 0:
        return {}
    shares = dict.fromkeys(joint.owners, 0.0)
    for owner, share in zip(joint.owners, (parts / parts.sum()).tolist(), strict=True):
        shares[owner] += share
    return shares


def in_scores(surface: LimitSurface, inputs: Inputs) -> tuple[Tensor, Tensor]:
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


def _step_area(view: View, sample: Sample, states: States, angle: Angle | None) -> Tensor:
    """∫ φ dS over the boundaries between `states`, where only one side of them fails."""
    weights = sample.weights * view.system.fails(sample.means)
    u = sample.u[thinned(weights, _STEP_POINTS)]
    law, state = states.law, states.law.index(u[:, states.column])
    # The density between each state and the next. Only on a circle does the first follow the last.
    densities = normal_log_density(u.new_tensor(np.r_[law.edges, np.inf])).exp()
    if angle is not None:
        between = (law.probabilities + np.roll(law.probabilities, -1)) / 2
        densities = u.new_tensor(between * len(between) * angle.deviation / TURN)
    area = u.new_zeros(len(u))
    before, after = ((state + step) % len(densities) for step in (-1, 1))
    for other, edge in ((before, before), (after, state)):
        moved = u.clone()
        moved[:, states.column] = u.new_tensor(law.representatives)[other]
        area += ~view.system.fails(view.means(moved)) * densities[edge]
    return weights.sum() * (area / u.new_tensor(law.probabilities)[state]).mean()
