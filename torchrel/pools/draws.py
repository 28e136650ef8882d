"""A study's randomness."""

import math
import zlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchrel._base.devices import HOST
from torchrel.pools.memory import usable_memory
from torchrel.pools.strata import Strata


@dataclass(frozen=True)
class Draws:
    """Random streams in `dim` dimensions that depend on the seed and their purpose alone.

    They are drawn on the host, so that a study sees the same pools on any device and after any
    restart. Only pools go on to `device`.
    """

    seed: int
    dim: int
    device: torch.device
    strata: Strata | None = None
    _kept: dict[Hashable, Tensor] = field(default_factory=dict, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Draws, (self.seed, self.dim, self.device, self.strata)

    def kept(self, key: Hashable, draw: Callable[[], Tensor]) -> Tensor:
        """`draw()` on the device, or the earlier result if the last call had the same `key`."""
        if key not in self._kept:
            self._kept.clear()
            self._kept[key] = draw().to(self.device)
        return self._kept[key]

    def generator(self, purpose: str, *counters: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode()), *counters])

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=HOST)

    def normal(self, generator: np.random.Generator, size: int) -> Tensor:
        return self.tensor(generator.standard_normal((size, self.dim)))

    def quasi_normal(self, generator: np.random.Generator, size: int) -> Tensor:
        """Scrambled Sobol points on the device. Each is standard normal, and any run is even."""
        sobol = qmc.Sobol(self.dim, rng=generator)
        # SciPy warns unless the first draw is a power of two.
        cube = self.tensor(np.concatenate([sobol.random(1), sobol.random(size - 1)]))
        cube = cube.to(self.device)
        # Φ⁻¹ of the middle of each cell. By erfinv it is twice as fast, and 2p − 1 is exact.
        return cube.mul_(2).add_(2.0**-sobol.bits - 1).erfinv_().mul_(math.sqrt(2))

    def largest_pool(self) -> int:
        """The most points that there is memory to work on."""
        # The points in two spaces with a working copy, and some twenty numbers on each.
        return usable_memory(self.device) // (8 * (3 * self.dim + 20))

    def check_fits(self, size: int) -> None:
        if size > (most := self.largest_pool()):
            raise ValueError(
                f"A pool of {size:,} points in {self.dim} inputs does not fit in the memory "
                f"that this process may use, which holds about {most:,}. Raise the limit of the "
                "job or container, use a smaller pool, or use the default method, which reaches "
                "rare events with a small one."
            )
