"""A mixture of normals that follows the plausible failures, and its exact weights."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.models.kernels import squared_distance
from torchrel.models.process import block_rows
from torchrel.pools.draws import Draws

# The inputs' own distribution bounds every weight by ten; the wide ones keep all directions in view.
_DEFENSIVE_SHARES = (0.1, 0.08, 0.07)
_DEFENSIVE_WIDTHS = (0.0, 1.0, 2.0)
# Centres stay where probabilities still mean something: Φ(−9) is 1e-19.
_FARTHEST = 9.0
_MOST_CLUSTERS = 16


@dataclass(frozen=True)
class Mixture:
    """Three normals at the origin, and unit normals at `centres` (K × d) with `shares` (K)."""

    centres: Tensor
    shares: Tensor

    def sample(
        self, draws: Draws, generator: np.random.Generator, size: int
    ) -> tuple[Tensor, Tensor]:
        """`size` points and weights φ(u) / (size · q(u)), in the order of the components."""
        # In many dimensions a little more width already reaches much farther.
        widths = 1 + draws.tensor(_DEFENSIVE_WIDTHS) * min(1, 2 / math.sqrt(draws.dim))
        scales = torch.cat([widths, torch.ones_like(self.shares)])
        means = torch.cat([self.centres.new_zeros(len(widths), draws.dim), self.centres])
        adapted = self.shares * ((1 - sum(_DEFENSIVE_SHARES)) / self.shares.sum())
        shares = torch.cat([draws.tensor(_DEFENSIVE_SHARES), adapted])
        ends = (shares.cumsum(0) * (size / shares.sum())).round().long()
        counts = torch.diff(ends, prepend=ends.new_zeros(1))
        component = torch.repeat_interleave(counts, output_size=size)
        # The density is that of the counts actually drawn, so rounding them biases nothing.
        offsets = counts.to(scales).log() - draws.dim * scales.log()

        u = draws.quasi_normal(generator, size)
        weights = torch.empty_like(u[:, 0])
        rows = block_rows(max(len(means), draws.dim), u)
        for block, which, out in zip(
            *(t.split(rows) for t in (u, component, weights)), strict=True
        ):
            block.mul_(scales[which, None]).add_(means[which])
            logs = offsets - squared_distance(block, means) / (2 * scales.square())
            logs += 0.5 * block.square().sum(1, keepdim=True)
            out.copy_(logs.clamp_(-60, 600).exp_().sum(1).reciprocal_())
        return u, weights


def effective_size(log_weights: Tensor) -> Tensor:
    """(Σw)² / Σw² along the last axis."""
    weights = (log_weights - log_weights.amax(-1, keepdim=True)).clamp(min=-80).exp()
    return weights.sum(-1).square() / weights.square().sum(-1)


def tempered(log_weights: Tensor, least: float) -> tuple[Tensor, bool]:
    """Weights that sum to one and count as `least` points or more, and whether they are whole.

    Too few are spread by a power under one, which gives a step from the sample to its target.
    """
    power = 1.0
    while effective_size(power * log_weights) < least and power > 1e-14:
        power /= 2 if power > 0.1 else 4
    return torch.softmax(power * log_weights, 0), power == 1


def fit_mixture(u: Tensor, weights: Tensor, generator: np.random.Generator) -> Mixture:
    """Unit normals at the weighted k-means of `u`.

    A centre that is off by ε multiplies the sampling variance by exp|ε|², so there are only as
    many as the points can place well.
    """
    dim = u.shape[1]
    count = int(np.clip(1 / float(weights.square().sum()) / (4 * dim), 3, _MOST_CLUSTERS))
    kept = max(1024, 32 * dim)
    ladder = (torch.arange(kept, dtype=u.dtype, device=u.device) + generator.random()) / kept
    points = u[torch.searchsorted(weights.cumsum(0), ladder).clamp(max=len(u) - 1)]

    # Seeds far from one another, so that a small mode gets a centre of its own.
    seeds = [int(generator.integers(kept))]
    gap = torch.full_like(ladder, torch.inf)
    for level in generator.random(count - 1):
        gap = torch.minimum(gap, (points - points[seeds[-1]]).square().sum(1))
        reach = gap.square().cumsum(0)
        seeds.append(min(int(torch.searchsorted(reach, level * reach[-1])), kept - 1))
    centres = points[seeds]
    for _ in range(4):
        nearest = squared_distance(points, centres).argmin(1)
        members = torch.nn.functional.one_hot(nearest, len(centres)).to(u)
        sizes = members.sum(0)
        centres = members.T @ points / sizes.clamp(min=1).unsqueeze(1)
    # A centre of few points is mostly noise, and does better near the mean of them all.
    trust = (sizes / (sizes + dim / 4)).unsqueeze(1)
    centres = (trust * centres + (1 - trust) * points.mean(0))[sizes > 0]
    centres *= (_FARTHEST / centres.norm(dim=1, keepdim=True)).clamp(max=1)
    return Mixture(centres, sizes[sizes > 0].sqrt())
