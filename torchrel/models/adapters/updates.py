"""Carries a fixed pool's posterior from step to step while the prior stays as it is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.gp.process import Process


@dataclass(frozen=True)
class LastFit:
    """A process has had the parameters `theta` since it had `count` points."""

    count: int
    theta: tuple[float, ...]
    process: Callable[[], Process]
    """Builds the process as it was with those points."""


class PoolCache:
    """The variance that the points of the last fit explain on the pool.

    Each later point adds one row to the Cholesky factor and one square to that sum, so a step
    costs O(N n) in place of O(N n²). A miss gives the same bits as a hit, and so a restored study
    continues exactly.
    """

    def __init__(self) -> None:
        self._entry: tuple[tuple[float, ...], Tensor, Tensor, Tensor] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return PoolCache, ()

    def view(self, process: Process, fit: LastFit) -> Posterior:
        """`process`, with its marginals on a pool taken through this cache."""
        return _Cached(self, process, fit)

    @torch.inference_mode()
    def marginals(self, process: Process, fit: LastFit, pool: Tensor) -> tuple[Tensor, Tensor]:
        if process.interpolates(pool):
            return process.marginals(pool)
        fitted_x, process = process.x[: fit.count], process.on(pool.device)
        if fit.count == len(process.x):
            mean, whole, explained = process.sweep(pool)
            self._entry = fit.theta, fitted_x, pool, explained.clone()
        else:
            if not self._holds(fit.theta, fitted_x, pool):
                then = fit.process().on(pool.device)
                self._entry = fit.theta, fitted_x, pool, then.sweep(pool)[2].clone()
            assert self._entry is not None
            mean, whole, explained = process.sweep(pool, skip=fit.count)
            explained = explained + self._entry[3]
        return mean, process.deviation(whole, explained)

    def _holds(self, theta: tuple[float, ...], x: Tensor, pool: Tensor) -> bool:
        if self._entry is None:
            return False
        kept_theta, kept_x, kept_pool, _ = self._entry
        same_pool = pool is kept_pool or (
            pool.device == kept_pool.device and torch.equal(pool, kept_pool)
        )
        return theta == kept_theta and torch.equal(x, kept_x) and same_pool


@dataclass(frozen=True)
class _Cached:
    cache: PoolCache
    process: Process
    fit: LastFit

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.cache.marginals(self.process, self.fit, x)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        return self.process.covariance_with(columns)
