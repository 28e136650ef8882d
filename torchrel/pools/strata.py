"""Stratified sampling over the joint states of the discrete inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from torchrel._base import HOST, to_device
from torchrel.inputs import Inputs, joint_of
from torchrel.inputs.variables.discrete import States

# Up to this many joint states each get some points of every pool. If there are more, the discrete
# inputs are sampled like continuous ones.
_MOST_STATES = 64
# This share of a pool is divided evenly among the states, and as much again by their probabilities.
# So no state is neglected for having shown no failure so far.
_RESERVED = 0.2
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Strata:
    """The S joint states of c discrete inputs.

    Attributes:
        columns: The inputs' columns in standard normal space.
        coordinates: Each state's coordinates in those columns, S × c.
        probabilities: The S states' probabilities.
    """

    columns: list[int]
    coordinates: Tensor
    probabilities: Tensor

    @staticmethod
    def of(inputs: Inputs) -> "Strata | None":
        """The joint states of all discrete `inputs`, or None if there are none or too many."""
        discrete = joint_of(inputs).discrete
        count = math.prod(len(each.law.values) for each in discrete)
        return Strata.joint(discrete) if discrete and count <= _MOST_STATES else None

    @staticmethod
    def joint(discrete: Sequence[States]) -> "Strata":
        """The joint states of those `discrete` inputs."""
        coordinates = list(product(*(each.law.representatives for each in discrete)))
        chances = list(product(*(each.law.probabilities for each in discrete)))
        tables = torch.tensor([coordinates, chances], dtype=torch.float64, device=HOST)
        return Strata([each.column for each in discrete], tables[0], tables[1].prod(1))

    def free(self, dim: int) -> list[int]:
        """The columns of the continuous inputs."""
        return [column for column in range(dim) if column not in self.columns]

    def shares(self, u: Tensor, weights: Tensor) -> Tensor:
        """For each state, the sum of the `weights` of those points `u` (N × d) that lie in it."""
        state = torch.cdist(u[:, self.columns], self.coordinates).argmin(1)
        return torch.zeros_like(self.probabilities).index_add(0, state, weights)

    def joined(self, free: Tensor, weights: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Complete a sample of the continuous inputs, by assigning each point to a state.

        Args:
            free: The sample of the continuous inputs, N × (d − c).
            weights: Its N weights.
            shares: Each state's share of Pf. Most points are assigned in these proportions.

        Returns:
            The points (N × d), and weights that give each state its exact probability.
        """
        size, dim = len(free), free.shape[1] + len(self.columns)
        wanted = (1 - 2 * _RESERVED) * shares + _RESERVED * (self.probabilities + 1 / len(shares))
        # Multiples of the golden ratio spread each state evenly over the points, and so over the
        # components of the mixture that they came from.
        levels = torch.arange(size, dtype=wanted.dtype, device=HOST) * _GOLDEN % 1
        state = torch.searchsorted(wanted.cumsum(0)[:-1] / wanted.sum(), levels)
        factors = self.probabilities * size / state.bincount(minlength=len(shares))
        coordinates, factors = to_device((self.coordinates[state], factors[state]), free.device)
        u = free.new_empty(size, dim)
        u[:, self.free(dim)], u[:, self.columns] = free, coordinates
        return u, weights * factors
