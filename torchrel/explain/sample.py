"""Weighted points in the surrogate's failure region, and on its limit state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.explain.view import View
from torchrel.pools import Draws, fit_mixture, tempered

# A pilot sample is followed by one of `_MOST_VALUES` coordinates in all, but of at least `_LEAST`
# and at most `_MOST` points.
_PILOT, _LEAST, _MOST, _MOST_VALUES = 10_000, 40_000, 120_000, 2_400_000
# The points within this distance of the limit state are projected onto it. A wider slab gives less
# sampling error, and more bias where the limit state is curved.
_SLAB = 0.1
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Sample:
    """Points `u` (N × d), their importance `weights`, and each margin's mean there (N × m)."""

    u: Tensor
    weights: Tensor
    means: Tensor


@dataclass(frozen=True)
class LimitSurface:
    """A weighted sample of the limit state, so that Σ weights · f(u) estimates ∫ f φ dS.

    Attributes:
        u: The points, N × d.
        weights: Their N weights.
        normals: The unit normals (N × d), which point to the safe side.
        margins: The index of the margin on whose limit state each point lies.
    """

    u: Tensor
    weights: Tensor
    normals: Tensor
    margins: Tensor


def failure_sample(view: View, pool: Sample, draws: Draws) -> Sample | None:
    """Draw a new importance sample of the failure region.

    A result's own pool is not enough, since a plain Monte Carlo pool may hold only a few failures.

    Args:
        view: The surrogates.
        pool: The weighted points whose failures the first proposal is fitted to.
        draws: The source of random numbers.

    Returns:
        The sample, or None if the surrogates' means predict no failure.
    """
    generator = draws.generator("explanation")
    for size in (_PILOT, min(max(_MOST_VALUES // draws.dim, _LEAST), _MOST)):
        fails = view.system.fails(pool.means) & (pool.weights > 0)
        if not fails.any():
            return None
        target, _ = tempered(pool.weights[fails].log(), 150 + 6 * draws.dim)
        u, weights = fit_mixture(pool.u[fails], target, generator).sample(draws, generator, size)
        pool = Sample(u, weights, view.means(u))
    return pool if view.system.fails(pool.means).any() else None


def limit_surface(view: View, sample: Sample) -> LimitSurface:
    """Project `sample` onto the parts of each margin's limit state that decide the system."""
    parts = [_margin_surface(view, sample, margin) for margin in range(len(view.posteriors))]
    u, weights, normals = (torch.cat(part) for part in zip(*parts, strict=True))
    counts = torch.tensor([len(part[0]) for part in parts], device=u.device)
    return LimitSurface(u, weights, normals, torch.repeat_interleave(counts))


def _margin_surface(view: View, sample: Sample, margin: int) -> tuple[Tensor, Tensor, Tensor]:
    """The points, weights and normals on one margin's limit state, found by Newton's method."""
    distance, normals = view.plane(margin, sample.u)
    near = distance.abs() < 1.5 * _SLAB
    start, weights, distance, normals = (
        part[near] for part in (sample.u, sample.weights, distance, normals)
    )
    u = start
    if not len(u):
        return u, weights, normals
    for _ in range(_NEWTON_STEPS):
        u = u - distance.clamp(-2 * _SLAB, 2 * _SLAB).unsqueeze(1) * normals
        distance, normals = view.plane(margin, u)
    states = (view.means(u) <= 0).to(u).unbind(1)
    decides = view.system.influence(states, margin) > 0.5
    kept = decides & (distance.abs() < 0.01 * _SLAB) & ((u - start).norm(dim=1) < _SLAB)
    # Weighting each point by the density at its projection is unbiased for a flat limit state.
    density_ratio = torch.exp(0.5 * (start.square() - u.square()).sum(1))
    return u[kept], (weights * density_ratio / (2 * _SLAB))[kept], normals[kept]
