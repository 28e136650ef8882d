"""A family of inputs: inputs that depend on the parameters of a sweep or a design.

The inputs for one set of parameter values are a *member* of the family.
"""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from torchrel._base import is_real
from torchrel.inputs.derived.bounds import Limits
from torchrel.inputs.joint import spec
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.parametric.hull import Hull

# A set of parameter values, as a point of the unit cube: 0 and 1 are the ends of each range.
Position = tuple[float, ...]

# With more parameters, the search on the surrogate would take minutes a step and not be global.
_MOST_PARAMETERS = 20
# A positive range whose ends differ by at least this factor is scaled logarithmically.
_WIDE = 5.0
# The hull is built from at most this many corners of the cube, and this many points inside it.
_CORNERS, _INNER = 32, 16
_EXAMPLE = "{'t': (8, 14)}"


class Range(NamedTuple):
    """The range of one parameter, which positions from 0 to 1 cover."""

    low: float
    high: float

    def value(self, position: Any) -> Any:
        """Returns the parameter's value at a position, or at an array of them."""
        low, high = self
        inner = low * (high / low) ** position if self.is_wide else low + position * (high - low)
        return np.where(np.asarray(position) >= 1, high, np.clip(inner, low, high))

    def position(self, value: Any) -> Any:
        """Returns the position of a value, or of an array of them. This inverts `value`."""
        low, high = self
        value = np.clip(value, low, high)
        if self.is_wide:
            return np.log(value / low) / np.log(high / low)
        return (value - low) / (high - low)

    @property
    def is_wide(self) -> bool:
        """Whether positions are linear in the logarithm of the value."""
        return 0 < _WIDE * self.low <= self.high


class Family:
    """The inputs for all values of some parameters.

    A parameter on which the inputs do not depend is added to them as a constant, so that g gets it.

    Args:
        inputs: A function from the parameters, by name, to an `Inputs`. Or an `Inputs`, in which
            the parameters then set or add constants.
        ranges: The lower and upper end of each parameter, by name.

    Attributes:
        centre: The position in the middle of all ranges.
        hull: The space in which the runs of all members are recorded and fitted.
    """

    def __init__(self, inputs: Any, ranges: Any) -> None:
        self.ranges = _read_ranges(ranges)
        self._build = self.bound(_builder(inputs, self.ranges), "inputs")
        self._added: list[str] = []
        self.centre = (0.5,) * len(self.ranges)
        self._added = self._unused_parameters()
        corners = self._corners()
        inner = qmc.Sobol(len(self.ranges), rng=0).random(_INNER).tolist()
        members = [self.at(position) for position in (self.centre, *corners, *inner)]
        for member in members:
            if (member.names, member.dim) != (members[0].names, members[0].dim):
                raise ValueError(
                    f"inputs must give the same names, in one order, for all parameters, with the "
                    f"same ones random. It gives {members[0]!r}, and also {member!r}."
                )
        self.hull = Hull(members)
        # For each constant that the parameters set, its value in each of those members.
        constants = [joint_of(member).constants for member in members]
        changing = [name for name in self.hull.floors if name in constants[0]]
        self._constants = {name: [each[name] for each in constants] for name in changing}
        self._corner_rows = slice(1, 1 + len(corners))

    def values(self, position: Sequence[float]) -> dict[str, float]:
        """Returns the parameters' values at a position, by name. They never leave their ranges."""
        pairs = zip(self.ranges.items(), position, strict=True)
        return {name: float(ends.value(share)) for (name, ends), share in pairs}

    def at(self, position: Sequence[float]) -> Inputs:
        """Returns the member of the family at a position."""
        inputs = self._build(position)
        if not isinstance(inputs, Inputs):
            raise TypeError(
                f"inputs(...) must return a torchrel.Inputs, not {type(inputs).__name__}. "
                "Write: return Inputs({'t': Normal(mean=t, cov=0.02), ...})."
            )
        added = {name: v for name, v in self.values(position).items() if name in self._added}
        return _with_constants(inputs, added) if added else inputs

    def bounds(self, given: Mapping[str, Limits]) -> dict[str, Limits]:
        """Extends the user's bounds, so that g gets no constant beyond what the ranges give it.

        Args:
            given: The user's bounds, by input.

        Returns:
            Those bounds, and the range of each constant that the parameters set, if it is known.
        """
        found = dict(given)
        for name, values in self._constants.items():
            low, high = given.get(name, (-math.inf, math.inf))
            if min(values) < low or max(values) > high:
                raise ValueError(
                    f"The ranges take {name!r} from {min(values):g} to {max(values):g}, beyond its "
                    f"bounds, {low:g} to {high:g}. Narrow the ranges."
                )
            corners = values[self._corner_rows]
            # The range is known only if its ends are at corners. An extreme inside the cube may lie
            # between the members that were tried.
            if (min(corners), max(corners)) == (min(values), max(values)):
                found[name] = min(values), max(values)
        return found

    def bound(self, function: Any, what: str) -> Callable[[Sequence[float]], Any]:
        """Turns a user's function of the parameters into a function of the position.

        Args:
            function: Takes some or all of the parameters by name.
            what: The name of the argument as which the user gave it, for messages.

        Returns:
            A function that calls it with the parameters' values at a position.
        """
        if not callable(function):
            raise TypeError(
                f"{what} must be a function of the parameters, as in lambda "
                f"{', '.join(self.ranges)}: ..., not {type(function).__name__}."
            )
        names = _accepted_names(function, list(self.ranges), what)

        def call(position: Sequence[float]) -> Any:
            values = self.values(position)
            try:
                return function(**{name: values[name] for name in names})
            except Exception as error:
                error.add_note(f"{what} was called for {values}. It must hold all over the ranges.")
                raise

        return call

    def _corners(self) -> list[Position]:
        """All corners of the cube, or if those are many, two opposite ones and a fixed sample."""
        count = len(self.ranges)
        if 2**count <= _CORNERS:
            return list(itertools.product((0.0, 1.0), repeat=count))
        drawn = np.random.default_rng(0).integers(2, size=(_CORNERS, count)).astype(float)
        return [(0.0,) * count, (1.0,) * count, *map(tuple, drawn.tolist())]

    def _unused_parameters(self) -> list[str]:
        """The parameters that change nothing in the inputs, tried at three positions each."""
        middle, unused = self.at(self.centre), []
        described = spec.describe(middle)
        for k, name in enumerate(self.ranges):
            moved = ((*self.centre[:k], end, *self.centre[k + 1 :]) for end in (0.0, 0.3, 1.0))
            if any(spec.difference(described, spec.describe(self.at(each))) for each in moved):
                continue
            if name in middle.variables:
                raise ValueError(
                    f"The input {name!r} does not change with the parameter {name!r}. Use the "
                    f"parameter in inputs, as in Normal(mean={name}, cov=0.02) or as a constant."
                )
            unused.append(name)
        return unused


