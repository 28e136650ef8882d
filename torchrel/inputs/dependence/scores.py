"""The map from independent standard normal points u to the inputs' dependent normal scores z."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base.arrays import ArrayFunction, Constant, with_gradient
from torchrel.inputs.dependence.copula import Copula, CopulaMap
from torchrel.inputs.dependence.correlation import check_member, read_pairs
from torchrel.inputs.dependence.nataf import normal_cholesky


class Dependence:
    """All correlations and copulas of the inputs. An input takes part in at most one of them.

    Args:
        correlation: As given to `Inputs`.
        copula: As given to `Inputs`.
        laws: The law of each of the k columns of standard normal space, in their order.
        refusals: For each input that cannot be made dependent, the error message that says why.

    Attributes:
        pairs: The Pearson correlations that are not zero, by pairs of names.
        copulas: The copulas, in a fixed order.
        members: The names of all inputs that are correlated or in a copula.
    """

    def __init__(
        self, correlation: Any, copula: Any, laws: Mapping[str, Any], refusals: Mapping[str, str]
    ) -> None:
        names = list(laws)
        self.pairs = read_pairs(correlation, names, refusals)
        self.copulas = _read_copulas(copula)
        self.members = {name for pair in self.pairs for name in pair}
        for name in (name for each in self.copulas for name in each.names):
            check_member(name, laws, refusals, "A copula")
            if name in self.members:
                raise ValueError(
                    f"{name!r} is in a copula, and also in another or in correlation. Put the "
                    "group in one copula, or make one input's parameters functions of the others."
                )
            self.members.add(name)
        self._cholesky = normal_cholesky(names, laws, self.pairs) if self.pairs else None
        self._factor = None if self._cholesky is None else Constant(self._cholesky)
        self._maps = [(list(map(names.index, c.names)), CopulaMap(c)) for c in self.copulas]

    def scores(self, u: Tensor) -> Tensor:
        """Returns the normal scores z, … × k, of independent standard normal points u, … × k."""
        z = u if self._factor is None else u @ self._factor.like(u).T
        for columns, copula in self._maps:
            z = _map_columns(z, columns, copula.to_dependent)
        return z

    def independent(self, z: Tensor) -> Tensor:
        """Returns the independent points u that have the normal scores z. This inverts `scores`.

        A NaN does not spread to other columns, so that a caller can name the input that has it.
        """
        if not self.members:
            return z
        u = self._decorrelate(z.nan_to_num(0.0))
        for columns, copula in self._maps:
            u = _map_columns(u, columns, copula.to_independent)
        return torch.where(z.isnan(), z, u)

    def log_density(self, z: Tensor) -> Tensor:
        """Returns the log density of the whole copula, one value for each point of z, … × k."""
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


def _map_columns(z: Tensor, columns: list[int], function: ArrayFunction) -> Tensor:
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
    # They are sorted so that a stored study resumes whatever the order in which they are listed.
    return tuple(sorted(copulas, key=lambda each: each.names[0]))
