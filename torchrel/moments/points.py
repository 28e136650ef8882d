"""The posterior at a set of points, and its correlations between two such sets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.calibrated.calibration import split_widening
from torchrel.models.gp import block_rows
from torchrel.moments.indicator import LARGEST_SCORE, normal_cdf

# Points whose sign is all but certain are left out of the double sums. Together they hold at most
# this share of Σ wτ, and leaving them out changes no row sum of C by more than they hold.
_PRUNED_SHARE = 1e-4
# A tile has at most this many columns, since their triangular solves are all done at once.
_MOST_COLUMNS = 4096


@dataclass(frozen=True)
class ScoredPoints:
    """Weighted points, with the posterior mean and standard deviation at each.

    Attributes:
        x: The points, N × d.
        weights: The weights w, N. A sum Σ wᵢ f(xᵢ) estimates the expectation of f.
        mean: The posterior mean μ, N.
        std: The posterior standard deviation σ, N, after any widening by past errors.
        plain_std: σ before that widening. Widening changes no correlation, so correlations are
            computed more cheaply from the posterior without it.
    """

    x: Tensor
    weights: Tensor
    mean: Tensor
    std: Tensor
    plain_std: Tensor
    _subsamples: dict[int, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False)

    @staticmethod
    def of(posterior: Posterior, x: Tensor, weights: Tensor | None = None) -> "ScoredPoints":
        """Evaluate `posterior` at `x`. The weights default to 1/N, as in plain Monte Carlo."""
        plain, widen = split_widening(posterior)
        mean, std = plain.marginals(x)
        weights = torch.full_like(mean, 1 / max(len(x), 1)) if weights is None else weights
        return ScoredPoints(x, weights, mean, widen(std), std)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Tensor | slice) -> "ScoredPoints":
        parts = self.x, self.weights, self.mean, self.std, self.plain_std
        if isinstance(index, slice):
            return ScoredPoints(*(part[index] for part in parts))
        return ScoredPoints(*(part.index_select(0, index) for part in parts))

    def joined(self, other: "ScoredPoints") -> "ScoredPoints":
        """These points, followed by `other`. All keep their weights."""
        parts = ((e.x, e.weights, e.mean, e.std, e.plain_std) for e in (self, other))
        return ScoredPoints(*map(torch.cat, zip(*parts, strict=True)))

    def take(self, index: Tensor, weights: Tensor) -> "ScoredPoints":
        """The points at `index` with new `weights`, as `subsample` returns them."""
        return replace(self[index], weights=weights)

    @cached_property
    def score(self) -> Tensor:
        """m = −μ/σ, so that the point fails with probability Φ(m)."""
        return (-self.mean / self.std).clamp(-LARGEST_SCORE, LARGEST_SCORE)

    @cached_property
    def probability(self) -> Tensor:
        """p = Φ(m), the posterior probability that g ≤ 0 at each point."""
        return torch.where(self.score > 0, 1 - self.misclassification, self.misclassification)

    @cached_property
    def misclassification(self) -> Tensor:
        """τ = Φ(−|m|), the probability that the mean has the wrong sign.

        It bounds the covariance C of the point's failure indicator with that of any other point.
        """
        return normal_cdf(-self.score.abs())

    @property
    def misclassified_mass(self) -> Tensor:
        """Σ wᵢ τᵢ, the expected probability of the region where the mean has the wrong sign."""
        return self.weights @ self.misclassification

    @cached_property
    def uncertain(self) -> Tensor:
        """The indices of the points whose sign is uncertain enough to matter. Never empty."""
        mass = self.weights * self.misclassification
        kept = (mass > (_PRUNED_SHARE * mass.mean()).clamp(min=1e-280)).nonzero().squeeze(1)
        if len(kept):
            return kept
        # Every sign is certain. The clamped scores are all tied, so the unclamped ones decide.
        return (self.mean / self.std).abs().topk(min(len(self), 16), largest=False).indices

    @cached_property
    def _in_strips(self) -> tuple[Tensor, Tensor, Tensor]:
        """The uncertain points' indices, weights, and relative chances of being subsampled.

        They are sorted into strips in the plane of the first two inputs. Taking every k-th point
        in that order spreads a subsample evenly over that plane.
        """
        plane = self.x[:, :2].index_select(0, self.uncertain)
        first, second = plane[:, 0], plane[:, -1]
        # A strip is a fifth of a standard deviation wide. The strip decides the order, and within
        # it the second input does.
        keys = (5 * first / first.std().clamp(min=1e-300)).floor_().mul_(1e3 * second.std() + 1)
        keys += second
        # On a CPU, NumPy sorts several times as fast as torch.
        order = torch.from_numpy(keys.numpy().argsort()) if keys.is_cpu else keys.argsort()
        index = self.uncertain.take(order)
        weights = self.weights.take(index)
        return index, weights, weights * self.misclassification.take(index) ** 0.7

    def subsample(self, size: int | None) -> tuple[Tensor, Tensor]:
        """A weighted subsample that represents all the uncertain points.

        The sampling is systematic, with an inclusion probability proportional to w τ^0.7. Dividing
        each weight by that probability keeps weighted sums unbiased (Horvitz and Thompson).

        Args:
            size: The most points to take. With None, all uncertain points are taken.

        Returns:
            The indices of the chosen points, and their new weights.
        """
        if size is None or len(self.uncertain) <= size:
            return self.uncertain, self.weights[self.uncertain]
        if size not in self._subsamples:
            index, weights, relative = self._in_strips
            chance = relative * (size / relative.sum())
            for _ in range(3):
                # A probability cannot exceed 1, so the excess is shared among the other points.
                below = chance * (chance < 1)
                spare = (size - (chance >= 1).sum()) / below.sum().clamp(min=1e-300)
                chance = torch.addcmul(chance.clamp(max=1), below, spare - 1)
            passed = chance.clamp_(max=1).cumsum(0)
            levels = torch.arange(0.5, size, dtype=passed.dtype, device=passed.device)
            reached = levels <= passed[-1]
            taken = torch.searchsorted(passed, torch.minimum(levels, passed[-1]))
            index, weights = index[taken], weights[taken] / chance[taken] * reached
            # The last clamp can leave fewer than `size` points. A GPU would have to wait to learn
            # how many, so there the surplus stays in the subsample with a weight of zero.
            found = (index[reached], weights[reached]) if index.is_cpu else (index, weights)
            self._subsamples[size] = found
        return self._subsamples[size]


def correlation_with(
    posterior: Posterior, columns: ScoredPoints
) -> Callable[[ScoredPoints], Tensor]:
    """A function from n points to their posterior correlations with the m `columns`, n × m."""
    covariance = split_widening(posterior)[0].covariance_with(columns.x)
    scale = columns.plain_std.reciprocal()
    return lambda rows: covariance(rows.x).mul_(scale).mul_(rows.plain_std.reciprocal()[:, None])


def correlation_tiles(
    posterior: Posterior, rows: ScoredPoints, columns: ScoredPoints, dtype: torch.dtype
) -> Iterator[tuple[slice, slice, Tensor]]:
    """The posterior correlation matrix of `rows` with `columns`, in tiles that fit the cache.

    A posterior covariance is the difference of two nearly equal numbers. Each tile is therefore
    computed in the points' own precision, and only then cast to `dtype`.

    Yields:
        The slice of the rows, the slice of the columns, and the tile.
    """
    if len(rows) < len(columns):
        # The posterior does a triangular solve for each column, so the smaller set goes there.
        for across, down, rho in correlation_tiles(posterior, columns, rows, dtype):
            yield down, across, rho.T
        return
    for across in equal_slices(len(columns), min(block_rows(64, rows.x), _MOST_COLUMNS)):
        correlation = correlation_with(posterior, columns[across])
        height = 2 * block_rows(max(across.stop - across.start, 64), rows.x)
        for down in equal_slices(len(rows), height):
            yield down, across, correlation(rows[down]).to(dtype)


def thinned(weights: Tensor, count: int, offset: float = 0.5) -> Tensor:
    """Systematic resampling: pick rows in proportion to their weights, so that all count equally.

    Args:
        weights: N weights, which need not be normalised.
        count: How many rows to pick. A heavy row can be picked several times.
        offset: The position, from 0 to 1, of each pick within its equal share of the weight.

    Returns:
        The indices of the rows.
    """
    ladder = (torch.arange(count, dtype=weights.dtype, device=weights.device) + offset) / count
    mass = weights.cumsum(0)
    return torch.searchsorted(mass, ladder * mass[-1]).clamp(max=len(weights) - 1)


def equal_slices(length: int, size: int) -> Iterator[slice]:
    """Equal slices of about `size`. A short last slice would cost nearly as much as a full one."""
    parts = max(round(length / size), 1)
    return (slice(length * k // parts, length * (k + 1) // parts) for k in range(parts))
