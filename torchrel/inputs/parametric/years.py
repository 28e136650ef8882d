"""The inputs of a lifetime: those that last, those that are renewed each year, and the year."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel._base import check_count
from torchrel.inputs.joint.inputs import Inputs, joint_of, with_variables
from torchrel.inputs.parametric.hull import Embedding
from torchrel.inputs.variables.discrete import Discrete

YEAR = "t"
# The work of an estimate grows with the years. At this many, a step takes several seconds.
_MOST_YEARS = 1000
# The year's coordinate runs from −_SPAN to _SPAN, like the usual range of any other input's.
_SPAN = 2.5
# A run counts as made in a year if its coordinate is within this of that year's.
_NEARBY = 0.75


class Years:
    """Checks the arguments of `lifetime`, and defines the space in which its runs are fitted.

    Args:
        inputs: The random variables. If they have the constant t, others can depend on the year.
        count: The number of years.
        renewed: The names of the inputs that are drawn anew each year.

    Attributes:
        space: `inputs` with the year as one more input. Its distribution only defines a coordinate.
        column: The year's column in the standard normal coordinates of `space`.
        coordinates: The coordinate of each year, from the first on.
        renewed_columns: The columns of the renewed inputs in those coordinates.
        lasting_columns: The columns of the inputs that keep their value over the lifetime.
    """

    def __init__(self, inputs: Inputs, count: Any, renewed: Any) -> None:
        check_count("years", count, least=2)
        if count > _MOST_YEARS:
            raise ValueError(
                f"years can be at most {_MOST_YEARS:,}, not {count:,}. Let t count longer periods, "
                "and renew the largest load of each."
            )
        if YEAR in inputs.variables and YEAR not in joint_of(inputs).constants:
            raise ValueError(f"g gets the year as {YEAR}, so rename the random input {YEAR!r}.")
        self.inputs, self.count, self.renewed = inputs, int(count), _read_renewed(renewed, inputs)
        self.space = with_variables(inputs, {**inputs.variables, YEAR: _year_variable(self.count)})
        joint = joint_of(self.space)
        (year,) = (states for states in joint.discrete if states.name == YEAR)
        self.column, self.coordinates = year.column, tuple(year.law.representatives[1:-1].tolist())
        others = [(k, name) for k, name in enumerate(joint.owners) if name != YEAR]
        self.renewed_columns = tuple(k for k, name in others if name in self.renewed)
        self.lasting_columns = [k for k, name in others if name not in self.renewed]

    def at(self, year: int) -> tuple[Inputs, Embedding]:
        """Return the inputs in a `year`, and the map from their normal space to `space`."""
        inputs = self.inputs
        if YEAR in inputs.variables:
            inputs = with_variables(inputs, {**inputs.variables, YEAR: year})
        return inputs, _InYear(self.column, self.coordinates[year - 1])


def without_year(space: Inputs) -> Inputs:
    """Recover the inputs that a stored `Years.space` was made from.

    If the year is not the last input or has a unit, the user declared it, so it becomes a constant.
    """
    variables = {**space.variables, YEAR: 1}
    if space.names[-1] == YEAR and YEAR not in space.units:
        del variables[YEAR]
    return with_variables(space, variables)


class _InYear(Embedding):
    """The map from one year's standard normal space to `Years.space`: it inserts the year."""

    def __init__(self, column: int, coordinate: float) -> None:
        self._column, self._coordinate = column, coordinate

    def __call__(self, u: Tensor) -> Tensor:
        before, after = u.tensor_split([self._column], -1)
        return torch.cat([before, torch.full_like(u[..., :1], self._coordinate), after], -1)

    def inverse(self, x: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        before, year, after = embedded.tensor_split([self._column, self._column + 1], 1)
        return torch.cat([before, after], 1), (year[:, 0] - self._coordinate).abs() > _NEARBY


def _year_variable(count: int) -> Discrete:
    """The years as a variable whose normal score is linear in log t.

    A surrogate then has both t and log t to choose from, and g gets whole numbers. The states 0 and
    `count` + 1 take up the tails, and are never run.
    """
    logs = np.log(2 * np.arange(count + 1) + 1) / math.log(2 * count + 1)
    probabilities = np.diff(np.r_[0, special.ndtr(_SPAN * (2 * logs - 1)), 1])
    # The last digits could differ on another machine, where the stored study must still match.
    return Discrete({year: float(f"{p:.7g}") for year, p in enumerate(probabilities)})


def _read_renewed(renewed: Any, inputs: Inputs) -> tuple[str, ...]:
    """Check the names of the renewed inputs, and return them in the inputs' order."""
    joint, names = joint_of(inputs), [renewed] if isinstance(renewed, str) else renewed
    random = list(dict.fromkeys(joint.owners))
    if not (isinstance(names, Collection) and all(isinstance(name, str) for name in names)):
        raise TypeError(f"renewed must be a list of inputs' names, not {renewed!r:.80}.")
    if unknown := [name for name in names if name not in random]:
        raise ValueError(
            f"renewed names {unknown[0]!r}, but the random inputs are {', '.join(random)}."
        )
    if len(joint.discrete) == inputs.dim:
        raise ValueError("A lifetime needs a continuous input, but all of these are discrete.")
    for group in (*inputs.correlation, *(each.names for each in inputs.copula)):
        if len({name in names for name in group}) > 1:
            raise ValueError(
                f"{' and '.join(group)} are dependent, but only some of them are renewed. Make the "
                "renewed input's parameters functions of the one that lasts."
            )
    for name, law in joint.conditionals.items():
        if name not in names and (parents := [each for each in law.parents if each in names]):
            raise ValueError(
                f"{name!r} depends on {parents[0]!r}, which is renewed each year. Renew both."
            )
    return tuple(name for name in random if name in names)
