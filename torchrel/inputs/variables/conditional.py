"""Inputs whose parameters are functions of other inputs."""

import inspect
import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from torch import Tensor

from torchrel._base.arrays import to_array, to_tensor
from torchrel._base.checks import finite, is_real
from torchrel.inputs.laws.array_laws import ArrayLaw
from torchrel.inputs.laws.foreign import quietly
from torchrel.inputs.variables.discrete import DiscreteLaw

Columns = Mapping[str, np.ndarray]
# Where a parameter is impossible, the parents move this far towards their medians, step by step.
_RETREATS = 0.9 ** np.arange(1, 30)
_NUMPY_CURE = (
    "It gets NumPy arrays of many points, and must work on each entry alone: use np.sqrt, "
    "np.maximum and np.where in place of math.sqrt, max and if, or wrap its body in np.vectorize."
)


@dataclass(frozen=True)
class Conditional:
    """A `family` of marginal, and its keywords as given: numbers and functions."""

    family: type
    keywords: Mapping[str, Any]

    @classmethod
    def of(cls, family: type, given: Mapping[str, Any]) -> "Conditional":
        """Checks what can be checked without the other inputs."""
        name = family.__name__
        keywords = {
            key: value if callable(value) else finite(value, f"The {key} of a {name}")
            for key, value in given.items()
            if not (key in ("lower", "upper") and is_real(value) and math.isinf(value))
        }
        spreads, bounds = keywords.keys() & {"std", "cov"}, keywords.keys() & {"lower", "upper"}
        if name == "Uniform" and (bounds or "mean" not in keywords):
            if keywords.keys() != {"lower", "upper"}:
                raise ValueError("A Uniform needs either lower and upper, or mean with std or cov.")
        elif len(spreads) != 1 and (spreads or name != "Exponential"):
            raise ValueError(f"A {name} needs either std or cov (std / mean), and not both.")
        return cls(family, keywords)


