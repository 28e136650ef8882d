"""One Gaussian posterior made of several, of which one governs at each point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior

# Results are cached for sets of up to this many points: a step's pool, but not a final sample.
_KEPT_POINTS = 25_000


@dataclass(frozen=True)
class Governing:
    """At each of N points: which part governs, and the mean and deviation that it gives.

    Points of different parts are uncorrelated. Within a part, the covariance of points i and j is
    the part's own, plus own[i]·own[j], times loadings[row[i]]·loadings[row[j]]. The loadings carry
    the scales of, and the correlations between, the margins that share a part.
    """

    part: Tensor
    mean: Tensor
    std: Tensor
    row: Tensor
    loadings: Tensor
    own: Tensor
    """N × T: further independent errors, whose products add to the part's covariance."""

    def __getitem__(self, at: Tensor) -> "Governing":
        parts = (self.part[at], self.mean[at], self.std[at], self.row[at])
        return Governing(*parts, self.loadings, self.own[at])


class Governed(ABC):
    """A posterior that is one of its `parts` at each point. The parts' errors are independent."""

    def __init__(self, parts: Sequence[Posterior]) -> None:
        self.parts = parts
        self._kept: list[tuple[Tensor, Tensor, Tensor, Governing]] = []

    @abstractmethod
    def governing(self, x: Tensor) -> Governing:
        """Which part governs at each row of `x`, and what it predicts there."""

    def _at(self, x: Tensor) -> Governing:
        """`governing`, cached: a step asks about its pool, and then often about subsets of it."""
        if x.requires_grad or not len(x):
            return self.governing(x)
        for known, keys, order, found in self._kept:
            if known.device == x.device:
                rows = order[torch.searchsorted(keys, _key(x)).clamp(max=len(keys) - 1)]
                if torch.equal(known[rows], x):
                    return found[rows]
        found = self.governing(x)
        if len(x) <= _KEPT_POINTS:
            keys, order = _key(x).sort()
            # The cache holds these points, and one larger set, which is most likely the pool.
            larger = [kept for kept in self._kept if len(kept[0]) > len(x)]
            self._kept = [*larger[:1], (x.clone(), keys, order, found)]
        return found

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        found = self._at(x)
        return found.mean, found.std

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        across = self._at(columns)
        members = {k: (across.part == k).nonzero()[:, 0] for k in across.part.unique().tolist()}
        covariances = {k: self.parts[k].covariance_with(columns[at]) for k, at in members.items()}
        loadings = across.loadings[across.row]

        def covariance(rows: Tensor) -> Tensor:
            down, matrix = self._at(rows), rows.new_zeros(len(rows), len(columns))
            for k, at in members.items():
                if len(own := (down.part == k).nonzero()[:, 0]):
                    alike = down.loadings[down.row[own]] @ loadings[at].T
                    whole = covariances[k](rows[own]).addmm(down.own[own], across.own[at].T)
                    matrix[own.unsqueeze(1), at] = whole * alike
            return matrix

        return covariance


def _key(x: Tensor) -> Tensor:
    """A cheap hash of each point. A collision only makes the cache miss."""
    return x[:, 0] + x[:, -1] + x[:, x.shape[1] // 2]
