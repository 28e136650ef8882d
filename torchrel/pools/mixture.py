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
# A mixture is fitted to so many resampled points: enough that resampling adds little noise.
_LEAST_FITTED, _FITTED_PER_INPUT = 1024, 12
# Beyond one cluster for each outstanding direction, spare ones can each pick up a small mode.
_SPARE_CLUSTERS, _MOST_CLUSTERS = 8, 16
# Up to this many inputs, clusters are accurate enough to follow a curved limit state freely.
_FEW_INPUTS = 5
# k-means finds modes beside the scatter of about this many inputs. That of more is scaled down.
_NOISE_INPUTS = 10
# Splitting one unit normal gives centres up to about 1.5 from its mean. A mode lies farther off.
_APART = 2.0
# A cluster of one repeated point must not give a component of no width.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class Mixture:
    """Normals at `centres` (K × d) with `shares` (K), and three defensive ones at the origin.

    A component is centre + widths ∘ z, with `widths` (K × d) for each input. Here z is standard
    normal, except that along the line from the origin its deviation is `radial` (K).
    """

    centres: Tensor
    shares: Tensor
    widths: Tensor
    radial: Tensor

    def sample(
        self, draws: Draws, generator: np.random.Generator, size: int
    ) -> tuple[Tensor, Tensor]:
        """`size` points and weights φ(u) / (size · q(u)) on the device, component by component."""
        wide = draws.tensor(_defensive_widths(draws.dim))
        widths = torch.cat([wide.unsqueeze(1).expand(-1, draws.dim), self.widths])
        radial = torch.cat([torch.ones_like(wide), self.radial])
        means = torch.cat([self.centres.new_zeros(len(wide), draws.dim), self.centres])
        axes, distances = normalize(means / widths), (means / widths).norm(dim=1)
        adapted = self.shares * ((1 - sum(_DEFENSIVE_SHARES)) / self.shares.sum())
        shares = torch.cat([draws.tensor(_DEFENSIVE_SHARES), adapted])
        ends = (shares.cumsum(0) * (size / shares.sum())).round().long()
        counts = torch.diff(ends, prepend=ends.new_zeros(1))
        # The density is that of the counts actually drawn, so rounding them biases nothing.
        offsets = counts.to(radial).log() - radial.log() - widths.log().sum(1)
        # With t = axis · (u / widths), log(q / φ) is a + b t + c t² + e · u².
        a, b = offsets - 0.5 * (distances / radial).square(), distances / radial.square()
        c, e = 0.5 * (1 - radial**-2), 0.5 * (1 - widths**-2)
        # Whether a point fails depends mostly on its place along the axis. A reflection turns the
        # first Sobol coordinate, which is stratified best, into that direction.
        mirrors = normalize(axes - torch.eye(1, draws.dim, dtype=axes.dtype, device=axes.device))

        u = draws.quasi_normal(generator, size)
        counts, axes, mirrors, distances, radial, widths, a, b, c, e = to_device(
            (counts, axes, mirrors, distances, radial, widths, a, b, c, e), u.device
        )
        component = torch.repeat_interleave(counts, output_size=size)
        weights = torch.empty_like(u[:, 0])
        rows = block_rows(max(len(means), draws.dim), u)
        for block, k, out in zip(*(t.split(rows) for t in (u, component, weights)), strict=True):
            mirror, shift = mirrors[k], distances[k] + (radial[k] - 1) * block[:, 0]
            block.addcmul_(mirror, (block * mirror).sum(1, keepdim=True), value=-2)
            block.addcmul_(axes[k], shift.unsqueeze(1)).mul_(widths[k])
            t = block @ (axes / widths).T
            logs = torch.addcmul(a, t, torch.addcmul(b, t, c)).addmm_(block.square(), e.T)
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
    """Two normals at each of the weighted k-means of `u`: a unit one, and one of fitted widths.

    A centre that is off by ε multiplies the sampling variance by exp|ε|², and n points place it
    only to |ε|² = d / n. So the centres keep to the few directions in which failures lie far out,
    unless a cluster stands clearly apart from those.
    """
    dim, count = u.shape[1], max(_LEAST_FITTED, _FITTED_PER_INPUT * u.shape[1])
    points = u[thinned(weights, count, generator.random())]
    effective = 1 / (float(weights.square().sum()) + 0.5 / count)
    basis = _outstanding_directions(u, weights, count)
    within = _explained(points, basis, effective)
    wanted = int(np.clip(effective / (8 * dim), basis.shape[1] + _SPARE_CLUSTERS, _MOST_CLUSTERS))
    damped = within.lerp(points, min(1, math.sqrt(_NOISE_INPUTS / dim)))
    members = clusters(damped, wanted, generator)
    sizes = members.sum(0)
    centres, beyond = (members.T @ part / sizes.unsqueeze(1) for part in (within, points - within))
    noise = dim * count / (effective * sizes)
    centres += beyond * (beyond.square().sum(1) > _APART**2 + 2 * noise).unsqueeze(1)
    centres *= (_FARTHEST / centres.norm(dim=1, keepdim=True)).clamp(max=1)

    offsets, axes = points - members @ centres, normalize(centres)
    widths = _widths_across(offsets, members, axes, effective)
    along = (offsets * (members @ axes)).sum(1)
    # Twice the points' variance, since a proposal that is too narrow costs more than one too wide.
    deviations = (2 * along.square() @ members / sizes).clamp(_LEAST_VARIANCE, 1).sqrt()
    radial = torch.where(axes.any(1), deviations * (axes / widths).norm(dim=1), 1.0)
    shares = torch.cat([_UNIT_SHARE * sizes.sqrt(), (1 - _UNIT_SHARE) * sizes.sqrt()])
    widths, radial = (torch.cat([torch.ones_like(part), part]) for part in (widths, radial))
    return Mixture(centres.repeat(2, 1), shares, widths, radial)


