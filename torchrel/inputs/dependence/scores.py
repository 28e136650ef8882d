"""The map from independent standard normal points u to the inputs' own normal scores z."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base.arrays import Constant, with_gradient
from torchrel.inputs.dependence.copula import Copula, CopulaMap
from torchrel.inputs.dependence.correlation import read_pairs
from torchrel.inputs.dependence.nataf import normal_cholesky
from torchrel.inputs.laws.law import Law


class Dependence:
    """Pearson correlations and copulas, each on inputs of its own. Points are … × k.

    Args:
        names: The k columns.
        laws: Those that can be made dependent.
        obstacles: For every other name, why it cannot.
    """

    def __init__(
        self,
        correlation: Any,
        copula: Any,
        names: Sequence[str],
        laws: Mapping[str, Law],
        obstacles: Mapping[str, str],
    ) -> None:
        self.pairs = read_pairs(correlation, names, obstacles)
        self.copulas = _read_copulas(copula)
        self.members = {name for pair in self.pairs for name in pair}
        for name in (name for each in self.copulas for name in each.names):
            _check_member(name, laws, obstacles, self.members)
            self.members.add(name)
        self._cholesky = normal_cholesky(names, laws, self.pairs) if self.pairs else None
        self._factor = None if self._cholesky is None else Constant(self._cholesky)
        self._maps = [
            ([names.index(name) for name in each.names], CopulaMap(each)) for each in self.copulas
        ]

    def scores(self, u: Tensor) -> Tensor:
        z = u if self._factor is None else u @ self._factor.like(u).T
        for columns, copula in self._maps:
            z = _replace(z, columns, copula.couple)
        return z

    def independent(self, z: Tensor) -> Tensor:
        """The inverse. A NaN stays in its own column, so that callers can name the input."""
        if not self.members:
            return z
        u = self._decorrelate(z.nan_to_num(0.0))
        for columns, copula in self._maps:
            u = _replace(u, columns, copula.uncouple)
        return torch.where(z.isnan(), z, u)

    def log_density(self, z: Tensor) -> Tensor:
        """The log of the copula's density: … × k to …."""
        total = z.new_zeros(z.shape[:-1])
        if self._cholesky is not None:
            squares = z.square() - self._decorrelate(z).square()
            total = 0.5 * squares.sum(dim=-1) - float(np.log(self._cholesky.diagonal()).sum())
        for columns, copula in self._maps:
            total = total + with_gradient(copula.log_density, z[..., columns]).squeeze(-1)
        return total

    def _decorrelate(self, z: Tensor) -> Tensor:
        if self._factor is None:
            return z
        rows, upper = z.reshape(-1, z.shape[-1]), self._factor.like(z).T
        return torch.linalg.solve_triangular(upper, rows, upper=True, left=False).reshape(z.shape)


def _replace(z: Tensor, columns: list[int], function: Callable[[np.ndarray], np.ndarray]) -> Tensor:
    changed = z.clone()
    changed[..., columns] = with_gradient(function, z[..., columns])
    return changed


def _read_copulas(given: Any) -> tuple[Copula, ...]:
    copulas = () if given is None else given if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(each, Copula) for each in copulas):
        raise TypeError(
            "copula must be a Copula or a list of them, as in "
            f"Copula('gumbel', ['wind', 'wave'], tau=0.5), not {given!r}."
        )
    return tuple(sorted(copulas, key=lambda each: each.names[0]))


def _check_member(
    name: str, laws: Mapping[str, Law], obstacles: Mapping[str, str], taken: set[str]
) -> None:
    if name in obstacles:
        raise ValueError(obstacles[name])
    if name not in laws:
        raise ValueError(
            f"A copula names the unknown input {name!r}. It can join {', '.join(map(repr, laws))}."
        )
    if name in taken:
        raise ValueError(
            f"{name!r} is in a copula, and also in another or in correlation. Put the whole group "
            "in one copula, or make one input's parameters functions of the others."
        )
