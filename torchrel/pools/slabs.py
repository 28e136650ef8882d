"""A mixture for importance sampling given evidence, whose components are flat.

A precise measurement confines the inputs to a thin slab, which may be slanted and curved. So each
component is narrow along the gradients of the outputs that were seen, at its own centre. It may
also be narrow along the line from the origin, which completes those to the limit state's normal.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchrel.models.gp import block_rows
from torchrel.moments.points import thinned
from torchrel.pools.draws import Draws
from torchrel.pools.mixture import DEFENSIVE_SHARES, defensive_widths, fit_mixture

# The widths are fitted to this many resampled points, enough for resampling to add little noise.
_FITTED = 2048
# This part of each cluster's share goes to a component that is this many times as thick. It covers
# the rim of a cluster, where a curved slab leaves its plane.
_THICK_SHARE, _THICKER = 0.25, 3.0
# Evidence 5 deviations out, and a failure 7 beyond it, keep a centre within this distance.
_FARTHEST = 12.0
# The least width of a component, which keeps its density finite.
_THINNEST = 1e-5


def fit_slabs(
    u: Tensor, weights: Tensor, normals: Callable[[Tensor], Tensor], generator: np.random.Generator
) -> Tensor:
    """Fit flat components to weighted points.

    Args:
        u: Points in standard normal space, N × d, on the host.
        weights: Their N weights under the target distribution, which sum to one.
        normals: A function from K points to the m directions in which the target may be thin
            there, K × m × d.
        generator: For the resampling and the clustering.

    Returns:
        A row for each component: its centre (d), its share, its r widths, and its r axes (r × d).
        It has the width 1 in all other directions, and the shares sum to one.
    """
    points = u[thinned(weights, _FITTED, generator.random())]
    centres = fit_mixture(u, weights, generator).centres.chunk(2)[0]
    used, nearest = torch.cdist(points, centres).argmin(1).unique(return_inverse=True)
    centres, members = centres[used], torch.nn.functional.one_hot(nearest).to(u)
    shares = members.mean(0)
    means = members.T @ points / members.sum(0).unsqueeze(1)
    basis, triangle = torch.linalg.qr(torch.cat([normals(means), centres.unsqueeze(1)], 1).mT)
    # With these signs, a coordinate means the same in all clusters.
    basis = basis * torch.where(triangle.diagonal(dim1=1, dim2=2) < 0, -1, 1).unsqueeze(1)
    centres = centres + (basis @ (basis.mT @ (means - centres).unsqueeze(2)))[..., 0]
    centres *= (_FARTHEST / centres.norm(dim=1, keepdim=True)).clamp(max=1)

    rank = basis.shape[2]
    offsets = torch.einsum("nd,kdr,nk->nr", points - means[nearest], basis, members)
    own = torch.einsum("nk,nr,ns->krs", members, offsets, offsets) / _FITTED
    # A cluster with few independent points borrows from the covariance of all of them.
    borrowed = 2 * rank * float(weights.square().sum())
    covariances = (own + borrowed * own.sum(0)) / (shares + borrowed).view(-1, 1, 1)
    variances, turns = torch.linalg.eigh(covariances)
    # Too narrow a density costs far more than too wide a one, but padding costs in each direction.
    widths = (variances.clamp(min=0) * (1 + 2 / (rank + 1))).sqrt().clamp(_THINNEST, 1)
    axes, shares = (basis @ turns).mT.flatten(1), shares.sqrt() / shares.sqrt().sum()
    thin = [centres, (1 - _THICK_SHARE) * shares, widths, axes]
    thick = [centres, _THICK_SHARE * shares, (_THICKER * widths).clamp(max=1), axes]
    return torch.cat([torch.column_stack(thin), torch.column_stack(thick)])


def sample_slabs(
    rows: Tensor, free: list[int], draws: Draws, generator: np.random.Generator, size: int
) -> tuple[Tensor, Tensor]:
    """Draw Sobol points from flat components, and from the defensive ones of every mixture.

    Args:
        rows: The components, as `fit_slabs` returns them.
        free: The columns to draw. The others belong to discrete inputs, which are stratified.
        draws: The dimension d and the device.
        generator: Randomises the Sobol points.
        size: The number N of points.

    Returns:
        The points in the `free` columns, and their importance weights, on the device.
    """
    dim, wide = draws.dim, draws.tensor(defensive_widths(len(free)))
    rank = rows.shape[1] // (dim + 1) - 1
    centres, shares, widths, axes = rows.split([dim, 1, rank, rank * dim], 1)
    adapted = shares[:, 0] * ((1 - sum(DEFENSIVE_SHARES)) / shares.sum())
    ends = (torch.cat([draws.tensor(DEFENSIVE_SHARES), adapted]).cumsum(0) * size).round().long()
    counts = ends.diff(prepend=ends.new_zeros(1))
    u = Draws(draws.seed, len(free), draws.device).quasi_normal(generator, size)
    blocks = u.split(counts.tolist())
    centres, widths, bases = centres[:, free], widths[:, : len(free)], []
    for block, width in zip(blocks, wide.tolist(), strict=False):
        block.mul_(width)
    for block, centre, width, own in zip(blocks[len(wide) :], centres, widths, axes, strict=True):
        # The first Sobol coordinates are the best stratified, so they go along the narrow axes.
        basis = torch.linalg.qr(own.view(-1, dim).T[free], mode="complete")[0]
        block[:, : len(width)] *= width.to(u)
        block.copy_(torch.addmm(centre.to(u), block, basis.T.to(u)))
        bases.append(basis[:, : len(width)])

    # Each term is log(N q / φ) of one component, with the number of points that it really has.
    of_wide, of_slabs = counts.to(wide).log().tensor_split([len(wide)])
    of_wide = (of_wide - len(free) * wide.log()).to(u)
    of_slabs = (of_slabs - widths.log().sum(1) - 0.5 * centres.square().sum(1)).to(u)
    narrowing = (torch.stack(bases) * (0.5 * (widths**-2 - 1)).sqrt().unsqueeze(1)).to(u)
    centres, widening = centres.to(u), (0.5 * (1 - wide**-2)).to(u)
    at_centres = torch.einsum("kd,kdr->kr", centres, narrowing)
    weights = []
    for block in u.split(block_rows(max(widths.numel(), len(free)), u)):
        across = (torch.einsum("nd,kdr->nkr", block, narrowing) - at_centres).square().sum(2)
        defensive = of_wide + widening * block.square().sum(1, keepdim=True)
        logs = torch.cat([defensive, of_slabs + block @ centres.T - across], 1)
        weights.append(logs.clamp_(-60, 600).exp_().sum(1).reciprocal_())
    return u, torch.cat(weights)
