"""Pools of equally weighted points that stay the same from step to step."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from scipy.stats import qmc
from torch import Tensor

from torchrel._base import State, check_count
from torchrel.moments.pool import PoolPosterior
from torchrel.pools.draws import Draws
from torchrel.pools.pool import Pool, Predict

# The size of the paper's initial design.
_PAPER_DESIGN = 12
# A growing pool stops at this many coordinates, or 160 MB: ten million points in two inputs.
_MOST_VALUES = 20_000_000


class GrowthState(State, frozen=True):
    """How a pool of equal weights has grown."""

    added: tuple[int, ...] = ()
    """The sizes of the blocks of points that were added to the first block."""


@dataclass(frozen=True)
class PlainPool(Pool[GrowthState]):
    """The base of the pools that sample the inputs' own distribution, with weights 1/N."""

    size: int = 10_000
    grow: bool = False
    is_fixed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("The pool's size", self.size, 100)

    @abstractmethod
    def _block(self, draws: Draws, number: int, size: int) -> Tensor:
        """The block of points with that `number`, `size` × d. It is the same at every call."""

    def _points(self, draws: Draws, state: GrowthState) -> Tensor:
        blocks = tuple(enumerate([self.size, *state.added]))
        return draws.kept(
            (self, blocks), lambda: torch.cat([self._block(draws, *block) for block in blocks])
        )

    def design_size(self, dim: int) -> int:
        return max(_PAPER_DESIGN, dim + 2)

    def design(self, draws: Draws, count: int, attempt: int) -> Tensor:
        """Points of the pool taken at random, as in Algorithm 1."""
        chosen = draws.generator("design", attempt).choice(self.size, min(count, self.size), False)
        return self._points(draws, GrowthState())[chosen.tolist()].cpu()

    def draw(
        self, predict: Predict, draws: Draws, state: GrowthState | None, step: int, failed: Tensor
    ) -> tuple[PoolPosterior, GrowthState]:
        state = state or GrowthState()
        u = self._points(draws, state)
        return predict(u, u.new_full((len(u),), 1 / len(u))), state

    def refine(
        self,
        predict: Predict,
        draws: Draws,
        state: GrowthState,
        step: int,
        pool: PoolPosterior,
        cov: float,
    ) -> tuple[PoolPosterior, GrowthState]:
        most = min(_MOST_VALUES // draws.dim, draws.largest_pool())
        while self.grow and pool.sampling_cov > cov and (size := len(pool.u)) < most:
            # The error falls as 1 / √N. Its estimate is rough while few points fail, so the pool
            # grows by a bounded factor at a time.
            factor = 1.2 * min(pool.sampling_cov / cov, 3) ** 2
            grown = GrowthState((*state.added, min(int(factor * size), most) - size))
            pool, state = self.draw(predict, draws, grown, step, pool.u[:0])
        return pool, state


@dataclass(frozen=True)
class MonteCarloPool(PlainPool):
    """Independent draws of the inputs, which stay the same from step to step.

    Args:
        size: The number of points.
        grow: Add points until the sampling error is as small as the stopping rule asks. For the
            paper's rules that is a coefficient of variation of 0.05.
    """

    def _block(self, draws: Draws, number: int, size: int) -> Tensor:
        return draws.normal(draws.generator("pool", number), size)


@dataclass(frozen=True)
class LatinHypercubePool(PlainPool):
    """A Latin hypercube sample of the inputs, which stays the same from step to step.

    Args:
        size: The number of points.
        grow: Add further hypercubes until the sampling error is as small as the stopping rule
            asks. For the paper's rules that is a coefficient of variation of 0.05.
    """

    def _block(self, draws: Draws, number: int, size: int) -> Tensor:
        cube = qmc.LatinHypercube(draws.dim, rng=draws.generator("pool", number)).random(size)
        return torch.special.ndtri(draws.tensor(cube).clamp(1e-16, 1 - 1e-16))