class ConditionalLaw:
    """The law of the input `name`, given the columns of physical space that hold its parents.

    Attributes:
        arguments: For each keyword that is a function, its parameters and the inputs that they are.
        parents: All those inputs.
        medians: The parents' values at the origin of standard normal space, once `settle` has run.
    """

    def __init__(
        self,
        name: str,
        declared: Conditional,
        names: Sequence[str],
        discrete: Mapping[str, DiscreteLaw],
    ) -> None:
        self.name, self.declared, self._discrete = name, declared, discrete
        self.arguments = {
            keyword: _arguments(value, names, f"The {keyword} of {name!r}")
            for keyword, value in declared.keywords.items()
            if callable(value)
        }
        used = (parent for each in self.arguments.values() for parent in each.values())
        self.parents = tuple(dict.fromkeys(used))
        self.medians: dict[str, float] = {}

    def settle(self, probes: Columns) -> None:
        """Refuses functions that fail at these likely points, of which the first is the median."""
        self.medians = {parent: float(probes[parent][0]) for parent in self.parents}
        size = len(next(iter(probes.values())))
        keywords = self.keywords_at(probes, size)
        few = min(size, 3)
        alone = self.keywords_at({name: column[:few] for name, column in probes.items()}, few)
        for keyword, values in alone.items():
            if not np.allclose(values, keywords[keyword][:few], rtol=1e-9, atol=0, equal_nan=True):
                raise ValueError(
                    f"The {keyword} of {self.name!r} changes from call to call at the same point. "
                    + _NUMPY_CURE
                )
        for row in np.flatnonzero(~self._law(keywords).possible)[:1]:
            raise ValueError(self._impossible(probes, keywords, row))

    def from_normal(self, z: Tensor, columns: Mapping[str, Tensor]) -> Tensor:
        return self._apply(ArrayLaw.from_normal, z, columns)

    def to_normal(self, x: Tensor, columns: Mapping[str, Tensor]) -> Tensor:
        return self._apply(ArrayLaw.to_normal, x, columns)

    def log_density(self, x: Tensor, columns: Mapping[str, Tensor]) -> Tensor:
        return self._apply(ArrayLaw.log_density, x, columns)

    def moments(self, x: Tensor, columns: Mapping[str, Tensor]) -> list[Tensor]:
        """The mean and the deviation, in the shape of `x`."""
        return [self._apply(lambda law, _, k=k: law.moments()[k], x, columns) for k in range(2)]

    def keywords_at(self, columns: Columns, size: int) -> dict[str, np.ndarray]:
        return {
            keyword: self._call(keyword, columns, size) if callable(value) else np.full(size, value)
            for keyword, value in self.declared.keywords.items()
        }

    def possible_at(self, columns: Columns, size: int) -> np.ndarray:
        return self._law(self.keywords_at(columns, size)).possible

    def possible_keywords(self, columns: Columns, size: int) -> dict[str, np.ndarray]:
        """Far out, where a parameter is impossible, those of a likelier point stand in.

        A study must not end because one point in a billion has the root of a negative number.
        """
        keywords = self.keywords_at(columns, size)
        rows = np.flatnonzero(~self._law(keywords).possible)
        for share in (*_RETREATS, 0.0):
            if not len(rows):
                break
            nearer = {}
            for name, median in self.medians.items():
                kept = 1.0 if share and name in self._discrete else share
                nearer[name] = median + kept * (columns[name][rows] - median)
            found = self.keywords_at(nearer, len(rows))
            for keyword, values in found.items():
                keywords[keyword][rows] = values
            rows = rows[~self._law(found).possible]
        return keywords

    def _apply(
        self,
        method: Callable[..., np.ndarray],
        values: Tensor,
        columns: Mapping[str, Tensor],
    ) -> Tensor:
        if not (size := values.numel()):
            return values.clone()
        parents = {}
        for name, median in self.medians.items():
            column = to_array(columns[name]).ravel()
            parents[name] = np.where(np.isfinite(column), column, median)
        law = self._law(self.keywords_at(parents, size))
        if not law.possible.all():
            law = self._law(self.possible_keywords(parents, size))
        return to_tensor(method(law, to_array(values).ravel()), values).reshape(values.shape)

    def _law(self, keywords: Columns) -> ArrayLaw:
        return ArrayLaw(self.declared.family.__name__, keywords)

    def _as_given(self, name: str, column: np.ndarray) -> np.ndarray:
        """A copy, since a function may change its argument in place."""
        return self._discrete[name].labels_at(column) if name in self._discrete else column.copy()

    def _call(self, keyword: str, columns: Columns, size: int) -> np.ndarray:
        arguments = self.arguments[keyword]
        given = {key: self._as_given(name, columns[name]) for key, name in arguments.items()}
        try:
            with quietly():
                values = np.asarray(self.declared.keywords[keyword](**given))
                return np.broadcast_to(values.astype(float, casting="same_kind"), size).copy()
        except Exception as error:
            raise ValueError(
                f"The function for the {keyword} of {self.name!r} failed with "
                f"{type(error).__name__}: {str(error).rstrip('. ')}. {_NUMPY_CURE}"
            ) from error

    def _impossible(self, probes: Columns, keywords: Columns, row: int) -> str:
        parents = {name: self._as_given(name, probes[name])[row] for name in self.parents}
        place = ", ".join(
            f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in parents.items()
        )
        numbers = {keyword: float(values[row]) for keyword, values in keywords.items()}
        reason = f"A {self.declared.family.__name__} cannot be computed with {numbers}."
        try:
            self.declared.family(**numbers)
        except ValueError as error:
            reason = str(error).split(". ")[0].rstrip(".") + "."
        return (
            f"Input {self.name!r} has an impossible parameter at {place or 'every point'}. "
            f"{reason} Keep the function in range, as with np.maximum, or give the inputs that it "
            "takes distributions that stay in range."
        )


def in_order(laws: Mapping[str, ConditionalLaw]) -> dict[str, ConditionalLaw]:
    """Each after its parents."""
    try:
        graph = TopologicalSorter({name: law.parents for name, law in laws.items()})
        return {name: laws[name] for name in graph.static_order() if name in laws}
    except CycleError as error:
        cycle = " needs ".join(map(repr, reversed(error.args[1])))
        raise ValueError(
            f"The inputs depend on one another in a cycle: {cycle}. Give one of them a "
            "distribution of its own."
        ) from None


def _arguments(function: Callable[..., Any], names: Sequence[str], what: str) -> dict[str, str]:
    # Python normalises the names of parameters, and turns the micro sign into a Greek mu.
    known = {unicodedata.normalize("NFKC", name): name for name in names}
    try:
        plain = function.pyfunc if isinstance(function, np.vectorize) else function
        parameters = inspect.signature(plain).parameters.values()
    except (TypeError, ValueError):
        parameters = None
    unnamed = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.VAR_POSITIONAL)
    if parameters is None or any(each.kind in unnamed for each in parameters):
        raise TypeError(f"{what} must take inputs by name, as in lambda H: np.sqrt(H).")
    found = {}
    for each in parameters:
        if each.kind is each.VAR_KEYWORD:
            raise TypeError(f"{what} must name each input that it takes, without **{each.name}.")
        if each.name in known:
            found[each.name] = known[each.name]
        elif each.default is each.empty:
            raise ValueError(
                f"{what} takes {each.name!r}, which is not an input that it can depend on. Those "
                f"are {', '.join(map(repr, names))}."
            )
    return found
