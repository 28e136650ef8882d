"""A mixture of normals that follows the plausible failures, and its exact weights."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from torchrel._base.devices import to_device
from torchrel.models.gp.kernels import squared_distance
from torchrel.models.gp.process import block_rows
from torchrel.pools.draws import Draws

# At the origin: the inputs' own distribution, which bounds every weight, and two wider ones, which
# keep all directions in view.
_DEFENSIVE_SHARES = (0.08, 0.06, 0.06)
_DEFENSIVE_WIDTHS = (0.0, 1.0, 2.0)
# Of each cluster's share, this much goes to a unit normal, in case the fitted one is too narrow.
_UNIT_SHARE = 0.35
# Centres stay where probabilities still mean something: Φ(−9) is 1e-19.
_FARTHEST = 9.0
_MOST_CLUSTERS = 16


@dataclass(frozen=True)
class Mixture:
    """Normals at `centres` (K × d) with `shares` (K), and three defensive ones at the origin.

    `widths` (K × 2) holds each one's deviation along the line from the origin, and across it.
    """

    centres: Tensor
    shares: Tensor
    widths: Tensor

    def sample(
        self, draws: Draws, generator: np.random.Generator, size: int
    ) -> tuple[Tensor, Tensor]:
        """`size` points and weights φ(u) / (size · q(u)) on the device, component by component."""
        # In many dimensions a little more width already reaches much farther.
        wide = 1 + draws.tensor(_DEFENSIVE_WIDTHS) * min(1, 2 / math.sqrt(draws.dim))
        along, across = torch.cat([wide.unsqueeze(1).expand(-1, 2), self.widths]).T
        means = torch.cat([self.centres.new_zeros(len(wide), draws.dim), self.centres])
        axes, distances = normalize(means), means.norm(dim=1)
        adapted = self.shares * ((1 - sum(_DEFENSIVE_SHARES)) / self.shares.sum())
        shares = torch.cat([draws.tensor(_DEFENSIVE_SHARES), adapted])
        ends = (shares.cumsum(0) * (size / shares.sum())).round().long()
        counts = torch.diff(ends, prepend=ends.new_zeros(1))
        # The density is that of the counts actually drawn, so rounding them biases nothing.
        offsets = counts.to(along).log() - along.log() - (draws.dim - 1) * across.log()
        # With t the distance along an axis, log(q / φ) is a + b t + c t² + e |u|².
        a, b = offsets - 0.5 * (distances / along).square(), distances / along.square()
        c, e = 0.5 * (across**-2 - along**-2), 0.5 * (1 - across**-2)

        u = draws.quasi_normal(generator, size)
        counts, axes, distances, along, across, a, b, c, e = to_device(
            (counts, axes, distances, along, across, a, b, c, e), u.device
        )
        component = torch.repeat_interleave(counts, output_size=size)
        weights = torch.empty_like(u[:, 0])
        rows = block_rows(max(len(means), draws.dim), u)
        for block, k, out in zip(*(t.split(rows) for t in (u, component, weights)), strict=True):
            axis = axes[k]
            stretch = distances[k] + (along - across)[k] * (block * axis).sum(1)
            block.mul_(across[k, None]).addcmul_(axis, stretch.unsqueeze(1))
            t = block @ axes.T
            logs = torch.addcmul(a, t, torch.addcmul(b, t, c)).addr_(block.square().sum(1), e)
            out.copy_(logs.clamp_(-60, 600).exp_().sum(1).reciprocal_())
        return u, weights


def _effective_size(log_weights: Tensor) -> Tensor:
    """(Σw)² / Σw²."""
    weights = (log_weights - log_weights.max()).clamp(min=-80).exp()
    return weights.sum().square() / weights.square().sum()


def tempered(log_weights: Tensor, least: float) -> tuple[Tensor, bool]:
    """Weights that sum to one and count as `least` points or more, and whether they are whole.

    Too few are spread by a power under one, which gives a step from the sample to its target.
    """
    power = 1.0
    while _effective_size(power * log_weights) < least and power > 1e-14:
        power /= 2 if power > 0.1 else 4
    return torch.softmax(power * log_weights, 0), power == 1


def fit_mixture(u: Tensor, weights: Tensor, generator: np.random.Generator) -> Mixture:
    """A unit normal and a narrower one at each of the weighted k-means of `u`.

    A centre that is off by ε multiplies the sampling variance by exp|ε|², so there are only as
    many as the points can place well.
    """
    dim = u.shape[1]
    count = int(np.clip(1 / float(weights.square().sum()) / (8 * dim), 3, _MOST_CLUSTERS))
    points = u[thinned(weights, max(1024, 32 * dim), generator.random())]
    members = clusters(points, count, generator)
    sizes = members.sum(0)
    # A centre of few points is mostly noise, and does better near the mean of them all.
    centres = (members.T @ points + dim / 4 * points.mean(0)) / (sizes + dim / 4).unsqueeze(1)
    centres *= (_FARTHEST / centres.norm(dim=1, keepdim=True)).clamp(max=1)

    offsets = points - members @ centres
    along = (offsets * (members @ normalize(centres))).sum(1).square()
    across = (offsets.square().sum(1) - along) / max(dim - 1, 1)
    # Wider than the points, since a proposal that is too narrow costs more than one too wide.
    variances = members.T @ torch.stack([2 * along, 3 * across], 1) / sizes.unsqueeze(1)
    widths = variances.clamp(1e-3, 1).sqrt()
    shares = torch.cat([_UNIT_SHARE * sizes.sqrt(), (1 - _UNIT_SHARE) * sizes.sqrt()])
    return Mixture(centres.repeat(2, 1), shares, torch.cat([torch.ones_like(widths), widths]))


def thinned(weights: Tensor, count: int, offset: float = 0.5) -> Tensor:
    """`count` rows that stand for all with equal weights, by systematic resampling."""
    ladder = (torch.arange(count, dtype=weights.dtype, device=weights.device) + offset) / count
    mass = weights.cumsum(0)
    return torch.searchsorted(mass, ladder * mass[-1]).clamp(max=len(weights) - 1)


def clusters(points: Tensor, count: int, generator: np.random.Generator) -> Tensor:
    """Membership (n × K) of at most `count` clusters, by k-means."""
    # Seeds far from one another, so that a small mode gets a centre of its own.
    seeds = [int(generator.integers(len(points)))]
    gap = torch.full_like(points[:, 0], torch.inf)
    for level in generator.random(count - 1):
        gap = torch.minimum(gap, (points - points[seeds[-1]]).square().sum(1))
        reach = gap.square().cumsum(0)
        seeds.append(min(int(torch.searchsorted(reach, level * reach[-1])), len(points) - 1))
    centres = points[seeds]
    for _ in range(4):
        members = one_hot(squared_distance(points, centres).argmin(1), len(centres)).to(points)
        members = members[:, members.any(0)]
        centres = members.T @ points / members.sum(0).unsqueeze(1)
    return members
