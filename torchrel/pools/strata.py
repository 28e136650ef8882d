"""The joint states of discrete inputs, where they are few enough to be summed over."""

import math
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torchrel._base.devices import HOST, to_device
from torchrel.inputs import Inputs
from torchrel.inputs.joint.inputs import joint_of

# Each gets some of every pool's points. More states are sampled as a continuous input is.
_MOST_STATES = 64
# Of a pool, this share goes to the states evenly, and as much again by their probabilities.
_RESERVED = 0.2
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Strata:
    """S joint states: their `coordinates` (S × c) in those `columns`, and their probabilities."""

    columns: list[int]
    coordinates: Tensor
    probabilities: Tensor

    @staticmethod
    def of(inputs: Inputs) -> "Strata | None":
        discrete = joint_of(inputs).discrete
        if not discrete or math.prod(len(each.law.values) for each in discrete) > _MOST_STATES:
            return None
        coordinates, chances = (
            torch.tensor(list(product(*tables)), dtype=torch.float64, device=HOST)
            for tables in zip(
                *((s.law.representatives, s.law.probabilities) for s in discrete), strict=True
            )
        )
        return Strata([each.column for each in discrete], coordinates, chances.prod(1))

    def free(self, dim: int) -> list[int]:
        """The columns of the continuous inputs."""
        return [column for column in range(dim) if column not in self.columns]

    def shares(self, u: Tensor, weights: Tensor) -> Tensor:
        """The sum of `weights` in each state."""
        state = torch.cdist(u[:, self.columns], self.coordinates).argmin(1)
        return torch.zeros_like(self.probabilities).index_add(0, state, weights)

    def joined(self, free: Tensor, weights: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """A weighted sample of the continuous inputs, dealt out to the states.

        Most points go by the `shares` of failure. Each state then weighs its exact probability.
        """
        size, dim = len(free), free.shape[1] + len(self.columns)
        wanted = (1 - 2 * _RESERVED) * shares + _RESERVED * (self.probabilities + 1 / len(shares))
        # Multiples of the golden ratio give each state an even part of every run of points.
        levels = torch.arange(size, dtype=wanted.dtype, device=HOST) * _GOLDEN % 1
        state = torch.searchsorted(wanted.cumsum(0)[:-1] / wanted.sum(), levels)
        factors = self.probabilities * size / state.bincount(minlength=len(shares))
        coordinates, factors = to_device((self.coordinates[state], factors[state]), free.device)
        u = free.new_empty(size, dim)
        u[:, self.free(dim)], u[:, self.columns] = free, coordinates
        return u, weights * factors