def _with_constants(inputs: Inputs, constants: Mapping[str, float]) -> Inputs:
    variables, pairs = {**inputs.variables, **constants}, dict(inputs.correlation)
    return Inputs(
        variables, pairs, copula=inputs.copula, units=inputs.units, periodic=inputs.periodic
    )


def _builder(inputs: Any, ranges: Mapping[str, Limits]) -> Any:
    """The argument `inputs` as a function of the parameters, if it is not one already."""
    if not isinstance(inputs, Inputs):
        return inputs
    for name in ranges:
        if name in inputs.variables and name not in joint_of(inputs).constants:
            raise ValueError(
                f"{name!r} is a random input, so say what the parameter sets. Pass a function for "
                f"inputs: lambda {name}: Inputs({{{name!r}: Normal(mean={name}, cov=0.02), ...}})."
            )
    return lambda **values: _with_constants(inputs, values)


def _accepted_names(function: Callable[..., Any], names: list[str], what: str) -> list[str]:
    """Those of `names` that `function` takes as keywords. It must need no other arguments."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return names
    takes_all = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    taken = [name for name in names if takes_all or name in signature.parameters]
    try:
        signature.bind(**dict.fromkeys(taken))
    except TypeError as error:
        raise TypeError(
            f"{what} is called with the parameters as keywords ({', '.join(names)}), but "
            f"{what}{signature} cannot take them ({error}). Name its arguments as the ranges."
        ) from None
    return taken


def _read_ranges(ranges: Any) -> dict[str, Range]:
    if not (isinstance(ranges, Mapping) and all(isinstance(name, str) for name in ranges)):
        raise TypeError(f"Give the ranges as a dict by name, as in {_EXAMPLE}, not {ranges!r:.80}.")
    if not 0 < len(ranges) <= _MOST_PARAMETERS:
        raise ValueError(f"Give ranges of 1 to {_MOST_PARAMETERS} parameters, not {len(ranges)}.")
    found = {}
    for name, given in ranges.items():
        ends = given.tolist() if hasattr(given, "tolist") else given
        if not (isinstance(ends, list | tuple) and len(ends) == 2 and all(map(is_real, ends))):
            raise TypeError(
                f"The range of {name!r} must be a pair (lower, upper), as in {_EXAMPLE}. "
                f"Got {given!r:.80}."
            )
        if not -math.inf < ends[0] < ends[1] < math.inf:
            raise ValueError(
                f"The range of {name!r} must be finite, with the lower end first. Got {given!r}."
            )
        found[name] = Range(float(ends[0]), float(ends[1]))
    return found
