"""Carries a fixed pool's posterior from step to step while the prior stays as it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.models.gp import Process


@dataclass(frozen=True)
class LastFit:
    """The parameters `theta` of a process, which were last fitted when it had `count` points."""

    count: int
    theta: tuple[float, ...]
    process: Callable[[], Process]
    """Builds the process as it was with those points."""


class PoolCache:
    """Keeps the part of the variance on the pool that the points of the last fit explain."""

    entry: tuple[tuple[float, ...], Tensor, Tensor, Tensor] | None = None
    """The parameters, the fit's points, the pool, and that variance."""

    def __reduce__(self) -> tuple[Any, ...]:
        return PoolCache, ()

    def find(self, theta: tuple[float, ...], x: Tensor, pool: Tensor) -> Tensor | None:
        if self.entry is None:
            return None
        kept_theta, kept_x, kept, explained = self.entry
        same_pool = pool is kept or (pool.device == kept.device and torch.equal(pool, kept))
        return explained if theta == kept_theta and torch.equal(x, kept_x) and same_pool else None


@dataclass(frozen=True)
class CachedPosterior:
    """`process`, with its marginals on a pool taken through the `cache`.

    Each point since the last `fit` adds one row to the Cholesky factor and one square to the cached
    variance, so a step costs O(N n) in place of O(N n²). A miss gives the same bits as a hit, and
    so a restored study continues exactly.
    """

    process: Process
    fit: LastFit
    cache: PoolCache

    @torch.inference_mode()
    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self.process.interpolates(x):
            return self.process.marginals(x)
        fit, process = self.fit, self.process.on(x.device)
        key = fit.theta, self.process.x[: fit.count], x
        if fit.count == len(process.x):
            mean, whole, before = process.sweep(x)
            self.cache.entry = *key, before.clone()
            return mean, process.deviation(whole, before)
        if (before := self.cache.find(*key)) is None:
            before = fit.process().on(x.device).sweep(x)[2].clone()
            self.cache.entry = *key, before
        mean, whole, since = process.sweep(x, skip=fit.count)
        return mean, process.deviation(whole, since + before)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        return self.process.covariance_with(columns)
