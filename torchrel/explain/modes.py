"""Failure modes: the design points, at which the distance to failure has a local minimum.

Distances are in standard normal space. A constrained descent from many unsafe points finds the
minima, and each unsafe point of the sample counts towards the share of the nearest one.

An angle that goes round its circle has no distance from its median. So each descent keeps its
heading, neighbouring minima are joined round the circle, and a mode's heading is the circular mean
of its failures.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.explain.factors import design_values, partial_factor, ratios_to_means
from torchrel.explain.sample import Sample
from torchrel.explain.view import View
from torchrel.inputs import Circles, Inputs, joint_of, shortest
from torchrel.models.gp import squared_distance
from torchrel.pools import thinned

# The number of descents, their most steps, the longest step, and the step at which one has
# converged.
_STARTS, _MOST_STEPS, _LONGEST_STEP, _SETTLED = 256, 80, 0.4, 1e-4
# A descent has arrived if it ends within this distance of the failure region.
_ARRIVED = 0.01
# Two minima are one mode if they are within `_SAME_MODE` of each other, or if an unsafe path joins
# them that lies only `_LOW_RIDGE` farther from the origin than they do.
_SAME_MODE, _LOW_RIDGE = 0.4, 0.1
# A mode with a smaller share of Pf is not reported.
_LEAST_SHARE = 0.005


@dataclass(frozen=True)
class Place:
    """A design point as a `row` of physical space, and as one number for each random input."""

    row: tuple[float, ...]
    values: dict[str, float]


@dataclass(frozen=True)
class Mode:
    """One way to fail.

    Attributes:
        point: Its most likely failure point (design point), as the keywords of g.
        beta: That point's distance from the origin of standard normal space. An angle that goes
            round its circle has the circular mean of the mode's failures as its design value. It
            counts as the normal score that is as unlikely, which is 0 for a uniform angle.
        share: The part of Pf that lies around it.
        margins: The margins that fail there: a cut set of a system.
        alpha: Each random input's signed α as in EN 1990, positive for a resistance and negative
            for a load: its design value is its quantile at Φ(−α · `beta`).
        ratio: Each design value over the input's characteristic value, or else over its mean. It
            is NaN for a periodic input, whose zero is arbitrary.
        partial_factor: For each stated characteristic value, that over the design value for a
            resistance, and the inverse for a load.
    """

    point: dict[str, Any]
    beta: float
    share: float
    margins: tuple[str, ...]
    alpha: dict[str, float]
    ratio: dict[str, float]
    partial_factor: dict[str, float]
    _place: Place = field(repr=False)


def place_of(mode: Mode) -> Place:
    """Return where `mode` lies. That is no attribute, so that it stays out of the API."""
    return mode._place


def with_characteristic(mode: Mode, characteristic: Mapping[str, float]) -> Mode:
    """Return `mode` with its ratios and partial factors for the `characteristic` values."""
    ratio, factors, values = dict(mode.ratio), dict(mode.partial_factor), place_of(mode).values
    for name, value in characteristic.items():
        ratio[name] = values[name] / value
        factors[name] = partial_factor(mode.alpha[name], values[name], value)
    return replace(mode, ratio=ratio, partial_factor=factors)


def find_modes(view: View, sample: Sample, inputs: Inputs) -> tuple[Mode, ...]:
    """Find the failure modes of every cut set.

    Args:
        view: The surrogates.
        sample: Weighted points in and around the failure region.
        inputs: The random variables.

    Returns:
        The modes, with the largest share of Pf first.
    """
    cut_sets = view.cut_sets
    unsafe = torch.stack([(sample.means[:, cut] <= 0).all(1) for cut in cut_sets]).to(sample.u)
    # A point at which several cut sets fail counts for each in equal parts.
    parts = sample.weights * unsafe / unsafe.sum(0).clamp(min=1)
    # A descent stays in the state and at the heading at which it starts.
    joint, circles = joint_of(inputs), Circles(inputs)
    free = circles.radial(sample.u.new_ones(1, inputs.dim))[0]
    free[[states.column for states in joint.discrete]] = 0
    modes = []
    for cut, shares in zip(cut_sets, parts / parts.sum(), strict=True):
        if shares.sum() < _LEAST_SHARE:
            continue
        own = shares > 0
        points, totals = _modes_of(view, cut, joint.snap(sample.u[own]), shares[own], free, circles)
        for u, share in zip(points, totals.tolist(), strict=True):
            if share >= _LEAST_SHARE:
                margins = tuple(view.name_at(k, u) for k in cut)
                modes.append(_mode(inputs, circles, u, share, margins))
    return tuple(sorted(modes, key=lambda mode: -mode.share))


def _mode(
    inputs: Inputs, circles: Circles, u: Tensor, share: float, margins: tuple[str, ...]
) -> Mode:
    row = tuple(inputs.to_physical(u).tolist())
    point, nearest = inputs.arguments(list(row)), _nearest_in_states(u, inputs)
    scores = joint_of(inputs).dependence.scores(nearest).clone()
    for angle in circles.round:
        nearest[angle.column] = scores[angle.column] = angle.rarity(u[None, angle.column])[0]
    beta = float(nearest.norm())
    alpha, values = design_values(inputs, scores, beta, point)
    ratio = ratios_to_means(inputs, values)
    return Mode(point, beta, share, margins, alpha, ratio, {}, Place(row, values))


def _nearest_in_states(u: Tensor, inputs: Inputs) -> Tensor:
    """Move each discrete coordinate of `u` as close to zero as its state allows."""
    nearest = u.clone()
    for states in joint_of(inputs).discrete:
        edges = u.new_tensor(np.r_[-np.inf, states.law.edges, np.inf])
        state = states.law.index(u[states.column])
        nearest[states.column] = edges[state].clamp(min=0) + edges[state + 1].clamp(max=0)
    return nearest


def _modes_of(
    view: View, cut: list[int], u: Tensor, shares: Tensor, free: Tensor, circles: Circles
) -> tuple[Tensor, Tensor]:
    """The design points of one cut set, and the sum of the `shares` of the points `u` near each.

    `free` is 0 for the coordinates that a descent must not change, and 1 for the others.
    """
    # Sampling by the square root gives small modes more than their share of the starts.
    starts = u[thinned(shares.sqrt(), _STARTS).unique()]
    minima = _distinct(_descend(view, cut, starts, free), circles)
    blocks, placed = circles.embedded(u).split(4096), circles.embedded(minima)
    nearest = torch.cat([squared_distance(block, placed).argmin(1) for block in blocks])
    roots = _roots(view, cut, minima, circles)[nearest]
    totals = shares.new_zeros(len(minima)).index_add(0, roots, shares)
    for k in (totals >= _LEAST_SHARE).nonzero()[:, 0].tolist() if circles.round else ():
        phases, weights = circles.phases(u[roots == k]), shares[roots == k]
        mean = torch.atan2(weights @ phases.sin(), weights @ phases.cos())
        start = circles.turned(minima[k : k + 1], mean.unsqueeze(0))
        # The mean heading of a mode that surrounds a safe sector may have no failure.
        (found,) = _descend(view, cut, start, free)
        if max(view.plane(margin, found[None])[0] for margin in cut) < _ARRIVED:
            minima[k] = found
    return minima, totals


def _descend(view: View, cut: list[int], starts: Tensor, free: Tensor) -> Tensor:
    """Projected gradient descent on |u|², from unsafe points to the minima of their basins."""
    u, last = starts.clone(), torch.zeros_like(starts)
    rate = u.new_full((len(u), 1), 0.3)
    moving = torch.arange(len(u), device=u.device)
    for _ in range(_MOST_STEPS):
        step = _step(view, cut, u[moving], rate[moving], free)
        # A point that turns back has overshot, as on a strongly curved limit state or at a kink.
        turned = (step * last[moving]).sum(1, keepdim=True) < 0
        rate[moving] = (rate[moving] * torch.where(turned, 0.5, 1.2)).clamp(max=1)
        u[moving] += step
        last[moving] = step
        moving = moving[step.norm(dim=1) > _SETTLED]
        if not len(moving):
            break
    for _ in range(3):
        u += _step(view, cut, u, torch.zeros_like(rate), free)
    outside = torch.stack([view.plane(margin, u)[0] for margin in cut]).amax(0)
    arrived = outside < _ARRIVED
    return u[arrived] if arrived.any() else starts[starts.norm(dim=1).argmin()].unsqueeze(0)


def _step(view: View, cut: list[int], u: Tensor, rate: Tensor, free: Tensor) -> Tensor:
    """A step towards the origin, projected onto the linearised failure region (Hildreth)."""
    planes = []
    for distance, normal in (view.plane(margin, u) for margin in cut):
        size = (free * normal).norm(dim=1).clamp(min=1e-12)
        planes.append((distance / size, free * normal / size.unsqueeze(1)))
    step = -free * u * torch.minimum(rate, _LONGEST_STEP / (free * u).norm(dim=1, keepdim=True))
    pushes = u.new_zeros(len(cut), len(u))
    for _ in range(1 if len(cut) == 1 else 30):
        for push, (distance, normal) in zip(pushes, planes, strict=True):
            change = torch.maximum(distance.clamp(-10, 10) + (normal * step).sum(1), -push)
            push += change
            step -= change.unsqueeze(1) * normal
    return step * (_LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp(max=1)


def _distinct(points: Tensor, circles: Circles) -> Tensor:
    """Sort `points` by their distance from the origin, and drop the repeated ones."""
    points, kept = points[circles.radial(points).norm(dim=1).argsort()], []
    while len(points):
        kept.append(points[0])
        points = points[circles.distances(points, points[:1])[:, 0] > _SAME_MODE]
    return torch.stack(kept)


def _roots(view: View, cut: list[int], minima: Tensor, circles: Circles) -> Tensor:
    """For each minimum, the index of the likelier minimum whose mode it belongs to, or its own.

    A minimum joins another if the arc between them, slightly farther out than both, is unsafe all
    the way. A ripple of the surrogate thus makes no mode, and a ring of equally likely points makes
    one.
    """
    radial, phases, apart = circles.radial(minima), circles.phases(minima), circles.distances
    radii, directions = radial.norm(dim=1, keepdim=True), normalize(radial)
    t = torch.linspace(0, 1, 17, dtype=minima.dtype, device=minima.device)[1:-1, None, None]
    roots = list(range(len(minima)))
    for i in range(1, len(minima)):
        others = apart(minima[:i], minima[i : i + 1])[:, 0].argsort()[:8]
        cosines = (directions[others] @ directions[i]).clamp(-1, 1).unsqueeze(1)
        sideways = normalize(directions[others] - cosines * directions[i])
        angles = t * cosines.acos()
        arcs = angles.cos() * directions[i] + angles.sin() * sideways
        # Round a circle the distance to failure can fall in steps, from one sector to the next.
        ends = radii[i] if circles.round else radii[others]
        arcs = arcs * (torch.lerp(radii[i], ends, t) + _LOW_RIDGE)
        turning = phases[i] + t * shortest(phases[others] - phases[i])
        facing = circles.turned(minima[i].repeat(len(t) * len(others), 1), turning.flatten(0, 1))
        unsafe = (view.means(circles.with_radial(facing, arcs.flatten(0, 1)))[:, cut] <= 0).all(1)
        joined = others[unsafe.view(len(t), -1).all(0)]
        if len(joined):
            roots[i] = roots[int(joined[0])]
    return torch.tensor(roots, device=minima.device)
