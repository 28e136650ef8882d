"""Pools of equally weighted points that stay the same from step to step."""

from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor

from torchrel.inputs.checks import check_count
from torchrel.models.surrogates import Memory
from torchrel.moments.pool import Outlook
from torchrel.pools.draws import Draws, Look

_PAPER_DESIGN = 12
# A growing pool stops at this many coordinates: ten million points in two inputs.
_MOST_VALUES = 20_000_000


@dataclass(frozen=True)
class PlainPool:
    """Args:
    size: The number of points.
    grow: Add points until the sampling error is as small as the stopping rule asks, which
        for the paper's rules is a coefficient of variation of 0.05.
    """

    size: int = 10_000
    grow: bool = False

    def __post_init__(self) -> None:
        check_count("The pool's size", self.size, 100)

    def _block(self, draws: Draws, number: int, size: int) -> Tensor:
        raise NotImplementedError

    def _points(self, draws: Draws, memory: Memory) -> Tensor:
        blocks = tuple(enumerate([self.size, *memory.get("added", [])]))
        return draws.kept(
            (self, blocks), lambda: torch.cat([self._block(draws, *block) for block in blocks])
        )

    def _design_size(self, dim: int) -> int:
        return max(_PAPER_DESIGN, dim + 2)

    def _design(self, draws: Draws, count: int, attempt: int) -> Tensor:
        """Points of the pool taken at random, as in Algorithm 1."""
        chosen = draws.generator("design", attempt).choice(self.size, min(count, self.size), False)
        return self._points(draws, {})[torch.as_tensor(chosen, device=draws.device)]

    def _survey(
        self, look: Look, draws: Draws, memory: Memory, step: int, failures: Tensor
    ) -> tuple[Outlook, Memory]:
        u = self._points(draws, memory)
        return look(u, u.new_full((len(u),), 1 / len(u))), memory

    def _refine(
        self, look: Look, draws: Draws, memory: Memory, step: int, outlook: Outlook, cov: float
    ) -> tuple[Outlook, Memory]:
        most = min(_MOST_VALUES // draws.dim, draws.largest_pool())
        while self.grow and outlook.sampling_cov > cov and (size := len(outlook.u)) < most:
            factor = 1.2 * min(outlook.sampling_cov / cov, 3) ** 2
            added = [*memory.get("added", []), min(int(factor * size), most) - size]
            outlook, memory = self._survey(look, draws, {"added": added}, step, outlook.u[:0])
        return outlook, memory


@dataclass(frozen=True)
class MonteCarloPool(PlainPool):
    """Independent draws of the inputs: `size` of them, and more as needed with `grow`."""

    def _block(self, draws: Draws, number: int, size: int) -> Tensor:
        return draws.normal(draws.generator("pool", number), size)


@dataclass(frozen=True)
class LatinHypercubePool(PlainPool):
    """A Latin hypercube of `size` points. With `grow`, further hypercubes join it as needed."""

    def _block(self, draws: Draws, number: int, size: int) -> Tensor:
        cube = qmc.LatinHypercube(draws.dim, rng=draws.generator("pool", number)).random(size)
        return torch.special.ndtri(draws.tensor(cube).clamp(1e-16, 1 - 1e-16))
