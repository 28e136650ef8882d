"""The names of a study's margins, and how they are grouped into the arrays that g returns."""

import bisect
import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Shape = tuple[int, ...]
# A system as its cut sets. Each member of a cut set is a range of columns of the margins.
CutSets = tuple[tuple[range, ...], ...]

# The name of the output of a g that returns no dict.
UNNAMED = "g"
# Up to this many margins are written out one by one, in the journal and in users' tables.
MOST_LISTED = 64
# The name of an array's member, such as stress[0, 1].
MEMBER = re.compile(r"(?P<array>.+)\[(?P<index>\d+(?:, ?\d+)*)\]")
# A derivative as people write it, such as dg/dR, ∂g/∂R, d(g1)/d(R), dweld_dR or grad R.
_DERIVATIVE = re.compile(r"(?:[d∂].*?[/_][d∂]_?\(?|(?i:grad|gradient)[\W_]+)(?P<input>.+?)[)\]]?")


def names_derivative(name: str, inputs: Collection[str]) -> bool:
    """Whether the `name` of an output or a column is that of a derivative in one of `inputs`."""
    derivative = _DERIVATIVE.fullmatch(name)
    return derivative is not None and derivative["input"] in inputs


@dataclass(frozen=True)
class Output:
    """A number or an array that g returns.

    Attributes:
        name: Its key in the dict that g returns.
        shape: The array's shape, or () for a number.
        columns: The positions of its members among all margins, in C order.
    """

    name: str
    shape: Shape
    columns: range

    @property
    def is_array(self) -> bool:
        """Whether the output is an array, and not a single number."""
        return bool(self.shape)

    @property
    def span(self) -> slice:
        """`columns` as a slice."""
        return slice(self.columns.start, self.columns.stop)


