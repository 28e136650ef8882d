"""A family of inputs: inputs that depend on the parameters of a sweep or a design.

The inputs for one set of parameter values are a *member* of the family.
"""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from torchrel._base import is_real
from torchrel.inputs.derived.bounds import Limits
from torchrel.inputs.joint import spec
from torchrel.inputs.joint.inputs import Inputs, joint_of, with_listed, with_variables
from torchrel.inputs.parametric.hull import Hull
from torchrel.inputs.parametric.ranges import Stock, listing, read_ranges
from torchrel.inputs.variables.discrete import DiscreteLaw, is_whole

# A set of parameter values, as a point of the unit cube: 0 and 1 are the ends of each range.
Position = tuple[float, ...]

# The hull is built from at most this many corners of the cube, and this many points inside it.
_CORNERS, _INNER = 32, 16


class Family:
    """The inputs for all values of some parameters.

    A parameter on which the inputs do not depend is added to them as a constant, so that g gets it.

    Args:
        inputs: A function from the parameters, by name, to an `Inputs`. Or an `Inputs`, in which
            the parameters then set or add constants.
        ranges: By name, the lower and upper end of each parameter, or its listed values.

    Attributes:
        stock: The parameters with listed values, by their index in a position.
        continuous: The indices of the other parameters.
        centre: The position in the middle of all ranges.
        hull: The space in which the runs of all members are recorded and fitted.
    """

    def __init__(self, inputs: Any, ranges: Any) -> None:
        self.ranges = read_ranges(ranges)
        places = dict(enumerate(self.ranges.values()))
        self.stock = {k: each for k, each in places.items() if isinstance(each, Stock)}
        self.continuous = [k for k in places if k not in self.stock]
        self._build = self.bound(_builder(inputs, self.ranges), "inputs")
        self._added: list[str] = []
        self._listed: dict[str, DiscreteLaw] = {}
        self.centre = self.snapped((0.5,) * len(self.ranges))
        self._added = self._unused_parameters()
        corners = self.corners()
        inner = qmc.Sobol(len(self.ranges), rng=0).random(_INNER).tolist()
        members = [self.at(position) for position in (self.centre, *corners, *inner)]
        # The inputs need not change smoothly from one listed value to the next, so all are built.
        lines = [list(map(self.at, self.along(self.centre, k))) for k in self.stock]
        members += itertools.chain(*lines)
        for member in members:
            if (member.names, member.dim) != (members[0].names, members[0].dim):
                raise ValueError(
                    f"inputs must give the same names, in one order, for all parameters, with the "
                    f"same ones random. It gives {members[0]!r}, and also {member!r}."
                )
        # For each constant that the parameters set, its value in each of those members.
        self._constants = _changing_constants(members)
        self._corner_rows = slice(1, 1 + len(corners))
        by_line = list(map(_changing_constants, lines))
        self._set_by_stock = {name for line in by_line for name in line}
        self._listed = self._listed_constants(by_line)
        self.hull = Hull(members, self._listed)

    def snapped(self, position: Sequence[float]) -> Position:
        """Returns the nearest position at which each listed parameter has one of its values."""
        own = {k: each.positions[each.index(position[k])] for k, each in self.stock.items()}
        return tuple(own.get(k, share) for k, share in enumerate(position))

    def sizes(self, position: Sequence[float]) -> tuple[int, ...]:
        """Returns for each listed parameter the index of its value at a position."""
        return tuple(each.index(position[k]) for k, each in self.stock.items())

    def along(self, position: Position, k: int, shares: Iterable[float] = ()) -> list[Position]:
        """Returns `position` with parameter `k` at each of `shares`, or at all listed values."""
        shares = shares or self.stock[k].positions
        return [(*position[:k], share, *position[k + 1 :]) for share in shares]

    def values(self, position: Sequence[float]) -> dict[str, Any]:
        """Returns the parameters' values at a position, by name. They never leave their ranges."""
        pairs = zip(self.ranges.items(), position, strict=True)
        return {name: ends.argument(share) for (name, ends), share in pairs}

    def at(self, position: Sequence[float]) -> Inputs:
        """Returns the member of the family at a position."""
        inputs = self._build(position)
        if not isinstance(inputs, Inputs):
            raise TypeError(
                f"inputs(...) must return a torchrel.Inputs, not {type(inputs).__name__}. "
                "Write: return Inputs({'t': Normal(mean=t, cov=0.02), ...})."
            )
        if self._added:
            # A value that is a word is stored as its index. `with_listed` turns it back for g.
            shares = dict(zip(self.ranges, position, strict=True))
            added = {name: self.ranges[name].value(shares[name]) for name in self._added}
            inputs = with_variables(inputs, {**inputs.variables, **added})
        return with_listed(inputs, self._listed)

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
            if name in self._set_by_stock:
                found.pop(name, None)  # Bounds would move a listed value off its range's end.
            elif (min(corners), max(corners)) == (min(values), max(values)):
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

    def corners(self) -> list[Position]:
        """Returns all corners of the cube, or if those are many, two opposite ones and a sample."""
        count = len(self.ranges)
        if 2**count <= _CORNERS:
            return list(itertools.product((0.0, 1.0), repeat=count))
        drawn = np.random.default_rng(0).integers(2, size=(_CORNERS, count)).astype(float)
        return [(0.0,) * count, (1.0,) * count, *map(tuple, drawn.tolist())]

    def _unused_parameters(self) -> list[str]:
        """The parameters on which the inputs do not depend.

        A continuous one is tried at three values, and a listed one at all of its values.
        """
        middle, unused = self.at(self.centre), []
        described = spec.describe(middle)
        for k, name in enumerate(self.ranges):
            moved = self.along(self.centre, k, () if k in self.stock else (0.0, 0.3, 1.0))
            if any(spec.difference(described, spec.describe(self.at(each))) for each in moved):
                continue
            if name in middle.variables:
                raise ValueError(
                    f"The input {name!r} does not change with the parameter {name!r}. Use the "
                    f"parameter in inputs, as in Normal(mean={name}, cov=0.02) or as a constant."
                )
            unused.append(name)
        return unused

    def _listed_constants(self, by_line: list[dict[str, list[float]]]) -> dict[str, DiscreteLaw]:
        """The values of each constant that depends on one listed parameter and on no other.

        Args:
            by_line: For each listed parameter, the constants that change with it alone.
        """
        found, names = {}, list(self.ranges)
        for (k, stock), line in zip(self.stock.items(), by_line, strict=True):
            for name, values in line.items():
                is_shared = sum(name in other for other in by_line) > 1
                if is_shared or not {*self._constants[name]} <= {*values}:
                    continue
                are_whole = all(map(is_whole, values))
                found[name] = listing({*map(int, values)} if are_whole else {*values})
                if name == names[k] and values == stock.law.values.tolist():
                    found[name] = stock.law
        return found


def _changing_constants(members: Sequence[Inputs]) -> dict[str, list[float]]:
    """The value in each of the `members`, of each constant that is not the same in all."""
    constants = [joint_of(member).constants for member in members]
    columns = {name: [each[name] for each in constants] for name in constants[0]}
    return {name: values for name, values in columns.items() if len({*values}) > 1}


def _builder(inputs: Any, ranges: Mapping[str, Any]) -> Any:
    """The argument `inputs` as a function of the parameters, if it is not one already."""
    if not isinstance(inputs, Inputs):
        return inputs
    for name in ranges:
        if name in inputs.variables and name not in joint_of(inputs).constants:
            raise ValueError(
                f"{name!r} is a random input, so say what the parameter sets. Pass a function for "
                f"inputs: lambda {name}: Inputs({{{name!r}: Normal(mean={name}, cov=0.02), ...}})."
            )
    # Names and booleans cannot be constants. They count as unused, and so are added later.
    return lambda **values: with_variables(
        inputs, {**inputs.variables, **{k: value for k, value in values.items() if is_real(value)}}
    )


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
