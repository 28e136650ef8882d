"""The public class `Inputs`: the joint distribution of a model's inputs."""

import copy
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base import check_count
from torchrel._base.arrays import on_host, to_array
from torchrel.inputs.dependence.copula import Copula
from torchrel.inputs.joint.from_table import read_variables
from torchrel.inputs.joint.transform import Joint
from torchrel.inputs.variables.discrete import DiscreteLaw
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
        units: The unit of any of the inputs, as `{"R": "MPa"}`. The report shows them, and a
            table of runs is checked against them. Nothing is ever converted.
        periodic: The period of each input in which g repeats, in that input's units, as
            `{"heading": 360}`. A study then takes it for a circle, on which 359 lies beside 1, and
            370 is 10. Its distribution is as declared, and g gets that distribution's values.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        correlation: Any = None,
        *,
        copula: Copula | Sequence[Copula] | None = None,
        units: Mapping[str, str] | None = None,
        periodic: Mapping[str, float] | None = None,
    ) -> None:
        _check_names(variables)
        self._units = dict(units or {})
        for name, unit in self._units.items():
            if name not in variables or not isinstance(unit, str):
                raise ValueError(
                    f"units has {name!r}: {unit!r}. It takes the names of inputs, each with its "
                    "unit as text, as in {'R': 'MPa'}."
                )
        self._joint = Joint(variables, correlation, copula, periodic)
        self._variables = {**variables, **self._joint.constants}

    @classmethod
    def standard_normal(cls, d: int) -> "Inputs":
        """Makes independent standard normal inputs.

        Args:
            d: How many.

        Returns:
            Inputs with the names x1 … xd.
        """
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
        """Reads inputs and their units from a table that has one row for each input.

        The columns are name and distribution, and whichever are needed of mean, std, cov, lower,
        upper, shift, median, dispersion, characteristic, fractile, mode, values, unit and period.
        One warning names all numbers that were not used. What is ambiguous raises a ValueError.

        Args:
            source: The path of a CSV or xlsx file, or a DataFrame.
            correlation: As for `Inputs`.
            copula: As for `Inputs`.
            sheet: The sheet of a workbook to read. By default, the one that has such a table.
            decimal: The decimal mark, "." or ",". By default, the table's numbers show it.
            encoding: The encoding of a text file. By default, it is detected.

        Returns:
            The inputs, in the order of the rows.
        """
        variables, units, periods = read_variables(source, sheet, decimal, encoding)
        return cls(variables, correlation, copula=copula, units=units, periodic=periods)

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
        """The copulas, each of which joins a group of inputs."""
        return self._joint.dependence.copulas

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each input that has one, read-only."""
        return MappingProxyType(self._units)

    @property
    def periodic(self) -> Mapping[str, float]:
        """The period of each periodic input, read-only."""
        return MappingProxyType(self._joint.periods)

    def sample(self, n: int, seed: int | None = 0) -> Tensor:
        """Draws independent random points from the joint distribution.

        No global random state is read or changed.

        Args:
            n: The number of points.
            seed: The same seed gives the same points. None gives other points at each call.

        Returns:
            The points in physical units, n × d, on the CPU, with columns in the order of `names`.
        """
        check_count("n", n)
        if seed is not None:
            check_count("seed", seed, least=0)
        return self.to_physical(on_host(np.random.default_rng(seed).standard_normal((n, self.dim))))

    def to_physical(self, u: Tensor) -> Tensor:
        """Maps points from standard normal space to physical units.

        Args:
            u: Points with independent standard normal coordinates, … × k.

        Returns:
            The points in physical units, … × d.
        """
        return self._joint.to_physical(_points(u, self.random_names, "standard normal"))

    def to_normal(self, x: Tensor) -> Tensor:
        """Maps points from physical units to standard normal space.

        Args:
            x: Points in physical units, … × d.

        Returns:
            Independent standard normal coordinates, … × k. A value that is not finite or lies
            outside its support gives NaN. A value on a bound of the support gives a finite
            coordinate, and a discrete value the median of its state's band. A point whose
            constants have other values than the declared ones is NaN throughout. A periodic input
            that lies outside its support, or far out in a tail, is first moved by whole periods.
        """
        return self._joint.to_normal(self._physical(x))

    def log_density(self, x: Tensor) -> Tensor:
        """Computes the logarithm of the joint density of the random inputs.

        Args:
            x: Points in physical units, … × d.

        Returns:
            One value for each point. A discrete input enters with the probability of its state.
        """
        return self._joint.log_density(self._physical(x))

    def arguments(self, x: Any) -> dict[str, Any]:
        """Turns points into the keyword arguments of g.

        Args:
            x: One point in physical units (d), or several (n × d).

        Returns:
            The value of each input by name, or a NumPy array of n values. A discrete input has
            its declared value, and a random field its values at all of its points. If `x` requires
            gradients, all but the discrete inputs are tensors that autograd can follow.
        """
        x, joint = self._physical(x), self._joint
        found = joint.arguments(to_array(x))
        if not x.requires_grad:
            return found
        columns = dict(zip(self.names, x.unbind(-1), strict=True))
        for name in found.keys() - {states.name for states in joint.discrete}:
            if name in joint.fields:
                terms = torch.stack([columns[term] for term in joint.terms[name]], -1)
                slopes = x.new_tensor(joint.fields[name].slopes(to_array(terms)))
                # This term is zero, and has the derivatives of the field's values.
                zero = (terms - terms.detach()) @ x.new_tensor(joint.fields[name].modes).T
                columns[name] = x.new_tensor(found[name]) + zero * slopes.nan_to_num(0)
            found[name] = columns[name]
        return found

    def __repr__(self) -> str:
        variables = [f"{name!r}: {label(value)}" for name, value in self._variables.items()]
        pairs = [f"{pair!r}: {rho!r}" for pair, rho in self.correlation.items()]
        correlation = f", correlation={_block(pairs)}" if pairs else ""
        copula = f", copula={list(self.copula)}" if self.copula else ""
        units = f", units={self._units}" if self._units else ""
        periodic = f", periodic={dict(self.periodic)}" if self.periodic else ""
        return f"Inputs({_block(variables)}{correlation}{copula}{units}{periodic})"

    def _physical(self, x: Any) -> Tensor:
        if hasattr(x, "columns") and set(self.names) <= set(x.columns):
            x = np.column_stack([self._joint.encode(name, x[name]) for name in self.names])
        return _points(x, self.names, "physical")


def joint_of(inputs: Inputs) -> Joint:
    """The object that does the numerics of `inputs`. It is for the package's own use."""
    return inputs._joint


def with_variables(inputs: Inputs, variables: Mapping[str, Any]) -> Inputs:
    """Inputs with other `variables`, and the dependence, units and periods of `inputs`."""
    settings: Any = {"copula": inputs.copula, "units": inputs.units, "periodic": inputs.periodic}
    return Inputs(variables, dict(inputs.correlation), **settings)


def with_listed(inputs: Inputs, listed: Mapping[str, DiscreteLaw]) -> Inputs:
    """A copy of `inputs` in which the columns in `listed` are rounded to their listed values."""
    if not listed:
        return inputs
    other, joint = copy.copy(inputs), copy.copy(joint_of(inputs))
    other._joint, joint.listed = joint, listed
    return other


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
