"""A study's random numbers, and the limit that memory sets on a pool."""

import math
import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchrel._base import HOST
from torchrel.pools.memory import usable_memory
from torchrel.pools.strata import Strata

# Sobol points lie on a grid with 2 to the power of this many cells in each coordinate.
_BITS = 30


@lru_cache(maxsize=2)
def _sobol_cells(seed: int, dim: int, size: int) -> Tensor:
    """The grid cells (size × dim) of a scrambled Sobol sequence, which every step can reuse."""
    sobol = qmc.Sobol(dim, bits=_BITS, rng=seed)
    # SciPy warns unless the first draw is a power of two.
    cube = np.concatenate([sobol.random(1), sobol.random(size - 1)])
    return torch.from_numpy((cube * 2**_BITS).astype(np.int32))


@dataclass(frozen=True)
class Draws:
    """The source of a study's random numbers.

    Each stream depends only on the seed and on its purpose, and is drawn on the host. A study
    therefore sees the same pools on any device, and after any restart.

    Attributes:
        seed: The study's seed.
        dim: The number d of random inputs.
        device: Where pools are placed.
        strata: The joint states of the discrete inputs, if they are few enough to stratify by.
    """

    seed: int
    dim: int
    device: torch.device
    strata: Strata | None = None
    _kept: dict[Hashable, Tensor] = field(default_factory=dict, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle leaves out the cached pool, which can be drawn again.
        return Draws, (self.seed, self.dim, self.device, self.strata)

    def kept(self, key: Hashable, draw: Callable[[], Tensor]) -> Tensor:
        """`draw()`, moved to the device. The result is cached until a call has another `key`."""
        if key not in self._kept:
            self._kept.clear()
            self._kept[key] = draw().to(self.device)
        return self._kept[key]

    def generator(self, purpose: str, *counters: int) -> np.random.Generator:
        """The stream for a `purpose`, such as "pool", and `counters`, such as the step."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode()), *counters])

    def tensor(self, values: Any) -> Tensor:
        """`values` as a float64 tensor on the host."""
        return torch.as_tensor(values, dtype=torch.float64, device=HOST)

    def normal(self, generator: np.random.Generator, size: int) -> Tensor:
        """`size` × d independent standard normal values on the host."""
        return self.tensor(generator.standard_normal((size, self.dim)))

    def quasi_normal(self, generator: np.random.Generator, size: int) -> Tensor:
        """`size` × d standard normal Sobol points on the device, evenly spread in any long slice.

        Scrambling a sequence is slow, so it is done once. Each call randomises that sequence by a
        digital shift from `generator`, which makes every point uniform and keeps them even.
        """
        shift = torch.from_numpy(generator.integers(2**_BITS, size=self.dim, dtype=np.int32))
        cells = (_sobol_cells(self.seed, self.dim, size) ^ shift).to(self.device)
        # Φ⁻¹(p) at the middle p of each cell. By erfinv it is twice as fast, and 2p − 1 is exact.
        centred = cells.double().mul_(2.0 ** (1 - _BITS)).add_(2.0**-_BITS - 1)
        return centred.erfinv_().mul_(math.sqrt(2))

    def largest_pool(self) -> int:
        """The number of points in the largest pool that fits in memory."""
        # Each point is held in normal space, in physical space and in a working copy. Its weight,
        # mean, variance and what follows from them take some twenty numbers more.
        return usable_memory(self.device) // (8 * (3 * self.dim + 20))

    def check_fits(self, size: int) -> None:
        """Raise a ValueError if a pool of `size` points would not fit in memory."""
        if size > (most := self.largest_pool()):
            raise ValueError(
                f"A pool of {size:,} points in {self.dim} inputs does not fit in the memory "
                f"that this process may use, which holds about {most:,}. Raise the limit of the "
                "job or container, use a smaller pool, or use the default method, which reaches "
                "rare events with a small one."
            )