@dataclass(frozen=True)
class Margins(Sequence[str]):
    """The names of all margins, as a sequence. They are made on demand, as there can be a million.

    A number has its own name, and an array's members are `stress[0]` or `stress[0, 1]`. A vector
    without a name is the one output `g`, with the members `g1`, `g2`, …
    """

    outputs: tuple[Output, ...]

    @classmethod
    def of(cls, shapes: Iterable[tuple[str, Shape]], most_listed: int = MOST_LISTED) -> "Margins":
        """Lay out the margins of g's outputs.

        Numbers that are named g1, g2, … become one vector. If there are many outputs, numbers that
        are named like all the members of an array, as in a table's header, become that array.

        Args:
            shapes: The name and shape of each output, in order.
            most_listed: The number of outputs above which members are joined into arrays.

        Returns:
            The margins.
        """
        outputs, start = [], 0
        for name, shape in _gathered(list(shapes), most_listed):
            outputs.append(Output(name, shape, range(start, start := start + math.prod(shape))))
        return cls(tuple(outputs))

    @property
    def is_vector(self) -> bool:
        """Whether these are the members of one vector without a name."""
        first = self.outputs[0]
        return len(self.outputs) == 1 and first.name == UNNAMED and len(first.shape) == 1

    @property
    def has_named_array(self) -> bool:
        """Whether g returns an array under a name of its own."""
        return not self.is_vector and any(output.is_array for output in self.outputs)

    def find(self, name: str) -> range | None:
        """Look up a name.

        Args:
            name: That of a number, of a whole array, or of one member of an array.

        Returns:
            Its columns among all margins, or None if there is no such name.
        """
        if name in self._by_name:
            return self._by_name[name].columns
        if self.is_vector:
            number = re.fullmatch(rf"{UNNAMED}([1-9]\d*)", name)
            stop = int(number[1]) if number else 0
            return range(stop - 1, stop) if 0 < stop <= len(self) else None
        member = MEMBER.fullmatch(name)
        if member is None or (array := self._by_name.get(member["array"])) is None:
            return None
        index = tuple(map(int, member["index"].split(",")))
        if len(index) != len(array.shape) or any(map(int.__ge__, index, array.shape)):
            return None
        column = array.columns[int(np.ravel_multi_index(index, array.shape))]
        return range(column, column + 1)

    def check_combined(self, system: object) -> None:
        """Raise a ValueError if these margins need the option `system`, and it is None."""
        if system is None and len(self) > 1 and not self.has_named_array:
            raise ValueError(
                f"g gives {len(self)} margins ({self}), so say how they combine: "
                "system='series' fails when any margin is <= 0, system='parallel' when all are, "
                f"and a list of cut sets such as [[{self[0]!r}, {self[1]!r}]] when all "
                "margins of any one set are."
            )

    def cut_sets(self, system: str | Sequence[Sequence[str]] | None) -> CutSets:
        """Translate the option `system` into columns.

        Args:
            system: "series", "parallel", a list of cut sets by name, or None for a series.

        Returns:
            The cut sets. The system fails when all members of any one cut set fail. A member is a
            number or an array, and fails when any of its columns does.
        """
        if system is None or system == "series":
            return tuple((output.columns,) for output in self.outputs)
        if system == "parallel" and len(self.outputs) == 1:
            return (tuple(range(k, k + 1) for k in range(len(self))),)
        if system == "parallel":
            return (tuple(output.columns for output in self.outputs),)
        found = {name: self.find(name) for members in system for name in members}
        known = {name: columns for name, columns in found.items() if columns is not None}
        if unknown := sorted(found.keys() - known.keys()):
            raise ValueError(f"system names {', '.join(unknown)}, but the margins of g are {self}.")
        # A cut set may be a set, whose order differs between processes.
        ordered = (sorted(set(members), key=lambda name: known[name].start) for members in system)
        return tuple(tuple(known[name] for name in members) for members in ordered)

    def positions_in(self, other: "Margins") -> np.ndarray | None:
        """Find these margins among the same ones in another order.

        Args:
            other: The other margins.

        Returns:
            The column in `other` of each of these margins, or None if `other` has other names.
        """
        if len(self) != len(other):
            return None
        if {(o.name, o.shape) for o in self.outputs} == {(o.name, o.shape) for o in other.outputs}:
            theirs = (other.find(output.name) or range(0) for output in self.outputs)
            return np.concatenate([np.arange(each.start, each.stop) for each in theirs])
        columns = {name: k for k, name in enumerate(other)}
        return np.array([columns[name] for name in self]) if columns.keys() == set(self) else None

    def __len__(self) -> int:
        return self.outputs[-1].columns.stop

    def __getitem__(self, column: Any) -> Any:
        if isinstance(column, slice):
            return tuple(self[k] for k in range(len(self))[column])
        column = range(len(self))[column]
        after = bisect.bisect(self.outputs, column, key=lambda output: output.columns.start)
        output = self.outputs[after - 1]
        if not output.is_array:
            return output.name
        return self._name(output, np.unravel_index(column - output.columns.start, output.shape))

    def __iter__(self) -> Iterator[str]:
        for output in self.outputs:
            for index in itertools.product(*map(range, output.shape)):
                yield self._name(output, index)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and len(self.find(name) or ()) == 1

    def index(self, name: Any, *_: Any, **__: Any) -> int:
        """Return the column of the single margin `name`. Raises ValueError if there is none."""
        if (columns := self.find(name)) is None or len(columns) > 1:
            raise ValueError(f"{name!r} is not one of the margins {self}.")
        return columns.start

    def __str__(self) -> str:
        """List the margins for a message, with only the first and last member of an array."""
        if self.is_vector and len(self) <= MOST_LISTED:
            return ", ".join(self)
        spans = [
            f"{self[each.columns[0]]} … {self[each.columns[-1]]}" if each.is_array else each.name
            for each in self.outputs[:MOST_LISTED]
        ]
        return ", ".join(spans + ["…"] * (len(self.outputs) > MOST_LISTED))

    @cached_property
    def _by_name(self) -> dict[str, Output]:
        return {output.name: output for output in self.outputs}

    def _name(self, output: Output, index: Sequence[Any]) -> str:
        if self.is_vector:
            return f"{UNNAMED}{index[0] + 1}"
        return _member(output.name, index) if output.is_array else output.name


SINGLE = Margins((Output(UNNAMED, (), range(1)),))


def _member(array: str, index: Sequence[Any]) -> str:
    return f"{array}[{', '.join(map(str, index))}]"


def _gathered(shapes: list[tuple[str, Shape]], most_listed: int) -> list[tuple[str, Shape]]:
    """Join numbers into arrays, as `Margins.of` describes."""
    count = len(shapes)
    if count > 1 and all(each == (f"{UNNAMED}{k + 1}", ()) for k, each in enumerate(shapes)):
        return [(UNNAMED, (count,))]
    if count <= most_listed:
        return shapes
    gathered = []
    for stem, group in itertools.groupby(shapes, lambda each: each[0].rpartition("[")[0]):
        members = list(group)
        last = MEMBER.fullmatch(members[-1][0])
        shape = tuple(int(k) + 1 for k in last["index"].split(",")) if last else ()
        if 1 < len(members) == math.prod(shape):
            indices = itertools.product(*map(range, shape))
            if members == [(_member(stem, index), ()) for index in indices]:
                members = [(stem, shape)]
        gathered += members
    return gathered
