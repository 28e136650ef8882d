"""A mixture of normal distributions for importance sampling: how to fit it, and to sample it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import to_device
from torchrel.models.gp import block_rows
from torchrel.moments.points import thinned
from torchrel.pools.draws import Draws

# Three defensive components lie at the origin. The first is the inputs' own distribution, which
# bounds every importance weight. The other two are wider by these amounts, so that a failure mode
# can be found in any direction.
PLAIN_SHARE = 0.08
DEFENSIVE_SHARES = (PLAIN_SHARE, 0.06, 0.06)
_DEFENSIVE_WIDTHS = (0.0, 1.0, 2.0)
# This part of each cluster's share goes to a unit normal, in case the fitted widths are too narrow.
_UNIT_SHARE = 0.35
# Centres stay within this distance of the origin. No probability beyond it matters: Φ(−9) = 1e-19.
_FARTHEST = 9.0
# The mixture is fitted to at least this many resampled points, and this many for each input. That
# is enough for the resampling to add little noise.
_LEAST_FITTED, _FITTED_PER_INPUT = 1024, 12
# There is one cluster for each significant direction, and spare ones that can each find a small
# failure mode, up to a limit that keeps the mixture's density cheap.
_SPARE_CLUSTERS, _MOST_CLUSTERS = 8, 16
# Up to this many inputs, centres are accurate enough in every direction to follow a curved limit
# state. With more, they are kept to the significant directions.
_FEW_INPUTS = 5
# k-means can still separate modes beside the scatter of this many irrelevant inputs. The scatter
# of more is scaled down to that before clustering.
_NOISE_INPUTS = 10
# Splitting one unit normal into clusters gives centres up to about 1.5 from its mean. So a centre
# that lies this far outside the significant directions belongs to a mode of its own.
_APART = 2.0
# The least variance of a component. A cluster can consist of one point, resampled many times.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class Mixture:
    """K normal distributions in standard normal space, beside the three defensive ones.

    A point of a component is centre + widths ∘ z. Here z is standard normal, except that it has the
    standard deviation `radial` along the component's axis, the line from the origin to its centre.
    Failures crowd against the limit state, so they spread far less along that axis than across it.

    Attributes:
        centres: K × d.
        shares: K relative shares of the points that the defensive components leave.
        widths: The standard deviation in each input, K × d.
        radial: K factors on the standard deviation along the axis.
    """

    centres: Tensor
    shares: Tensor
    widths: Tensor
    radial: Tensor

    def sample(
        self, draws: Draws, generator: np.random.Generator, size: int
    ) -> tuple[Tensor, Tensor]:
        """Draw Sobol points from the mixture, with a fixed number from each component.

        Args:
            draws: The dimension and the device.
            generator: Randomises the Sobol points.
            size: The number N of points.

        Returns:
            The points u (N × d) and their importance weights φ(u) / (N q(u)), on the device. Here
            φ is the standard normal density and q that of the mixture.
        """
        wide = draws.tensor(defensive_widths(draws.dim))
        widths = torch.cat([wide.unsqueeze(1).expand(-1, draws.dim), self.widths])
        radial = torch.cat([torch.ones_like(wide), self.radial])
        means = torch.cat([self.centres.new_zeros(len(wide), draws.dim), self.centres])
        axes, distances = normalize(means / widths), (means / widths).norm(dim=1)
        adapted = self.shares * ((1 - sum(DEFENSIVE_SHARES)) / self.shares.sum())
        shares = torch.cat([draws.tensor(DEFENSIVE_SHARES), adapted])
        ends = (shares.cumsum(0) * (size / shares.sum())).round().long()
        counts = torch.diff(ends, prepend=ends.new_zeros(1))
        # q uses the counts that are drawn, not the shares, so that rounding them causes no bias.
        offsets = counts.to(radial).log() - radial.log() - widths.log().sum(1)
        # With t = axis · (u / widths), a component's log(N q / φ) is a + b t + c t² + e · u².
        a, b = offsets - 0.5 * (distances / radial).square(), distances / radial.square()
        c, e = 0.5 * (1 - radial**-2), 0.5 * (1 - widths**-2)
        # In base 2, since exp2 is faster than exp.
        a, b, c, e = (part.view(len(means), -1) / math.log(2) for part in (a, b, c, e))
        # Whether a point fails depends mostly on its place along the axis. A Householder reflection
        # maps the first Sobol coordinate, which is the best stratified, onto that axis.
        mirrors = normalize(axes - torch.eye(1, draws.dim, dtype=axes.dtype, device=axes.device))

        u = draws.quasi_normal(generator, size)
        counts, axes, mirrors, distances, radial, widths, a, b, c, e = to_device(
            (counts, axes, mirrors, distances, radial, widths, a, b, c, e), u.device
        )
        component = torch.repeat_interleave(counts, output_size=size)
        weights = torch.empty_like(u[:, 0])
        rows = block_rows(max(len(means), draws.dim), u)
        for block, k, out in zip(*(t.split(rows) for t in (u, component, weights)), strict=True):
            mirror, axis, width = (part.index_select(0, k) for part in (mirrors, axes, widths))
            shift = torch.addcmul(distances.take(k), (radial - 1).take(k), block[:, 0])
            block.addcmul_(mirror, (block * mirror).sum(1, keepdim=True), value=-2)
            block.addcmul_(axis, shift.unsqueeze(1)).mul_(width)
            # The components are the rows here, since a sum over rows is the faster one.
            t = (axes / widths) @ block.T
            logs = torch.addmm(a, e, block.square().T).addcmul_(t, (t * c).add_(b))
            out.copy_(logs.clamp_(-90, 900).exp2_().sum(0).reciprocal_())
        return u, weights


def effective_size(log_weights: Tensor) -> float:
    """The effective sample size (Σw)² / Σw², from the logarithms of the weights."""
    weights = (log_weights - log_weights.max()).clamp(min=-80).exp()
    return float(weights.sum().square() / (weights @ weights))


def tempered(log_weights: Tensor, least: float) -> tuple[Tensor, bool]:
    """Flatten weights, by a power under one, until their effective sample size is large enough.

    A mixture that is fitted to tempered weights moves only part of the way from the present sample
    to its target, but it rests on enough points.

    Args:
        log_weights: The logarithms of N weights, which need not be normalised.
        least: The effective sample size that is needed.

    Returns:
        The weights, normalised to sum to one, and whether they were enough without tempering.
    """
    power = 1.0
    while effective_size(power * log_weights) < least and power > 1e-14:
        power /= 2 if power > 0.1 else 4
    return torch.softmax(power * log_weights, 0), power == 1


def fit_mixture(u: Tensor, weights: Tensor, generator: np.random.Generator) -> Mixture:
    """Fit a mixture to weighted points, by k-means.

    Each cluster gives two components: a unit normal, and one with fitted widths. A centre that is
    off by ε multiplies the sampling variance by exp|ε|², and n points place it only to within
    |ε|² = d / n. So in many inputs the centres are projected onto the few significant directions,
    in which the points lie far from the origin, unless a cluster stands clearly apart from those.

    Args:
        u: Points in standard normal space, N × d, on the host.
        weights: Their N weights under the target distribution, which sum to one.
        generator: For the resampling and the first centres.

    Returns:
        The mixture.
    """
    dim, count = u.shape[1], max(_LEAST_FITTED, _FITTED_PER_INPUT * u.shape[1])
    points = u[thinned(weights, count, generator.random())]
    # The effective sample size, after the noise that resampling adds.
    effective = 1 / (float(weights.square().sum()) + 0.5 / count)
    basis = _significant_directions(u, weights, count)
    within = _projected(points, basis, effective)
    wanted = int(np.clip(effective / (8 * dim), basis.shape[1] + _SPARE_CLUSTERS, _MOST_CLUSTERS))
    damped = within.lerp(points, min(1, math.sqrt(_NOISE_INPUTS / dim)))
    members = clusters(damped, wanted, generator)
    sizes = members.sum(0)
    centres, beyond = (members.T @ part / sizes.unsqueeze(1) for part in (within, points - within))
    # A centre keeps its part outside the significant directions only if that exceeds the noise.
    noise = dim * count / (effective * sizes)
    centres += beyond * (beyond.square().sum(1) > _APART**2 + 2 * noise).unsqueeze(1)
    centres *= (_FARTHEST / centres.norm(dim=1, keepdim=True)).clamp(max=1)

    offsets, axes = points - members @ centres, normalize(centres)
    widths = _widths_across(offsets, members, axes, effective)
    along = (offsets * (members @ axes)).sum(1)
    # Along the axis a component gets twice the points' variance, since a sampling density that is
    # too narrow costs far more than one that is too wide.
    deviations = (2 * along.square() @ members / sizes).clamp(_LEAST_VARIANCE, 1).sqrt()
    radial = torch.where(axes.any(1), deviations * (axes / widths).norm(dim=1), 1.0)
    # Shares go by the root of the clusters' sizes, so that a small mode is still sampled well.
    shares = torch.cat([_UNIT_SHARE * sizes.sqrt(), (1 - _UNIT_SHARE) * sizes.sqrt()])
    widths, radial = (torch.cat([torch.ones_like(part), part]) for part in (widths, radial))
    return Mixture(centres.repeat(2, 1), shares, widths, radial)


def _significant_directions(u: Tensor, weights: Tensor, count: int) -> Tensor:
    """The principal axes along which the points' mean square exceeds sampling noise, d × k.

    They are estimated from `count` resampled points, and there is always at least one.
    """
    dim = u.shape[1]
    if dim <= _FEW_INPUTS:
        return torch.eye(dim, dtype=u.dtype, device=u.device)
    # The pool oversamples small modes. Flattened weights keep some of that, so that the direction
    # of a small mode can still be detected.
    flat = normalize(weights**0.3, p=1, dim=0)
    points = u[thinned(flat, count)]
    values, vectors = torch.linalg.eigh(points.T @ points / count)
    # The eigenvalues of pure noise reach up to the Marchenko–Pastur edge. The noise level is their
    # median, which is about 1 in standard normal space. It is capped, since a much larger median
    # means that most directions are significant.
    ratio = dim * max(float(flat.square().sum()), 1 / count)
    edge = 1.1 * values.median().clamp(max=2) * (1 + math.sqrt(ratio)) ** 2
    return vectors[:, -max(int((values > edge).sum()), 1) :]


def _projected(points: Tensor, basis: Tensor, effective: float) -> Tensor:
    """`points` (n × d), projected onto the span of `basis` (d × k) after correcting the basis.

    The basis is biased towards the mixture that the sample came from. Regressing the points on
    their coordinate along each basis vector corrects that. The correction is shrunk by the
    James–Stein factor, since with a small `effective` sample size it is mostly noise.
    """
    coordinates = points @ basis
    squares = coordinates.square().sum(0) + 1e-12
    tilts = (points - coordinates @ basis.T).T @ coordinates / squares
    noise = points.numel() / (effective * squares)
    return coordinates @ (basis + tilts * (1 - noise / tilts.square().sum(0)).clamp(min=0)).T


def _widths_across(offsets: Tensor, members: Tensor, axes: Tensor, effective: float) -> Tensor:
    """Each cluster's standard deviation in each input, from its scatter across its axis.

    Args:
        offsets: The points less their clusters' centres, n × d.
        members: Which cluster each point belongs to, n × K.
        axes: The clusters' unit axes, K × d.
        effective: The effective sample size.

    Returns:
        The widths, K × d.
    """
    dim, axis = offsets.shape[1], members @ axes
    squares, freedom = (offsets - axis * (offsets * axis).sum(1, True)).square(), max(dim - 1, 1)
    variances = (squares.sum(1) @ members / (freedom * members.sum(0)))[:, None].repeat(1, dim)
    if dim > _FEW_INPUTS:
        # All clusters share one pattern of wide and narrow inputs, shrunk where it is mostly noise.
        excess = freedom * normalize(squares.sum(0), p=1, dim=0) - 1 + axis.square().mean(0)
        variances *= 1 + excess * (1 - 2 / effective / excess.square().mean()).clamp(min=0)
    # The variances are padded for safety. Padding wastes points in every direction, so in total it
    # is two directions' worth, and it stops at unit variance. A cluster that is wider than that by
    # itself stays so only in many inputs. In few, the defensive components cover such a region.
    widest = 1 if dim <= _NOISE_INPUTS else defensive_widths(dim)[-1] ** 2
    padded = (variances * (1 + 2 / freedom)).clamp(_LEAST_VARIANCE, 1)
    return padded.maximum(variances.clamp(max=widest)).sqrt()


def defensive_widths(dim: int) -> list[float]:
    """The defensive standard deviations. In many inputs, a little more width reaches far enough."""
    return [1 + extra * min(1, 2 / math.sqrt(dim)) for extra in _DEFENSIVE_WIDTHS]


def clusters(points: Tensor, count: int, generator: np.random.Generator) -> Tensor:
    """Cluster points by a few iterations of k-means.

    Args:
        points: n × d, on the host.
        count: The most clusters. Empty ones are dropped.
        generator: For the first centres.

    Returns:
        An n × K matrix, with a 1 where a point belongs to a cluster and 0 elsewhere.
    """
    # This is a long chain of small operations, which NumPy runs several times as fast as torch.
    x = points.numpy()
    norms, gap = np.einsum("ij,ij->i", x, x), np.inf
    # As in k-means++, but with a chance that goes by the fourth power of the distance to the
    # earlier seeds, so that even a small mode gets a centre of its own.
    seeds = [int(generator.integers(len(x)))]
    for level in generator.random(count - 1):
        gap = np.minimum(gap, norms + norms[seeds[-1]] - 2 * (x @ x[seeds[-1]]))
        cumulative = np.square(gap).cumsum()
        seeds.append(min(int(cumulative.searchsorted(level * cumulative[-1])), len(x) - 1))
    centres = x[seeds]
    for _ in range(4):
        nearest = (x @ centres.T - 0.5 * np.square(centres).sum(1)).argmax(1)
        sizes = np.bincount(nearest)
        members = np.eye(len(sizes))[:, sizes > 0].take(nearest, 0)
        centres = members.T @ x / sizes[sizes > 0, None]
    return torch.from_numpy(members)
