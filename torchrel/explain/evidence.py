"""Explains a Pf that is conditional on evidence.

A design point is the likeliest point that fails and agrees with the evidence. For that search, a
range is two more constraints, and a measurement's error is one more standard normal input.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrel.explain.explanation import Explanation, unresolved_note
from torchrel.explain.extra_inputs import for_inputs, with_normals
from torchrel.explain.importance import importance
from torchrel.explain.influence import Sensitivity, resolved, sensitivity_of
from torchrel.explain.modes import Mode, find_modes
from torchrel.explain.sample import Sample, limit_surface
from torchrel.explain.view import View
from torchrel.inputs import Inputs, Motion, joint_of, motions
from torchrel.models.adapters.posteriors import Posterior, Projected
from torchrel.models.gp.warps import Warp
from torchrel.moments.conditional import ConditionalPool
from torchrel.moments.estimate import Z_95, Estimate
from torchrel.moments.indicator import normal_pdf
from torchrel.moments.systems import System
from torchrel.pools import Draws, thinned

_NOTE = (
    "All of this is given the evidence. A design point is the likeliest failure that agrees with "
    "it, and its beta and alphas refer to the distributions before the evidence, as the "
    "derivatives do. A measurement's error is listed as a standard normal input. An input's "
    "importance counts only the scatter that the evidence has left it."
)
# The sensitivities are sums over this many points of the pool, with differences of this step.
_POINTS, _STEP = 2**15, 1e-3
# A moment is taken to move a bound of the distribution if a large change of it carries more
# probability than `_FLOW` across the normal score ±`_EDGE`.
_EDGE, _FLOW = 7.0, 1e-4


class Sighting(NamedTuple):
    """One piece of evidence: an output, less `width` times a normal error, lay within `ends`.

    A range has a `width` of 0, and a measurement has two equal `ends`. `posterior` and `warp` are
    those of the output's surrogate.
    """

    name: str
    posterior: Posterior
    warp: Warp
    ends: tuple[float, float]
    width: float

    def value(self, u: Tensor) -> Tensor:
        """Return the predicted output at the points `u` (n × k)."""
        return self.warp.inverse(self.posterior.marginals(u)[0])


@dataclass(frozen=True)
class _Constraint:
    """A posterior that is negative where a point respects one `end` of a `sighting`.

    The first `dim` coordinates are the inputs, and `column` has the measurement's error. `sign` is
    −1 for the lower end and 1 for the upper.
    """

    sighting: Sighting
    dim: int
    column: int
    end: float
    sign: int

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value = self.sighting.value(x[:, : self.dim]) - self.sighting.width * x[:, self.column]
        return self.sign * (value - self.end), torch.zeros_like(value)


@torch.no_grad()
def explain_given(
    view: View,
    sample: Sample,
    inputs: Inputs,
    draws: Draws,
    estimate: Estimate,
    cautions: tuple[str, ...],
    pool: ConditionalPool,
    sightings: Sequence[Sighting],
) -> Explanation:
    """Explain an updated result, as `explain` does any other.

    No new points are drawn: `sample` holds those of the result's `pool`, with the updated weights.
    `sightings` are the pieces of evidence.
    """
    if not (pool.weights * view.system.fails(sample.means)).any() or pool.is_ruled_out:
        note = "No failure agrees with the evidence, so none can be explained."
        return Explanation(notes=(note,))
    scores = joint_of(inputs).dependence.scores(pool.u)
    spreads = (pool.weights @ (scores - pool.weights @ scores).square()).sqrt()
    shares = importance(view, sample, limit_surface(view, sample), inputs, spreads)
    derivatives = _sensitivity(pool, inputs, draws, estimate)
    notes = (*cautions, *unresolved_note(derivatives))
    found = Explanation(_modes(view, sample, sightings, inputs), shares, derivatives, notes)
    return for_inputs(found, inputs, _NOTE)


def _modes(
    view: View, sample: Sample, sightings: Sequence[Sighting], inputs: Inputs
) -> tuple[Mode, ...]:
    """Find the failure modes, with the evidence as further members of every cut set."""
    dim, measured = inputs.dim, [each for each in sightings if each.width]
    constraints: list[Any] = [
        # A range has no error, so the column that it reads makes no difference.
        _Constraint(each, dim, dim + measured.index(each) if each.width else 0, end, sign)
        for each in sightings
        for end, sign in zip(each.ends, (-1, 1), strict=True)
        if math.isfinite(end)
    ]
    own = [Projected(each, lambda x: x[:, :dim]) for each in view.posteriors]
    added = range(len(own), len(own) + len(constraints))

    def member_at(margin: int, x: Tensor) -> str | None:
        return view.name_at(margin, x[:dim]) if margin < len(own) else None

    system = System.of([[*cut, *added] for cut in view.cut_sets])
    whole = View(system, view.names + [""] * len(added), own + constraints, member_at)
    u = torch.column_stack([sample.u, *(each.value(sample.u) / each.width for each in measured)])
    # The weights already say how far each point agrees with the evidence.
    means = torch.nn.functional.pad(sample.means, (0, len(added)))
    extended = with_normals(inputs, [f"error of {each.name}" for each in measured])
    modes = find_modes(whole, Sample(u, sample.weights, means), extended)
    return tuple(replace(mode, margins=tuple(filter(None, mode.margins))) for mode in modes)


def _sensitivity(
    pool: ConditionalPool, inputs: Inputs, draws: Draws, estimate: Estimate
) -> dict[str, Sensitivity]:
    """The derivatives of the updated Pf in the moments that the inputs had before the evidence.

    A moment also changes the likelihood, so an integral over the limit state would not do. This is
    the score function method: the updated covariance of failure with the derivative of the log
    density, u · v − div v for v = du/dθ. It does not hold if θ moves a bound of the distribution.
    """
    rows, counts = thinned(pool.shares.abs(), _POINTS).unique(return_counts=True)
    u, shares = pool.u[rows], pool.shares[rows].sign() * counts * pool.shares.abs().sum() / _POINTS
    to_pf = -float(normal_pdf(u.new_tensor(estimate.beta)))
    relative = (estimate.interval[1] - estimate.interval[0]) / (2 * estimate.pf)
    # Hutchinson's estimator gives the divergence. It is exact where only one coordinate moves.
    signs = draws.normal(draws.generator("explanation"), len(u)).sign()
    joint, found = joint_of(inputs), {}
    for name in dict.fromkeys(joint.owners):
        at = partial(_velocities, inputs, name)
        own = u.new_tensor([[owner == name for owner in joint.owners]])
        edges = at(_EDGE * torch.cat([own, -own]))
        slopes = []
        for here, ahead, edge in zip(at(u), at(u + _STEP * signs), edges, strict=True):
            if here is None or ahead is None or edge is None:
                slopes.append((math.nan, math.nan))
                continue
            scores = (u * here[0] - (ahead[0] - here[0]) * signs / _STEP).sum(1)
            terms = shares * scores.nan_to_num(0.0) / to_pf
            value = float(terms.sum())
            error = math.hypot(Z_95 * float(terms.norm()), relative * value)
            is_bounded = edge[0].abs().max() * normal_pdf(u.new_tensor(_EDGE)) * here[1] > _FLOW
            slopes.append((math.nan, math.nan) if is_bounded else resolved(value, error, here[1]))
        found[name] = sensitivity_of(inputs, name, slopes, to_pf)
    return found


def _velocities(inputs: Inputs, name: str, u: Tensor) -> list[tuple[Tensor, float] | None]:
    """For the mean and the deviation of an input: du/dθ at the points `u`, and a large change."""
    dependence = joint_of(inputs).dependence
    z = dependence.scores(u)

    def velocity(motion: Motion) -> Tensor:
        dz = torch.zeros_like(z)
        dz[:, motion.columns] = motion.dz
        step = _STEP**2 / dz.norm(dim=1, keepdim=True).clamp(min=1e-100)
        return (dependence.independent(z + step * dz) - dependence.independent(z)) / step

    return [(velocity(each), each.size) if each else None for each in motions(inputs, name, u, z)]
