"""The joint distribution of all inputs."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base.arrays import to_array
from torchrel._base.checks import check_count
from torchrel.inputs.dependence.copula import Copula
from torchrel.inputs.joint.from_table import read_variables
from torchrel.inputs.joint.transform import Joint
from torchrel.inputs.variables.marginals import Normal
from torchrel.inputs.variables.recognition import label

_REPR_LINES = 20


class Inputs:
    """Named inputs of a model, and their map to independent standard normal variables.

    Physical space has d columns, in the order of `names`: one for each input, and for a random
    field one for each of its terms. Standard normal space has the k that are not constants.
    Results are float64, on the device of the argument.

    Args:
        variables: For each name a marginal such as `Normal(mean=10, std=2)`, a `Discrete`,
            `Empirical` or `RandomField`, a SciPy distribution, a scalar torch distribution with
            `icdf`, or a number for a constant.
        correlation: Pearson coefficients of the physical variables, as `{("R", "S"): 0.3}` or as
            a k × k matrix over the random inputs. The dependence is a normal copula (Nataf).
        copula: A `Copula` or a list of them, for groups of inputs that have no `correlation`.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        correlation: Any = None,
        *,
        copula: Copula | Sequence[Copula] | None = None,
    ) -> None:
        _check_names(variables)
        self._joint = Joint(variables, correlation, copula)
        self._variables = {**variables, **self._joint.constants}

    @classmethod
    def standard_normal(cls, d: int) -> "Inputs":
        """`d` independent standard normal inputs, named x1 … xd."""
        check_count("The number of inputs", d)
        return cls({f"x{i + 1}": Normal(mean=0, std=1) for i in range(d)})

    @classmethod
    def from_table(
        cls,
        source: Any,
        correlation: Any = None,
        *,
        copula: Copula | Sequence[Copula] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> "Inputs":
        """Inputs from a CSV or xlsx file or a DataFrame, with one row for each.

        The columns are name and distribution, and those needed of mean, std, cov, lower and upper.
        `sheet`, `decimal` ("." or ",") and `encoding` settle what a file leaves open.
        """
        return cls(read_variables(source, sheet, decimal, encoding), correlation, copula=copula)

    @property
    def names(self) -> tuple[str, ...]:
        """All names, constants included: the columns of physical space."""
        return self._joint.names

    @property
    def random_names(self) -> tuple[str, ...]:
        """The names of the random inputs: the columns of standard normal space."""
        return self._joint.random_names

    @property
    def dim(self) -> int:
        """The number of random inputs, k."""
        return len(self.random_names)

    @property
    def variables(self) -> Mapping[str, Any]:
        """The distribution or constant under each name, read-only."""
        return MappingProxyType(self._variables)

    @property
    def correlation(self) -> Mapping[tuple[str, str], float]:
        """The Pearson coefficients that are not zero, by pairs of names, read-only."""
        return MappingProxyType(self._joint.dependence.pairs)

    @property
    def copula(self) -> tuple[Copula, ...]:
        """The copulas."""
        return self._joint.dependence.copulas

    def to_physical(self, u: Tensor) -> Tensor:
        """Maps independent standard normal points, … × k, to physical units, … × d."""
        return self._joint.to_physical(_points(u, self.random_names, "standard normal"))

    def to_normal(self, x: Tensor) -> Tensor:
        """Maps physical points, … × d, to independent standard normal space, … × k.

        A value that is not finite or is outside its support gives NaN. A point on a bound of the
        support gives a finite value, and a discrete value the middle of its state. A point whose
        constants have other values is NaN throughout.
        """
        return self._joint.to_normal(self._physical(x))

    def log_density(self, x: Tensor) -> Tensor:
        """The joint log density of the random columns at physical points: … × d to ….

        A discrete input enters with the probability of its state.
        """
        return self._joint.log_density(self._physical(x))

    def arguments(self, x: Any) -> dict[str, Any]:
        """The keywords of g at a physical point (d), or NumPy arrays of them for n × d points.

        A discrete input has its declared value, and a field its values at all of its points.
        """
        return self._joint.arguments(to_array(self._physical(x)))

    def __repr__(self) -> str:
        variables = [f"{name!r}: {label(value)}" for name, value in self._variables.items()]
        pairs = [f"{pair!r}: {rho!r}" for pair, rho in self.correlation.items()]
        correlation = f", correlation={_block(pairs)}" if pairs else ""
        copula = f", copula={list(self.copula)}" if self.copula else ""
        return f"Inputs({_block(variables)}{correlation}{copula})"

    def _physical(self, x: Any) -> Tensor:
        if hasattr(x, "columns") and set(self.names) <= set(x.columns):
            x = np.column_stack([self._joint.encode(name, x[name]) for name in self.names])
        return _points(x, self.names, "physical")


def joint_of(inputs: Inputs) -> Joint:
    """The numerics and the structure of the inputs, for the rest of the package."""
    return inputs._joint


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


def _block(lines: list[str]) -> str:
    if len(lines) > _REPR_LINES:
        lines = [*lines[: _REPR_LINES - 2], f"... {len(lines) - _REPR_LINES + 1} more", lines[-1]]
    return "{\n" + "".join(f"    {line},\n" for line in lines) + "}"
