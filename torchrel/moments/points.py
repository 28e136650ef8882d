"""A posterior's marginals at a set of points, and blocked work on pairs of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.gp.process import block_rows
from torchrel.moments.indicator import LARGEST_SCORE, normal_cdf

# Pruning drops at most this share of Σwτ, and a row sum changes by no more than what is dropped.
_PRUNED_SHARE = 1e-4
# The columns of a tile are solved for at once, against all the data.
_MOST_COLUMNS = 4096


@dataclass(frozen=True)
class ScoredPoints:
    """Points `x` (N × d) with the posterior's `mean` and `std` at each, and their `weights`."""

    x: Tensor
    mean: Tensor
    std: Tensor
    weights: Tensor

    @staticmethod
    def of(posterior: Posterior, x: Tensor, weights: Tensor | None = None) -> "ScoredPoints":
        """Weights default to 1/N, as in plain Monte Carlo."""
        mean, std = posterior.marginals(x)
        return ScoredPoints(
            x, mean, std, torch.full_like(mean, 1 / max(len(x), 1)) if weights is None else weights
        )

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Tensor | slice) -> "ScoredPoints":
        return ScoredPoints(self.x[index], self.mean[index], self.std[index], self.weights[index])

    def weighted(self, weights: Tensor) -> "ScoredPoints":
        """With other weights. What has been computed and does not depend on them is kept."""
        other = ScoredPoints(self.x, self.mean, self.std, weights)
        vars(other).update({k: v for k, v in vars(self).items() if k in ("score", "doubt")})
        return other

    @cached_property
    def score(self) -> Tensor:
        """m = −μ/σ, so that the point fails with probability Φ(m)."""
        return (-self.mean / self.std).clamp(-LARGEST_SCORE, LARGEST_SCORE)

    @cached_property
    def probability(self) -> Tensor:
        return torch.where(self.score > 0, 1 - self.doubt, self.doubt)

    @cached_property
    def doubt(self) -> Tensor:
        """τ = Φ(−|m|), the chance that the mean has the wrong sign. It bounds a row of C."""
        return normal_cdf(-self.score.abs())

    @cached_property
    def uncertain(self) -> Tensor:
        """The indices of the points that are left after pruning. Never none."""
        mass = self.weights * self.doubt
        kept = (mass > (_PRUNED_SHARE * mass.mean()).clamp(min=1e-280)).nonzero().squeeze(1)
        if len(kept):
            return kept
        # Every sign is certain, and the scores are tied at their limit.
        return (self.mean / self.std).abs().topk(min(len(self), 16), largest=False).indices

    @cached_property
    def _in_strips(self) -> tuple[Tensor, Tensor, Tensor]:
        """The uncertain points' indices, weights and appeal to a sample.

        They are in strips across the first two inputs, so that the sample is even.
        """
        x = self.x[self.uncertain, :2]
        x = (x - x.mean(0)) / x.std(0).clamp(min=1e-300)
        index = self.uncertain[((5 * x[:, 0]).floor() * 1000 + x[:, -1]).argsort(stable=True)]
        weights = self.weights[index]
        return index, weights, weights * self.doubt[index] ** 0.7

    def thinned(self, size: int | None) -> tuple[Tensor, Tensor]:
        """Indices and weights of about `size` points that stand for all the uncertain ones.

        Points are taken systematically, with a chance that rises with w and τ, and are weighted by
        its inverse. All are taken if `size` is None or no smaller than their number.
        """
        if size is None or len(self.uncertain) <= size:
            return self.uncertain, self.weights[self.uncertain]
        index, weights, appeal = self._in_strips
        chance = appeal * (size / appeal.sum())
        for _ in range(3):
            # What the sure picks cannot use goes to the others.
            sure = chance >= 1
            spare = (size - sure.sum()) / chance.masked_fill(sure, 0).sum()
            chance = torch.where(sure, 1.0, chance * spare)
        chance = chance.clamp(max=1)
        passed = (chance.cumsum(0) + 0.5).floor()
        rungs = torch.arange(1, size + 1, dtype=passed.dtype, device=passed.device)
        reached = rungs <= passed[-1]
        taken = torch.searchsorted(passed, torch.minimum(rungs, passed[-1]))
        index, weights = index[taken], weights[taken] / chance[taken] * reached
        # The clamp can leave fewer than `size`. A GPU would have to wait to learn how many, so it
        # keeps the rest, with no weight.
        return (index[reached], weights[reached]) if index.is_cpu else (index, weights)


def correlation_tiles(
    posterior: Posterior, rows: ScoredPoints, columns: ScoredPoints, dtype: torch.dtype
) -> Iterator[tuple[slice, slice, Tensor]]:
    """The posterior correlation of `rows` with `columns`, in cache-sized tiles.

    It is formed in the points' own precision, being a difference of nearly equal numbers, and only
    then cast to `dtype`.
    """
    if len(rows) < len(columns):
        # The posterior does its solves for the columns, so they should be the fewer.
        for across, down, rho in correlation_tiles(posterior, columns, rows, dtype):
            yield down, across, rho.T
        return
    for across in _slices(len(columns), min(block_rows(64, rows.x), _MOST_COLUMNS)):
        covariance = posterior.covariance_with(columns.x[across])
        scale = columns.std[across].reciprocal()
        for down in _slices(len(rows), 2 * block_rows(max(len(scale), 64), rows.x)):
            rho = covariance(rows.x[down]).mul_(scale).div_(rows.std[down, None])
            yield down, across, rho.to(dtype)


def _slices(length: int, size: int) -> Iterator[slice]:
    """Equal parts of about `size`, since a small remainder would cost as much as a whole part."""
    parts = max(round(length / size), 1)
    return (slice(length * k // parts, length * (k + 1) // parts) for k in range(parts))