def _outstanding_directions(u: Tensor, weights: Tensor, count: int) -> Tensor:
    """An orthonormal basis (d × k) of the principal axes whose mean square is more than noise."""
    dim = u.shape[1]
    if dim <= _FEW_INPUTS:
        return torch.eye(dim, dtype=u.dtype, device=u.device)
    # The sample has more than its share of a small mode, and flatter weights keep some of that.
    flat = normalize(weights**0.3, p=1, dim=0)
    points = u[thinned(flat, count)]
    values, vectors = torch.linalg.eigh(points.T @ points / count)
    # Pure noise reaches this Marchenko–Pastur edge. Its level is about 1 in standard normal space,
    # so a larger median means that most directions are outstanding.
    ratio = dim * max(float(flat.square().sum()), 1 / count)
    edge = 1.1 * values.median().clamp(max=2) * (1 + math.sqrt(ratio)) ** 2
    return vectors[:, -max(int((values > edge).sum()), 1) :]


def _explained(points: Tensor, basis: Tensor, effective: float) -> Tensor:
    """The part of `points` that goes with their coordinates in `basis`.

    The basis leans towards the last mixture. Regression on each coordinate corrects that, shrunk
    as by James and Stein where the correction is mostly noise.
    """
    coordinates = points @ basis
    squares = coordinates.square().sum(0) + 1e-12
    tilts = (points - coordinates @ basis.T).T @ coordinates / squares
    noise = points.numel() / (effective * squares)
    return coordinates @ (basis + tilts * (1 - noise / tilts.square().sum(0)).clamp(min=0)).T


def _widths_across(offsets: Tensor, members: Tensor, axes: Tensor, effective: float) -> Tensor:
    """Each cluster's deviation in each input (K × d), from its points' `offsets` off its axis."""
    dim, axis = offsets.shape[1], members @ axes
    squares, freedom = (offsets - axis * (offsets * axis).sum(1, True)).square(), max(dim - 1, 1)
    variances = (squares.sum(1) @ members / (freedom * members.sum(0))).outer(
        torch.ones_like(axis[0])
    )
    if dim > _FEW_INPUTS:
        # Inputs differ in variance alike in all clusters, as far as that is more than noise.
        excess = freedom * normalize(squares.sum(0), p=1, dim=0) - 1 + axis.square().mean(0)
        variances *= 1 + excess * (1 - 2 / effective / excess.square().mean()).clamp(min=0)
    # A safety factor costs in every direction, so all together get two directions' worth. Beyond
    # unit width it would only cost. Few inputs leave wide regions to the defensive components.
    widest = 1 if dim <= _NOISE_INPUTS else _defensive_widths(dim)[-1] ** 2
    padded = (variances * (1 + 2 / freedom)).clamp(_LEAST_VARIANCE, 1)
    return padded.maximum(variances.clamp(max=widest)).sqrt()


def _defensive_widths(dim: int) -> list[float]:
    """In many dimensions a little more width already reaches much farther."""
    return [1 + extra * min(1, 2 / math.sqrt(dim)) for extra in _DEFENSIVE_WIDTHS]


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
