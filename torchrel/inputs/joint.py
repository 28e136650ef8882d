"""The joint distribution of all inputs."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.blocks import map_blocks
from torchrel.inputs.checks import check_count
from torchrel.inputs.closed_form import NormalLaw
from torchrel.inputs.correlation import read_pairs
from torchrel.inputs.law import Law
from torchrel.inputs.marginals import Normal
from torchrel.inputs.nataf import normal_cholesky
from torchrel.inputs.variables import interpret, label

# A constant still matches after a trip through float32 or a text file.
_CONSTANT_RTOL = 1e-6
_REPR_LINES = 20
_BLOCK_POINTS = 2**15


class Inputs:
    """Named inputs of a model, and their map to independent standard normal variables.

    Physical space has d columns, in the order of `names`. Standard normal space has k, one for
    each input that is not a constant. Results are float64, on the device of the argument.

    Args:
        variables: For each name a marginal such as `Normal(mean=10, std=2)`, a continuous SciPy
            distribution, a scalar torch distribution with `icdf`, or a number for a constant.
        correlation: Pearson coefficients of the physical variables, as `{("R", "S"): 0.3}` or as
            a k × k matrix over the random inputs. The dependence is a normal copula (Nataf).
    """

    def __init__(self, variables: Mapping[str, Any], correlation: Any = None) -> None:
        _check_names(variables)
        parts = {name: interpret(name, variable) for name, variable in variables.items()}
        self._constants = {name: part for name, part in parts.items() if isinstance(part, float)}
        self._laws = {name: part for name, part in parts.items() if isinstance(part, Law)}
        if not self._laws:
            raise ValueError(
                "Inputs needs at least one random variable, such as Normal(mean=10, std=2)."
            )
        self._variables = {**variables, **self._constants}
        self._pairs = read_pairs(correlation, self.random_names, self.names)
        self._cholesky = normal_cholesky(self._laws, self._pairs) if self._pairs else None
        # Without constants or other families, the maps are one operation on the whole matrix.
        self._normal_moments = None
        if all(isinstance(part, NormalLaw) for part in parts.values()):
            self._normal_moments = np.array([law.moments() for law in self._laws.values()]).T.copy()

    @classmethod
    def standard_normal(cls, d: int) -> "Inputs":
        """`d` independent standard normal inputs, named x1 … xd."""
        check_count("The number of inputs", d)
        return cls({f"x{i + 1}": Normal(mean=0, std=1) for i in range(d)})

    @property
    def names(self) -> tuple[str, ...]:
        """All names, constants included: the columns of physical space."""
        return tuple(self._variables)

    @property
    def random_names(self) -> tuple[str, ...]:
        """The names of the random inputs: the columns of standard normal space."""
        return tuple(self._laws)

    @property
    def dim(self) -> int:
        """The number of random inputs, k."""
        return len(self._laws)

    @property
    def variables(self) -> Mapping[str, Any]:
        """The distribution or constant under each name, read-only."""
        return MappingProxyType(self._variables)

    @property
    def correlation(self) -> Mapping[tuple[str, str], float]:
        """The Pearson coefficients that are not zero, by pairs of names, read-only."""
        return MappingProxyType(self._pairs)

    def to_physical(self, u: Tensor) -> Tensor:
        """Maps independent standard normal points, … × k, to physical units, … × d."""
        z = _points(u, self.random_names, "standard normal")
        if self._cholesky is not None:
            z = z @ _like(self._cholesky, z).T
        if self._normal_moments is not None:
            mean, std = _like(self._normal_moments, z)
            return torch.addcmul(mean, std, z)
        return map_blocks(self._values, z, _BLOCK_POINTS)

    def to_normal(self, x: Tensor) -> Tensor:
        """Maps physical points, … × d, to independent standard normal space, … × k.

        A value that is not finite or is outside its support gives NaN. A point on a bound of the
        support gives a finite value. A point whose constants have other values is NaN throughout.
        """
        x = _points(x, self.names, "physical")
        if self._normal_moments is not None:
            mean, std = _like(self._normal_moments, x)
            z = ((x - mean) / std).nan_to_num(torch.nan, torch.nan, torch.nan)
            return self._decorrelate(z)
        u = self._decorrelate(map_blocks(self._scores, x, _BLOCK_POINTS))
        for name, value in self._constants.items():
            matches = (x[..., self.names.index(name)] - value).abs() <= _CONSTANT_RTOL * abs(value)
            u = torch.where(matches.unsqueeze(-1), u, torch.nan)
        return u

    def log_density(self, x: Tensor) -> Tensor:
        """The joint log density of the random inputs at physical points: … × d to …."""
        x = _points(x, self.names, "physical")
        columns = _split(x, self.names)
        terms = [law.log_density(columns[name]) for name, law in self._laws.items()]
        independent = torch.stack(terms).sum(dim=0)
        if self._cholesky is None:
            return independent
        z = self._scores(x)
        log_determinant = float(np.log(self._cholesky.diagonal()).sum())
        copula = 0.5 * (z.square() - self._decorrelate(z).square()).sum(dim=-1) - log_determinant
        return torch.where(independent.isneginf(), independent, independent + copula)

    def __repr__(self) -> str:
        variables = [f"{name!r}: {label(value)}" for name, value in self._variables.items()]
        pairs = [f"{pair!r}: {rho!r}" for pair, rho in self._pairs.items()]
        correlation = f", correlation={_block(pairs)}" if pairs else ""
        return f"Inputs({_block(variables)}{correlation})"

    def _values(self, z: Tensor) -> Tensor:
        scores = _split(z, self.random_names)
        columns = [
            self._laws[name].from_normal(scores[name])
            if name in scores
            else z.new_full(z.shape[:-1], self._constants[name])
            for name in self.names
        ]
        return _join(columns)

    def _scores(self, x: Tensor) -> Tensor:
        columns = _split(x, self.names)
        return _join([law.to_normal(columns[name]) for name, law in self._laws.items()])

    def _decorrelate(self, z: Tensor) -> Tensor:
        if self._cholesky is None:
            return z
        # A NaN stays in its own column, so that callers can name the input at fault.
        rows = z.nan_to_num(0.0).reshape(-1, self.dim)
        u = torch.linalg.solve_triangular(_like(self._cholesky, z).T, rows, upper=True, left=False)
        return torch.where(z.isnan(), z, u.reshape(z.shape))


def _check_names(variables: Any) -> None:
    if not isinstance(variables, Mapping):
        raise TypeError(
            "Inputs takes a dict of named variables, as in {'R': Normal(mean=10, std=2)}, "
            f"not a {type(variables).__name__}."
        )
    for name in variables:
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"The name of an input must be a string with text in it, not {name!r}.")


def _points(values: Any, names: Sequence[str], space: str) -> Tensor:
    if not isinstance(values, Tensor):
        if hasattr(values, "columns") and set(names) <= set(values.columns):
            values = values[list(names)]
        values = torch.from_numpy(np.array(values, dtype=float))
    if values.shape[-1:] != (len(names),):
        raise ValueError(
            f"Points in {space} space need a last dimension of {len(names)}, for "
            f"{', '.join(names)}, but these have shape {tuple(values.shape)}."
        )
    return values.double()


def _like(array: np.ndarray, other: Tensor) -> Tensor:
    return torch.tensor(array, dtype=other.dtype, device=other.device)


def _split(points: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
    """Contiguous columns, on which torch's vectorised kernels run."""
    columns = points.reshape(-1, len(names)).T.contiguous().reshape(len(names), *points.shape[:-1])
    return dict(zip(names, columns, strict=True))


def _join(columns: list[Tensor]) -> Tensor:
    return torch.stack(columns).movedim(0, -1).contiguous()


def _block(lines: list[str]) -> str:
    if len(lines) > _REPR_LINES:
        lines = [*lines[: _REPR_LINES - 2], f"... {len(lines) - _REPR_LINES + 1} more", lines[-1]]
    return "{\n" + "".join(f"    {line},\n" for line in lines) + "}"
