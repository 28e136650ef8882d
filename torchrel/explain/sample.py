"""Weighted points in the surrogate's failure region, and on its edge."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.explain.view import View
from torchrel.pools.draws import Draws
from torchrel.pools.mixture import fit_mixture, tempered

_PILOT, _LEAST, _MOST, _MOST_VALUES = 10_000, 40_000, 120_000, 2_400_000
# Points within this distance of the limit state stand for it. A wider slab has less sampling
# error, and more bias where the limit state bends.
_SLAB = 0.1
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Sample:
    """Points `u` (N × d), their importance `weights`, and each margin's mean there (N × m)."""

    u: Tensor
    weights: Tensor
    means: Tensor


@dataclass(frozen=True)
class Surface:
    """Points `u` on the limit state, where Σ weights · f(u) estimates ∫ f φ dS.

    The unit `normals` point to the safe side, and `margins` says whose limit state each is on.
    """

    u: Tensor
    weights: Tensor
    normals: Tensor
    margins: Tensor


def failure_sample(view: View, pool: Sample, draws: Draws) -> Sample | None:
    """A fresh sample around the points of `pool` that fail, or None if none does.

    A result's own pool will not do: a plain one may hold only a handful of failures.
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


def limit_surface(view: View, sample: Sample) -> Surface:
    """The parts of each margin's limit state at which it decides the system."""
    parts = [_margin_surface(view, sample, margin) for margin in range(len(view.posteriors))]
    u, weights, normals = (torch.cat(part) for part in zip(*parts, strict=True))
    counts = torch.tensor([len(part[0]) for part in parts], device=u.device)
    return Surface(u, weights, normals, torch.repeat_interleave(counts))


def _margin_surface(view: View, sample: Sample, margin: int) -> tuple[Tensor, Tensor, Tensor]:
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
    # With the density of where it lands, each point is unbiased for a flat limit state.
    density_ratio = torch.exp(0.5 * (start.square() - u.square()).sum(1))
    return u[kept], (weights * density_ratio / (2 * _SLAB))[kept], normals[kept]
