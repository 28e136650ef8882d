"""Conditional inputs: those whose parameters are functions of other inputs, their *parents*."""

import inspect
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchrel._base.arrays import quietly, to_array, to_tensor
from torchrel.inputs.laws.array_laws import ArrayLaw
from torchrel.inputs.variables.discrete import DiscreteLaw

# The physical values of inputs at n points, by name.
Columns = Mapping[str, np.ndarray]
# Where a parameter is invalid, the parents' distances from their medians are scaled by these
# factors in turn, until it is valid. At the medians themselves it is known to be.
_SHRINK_FACTORS = (*0.9 ** np.arange(1, 30), 0.0)
_NUMPY_CURE = (
    "It gets NumPy arrays of many points, and must work on each entry alone: use np.sqrt, "
    "np.maximum and np.where in place of math.sqrt, max and if, or wrap its body in np.vectorize."
)


class Conditional(NamedTuple):
    """A conditional input as it was declared: its class, and its numbers and functions."""

    family: type
    keywords: Mapping[str, Any]


class ConditionalLaw:
    """The distribution of one input, given the values of its parents.

    The maps are those of a `Law`. Their second argument, `columns`, holds the physical values of
    at least the parents by name, each in the shape of the first argument.

    Args:
        name: The name of the input.
        declared: Its family and keywords.
        inputs: The inputs that its functions may take: for each name, the law or constant.

    Attributes:
        arguments: For each keyword that is a function, a dict from that function's parameter names
            to the names of the inputs that are passed to them.
        parents: The names of all those inputs.
    """

    def __init__(self, name: str, declared: Conditional, inputs: Mapping[str, Any]) -> None:
        self.name, self.declared = name, declared
        self.arguments = {
            keyword: _arguments(value, list(inputs), f"The {keyword} of {name!r}")
            for keyword, value in declared.keywords.items()
            if callable(value)
        }
        used = (parent for each in self.arguments.values() for parent in each.values())
        self.parents = tuple(dict.fromkeys(used))
        self._discrete = {n: inputs[n] for n in self.parents if isinstance(inputs[n], DiscreteLaw)}
        self._medians: dict[str, float] = {}

    def validate(self, trials: Columns, size: int) -> None:
        """Raises a ValueError if a function fails or gives an invalid parameter at a likely point.

        It must be called once before the maps are used, since it stores the parents' medians.

        Args:
            trials: The parents' values at the points to try. The first point is their median.
            size: The number of points.
        """
        self._medians = {parent: float(trials[parent][0]) for parent in self.parents}
        keywords = self.keywords_at(trials, size)
        # A function that is random, or that mixes its points as np.max does, changes its values
        # when it gets fewer points.
        few = min(size, 3)
        alone = self.keywords_at({name: column[:few] for name, column in trials.items()}, few)
        for keyword, values in alone.items():
            if not np.allclose(values, keywords[keyword][:few], rtol=1e-9, atol=0, equal_nan=True):
                problem = "changes from call to call at the same point"
                raise ValueError(f"The {keyword} of {self.name!r} {problem}. {_NUMPY_CURE}")
        for row in np.flatnonzero(~self._law(keywords).valid)[:1]:
            raise ValueError(self._explain_invalid(trials, keywords, row))

    def from_normal(self, z: Tensor, columns: Mapping[str, Tensor]) -> Tensor:
        return self._apply(ArrayLaw.from_normal, z, columns)

    def to_normal(self, x: Tensor, columns: Mapping[str, Tensor]) -> Tensor:
        return self._apply(ArrayLaw.to_normal, x, columns)

    def log_density(self, x: Tensor, columns: Mapping[str, Tensor]) -> Tensor:
        return self._apply(ArrayLaw.log_density, x, columns)

    def moments(self, x: Tensor, columns: Mapping[str, Tensor]) -> list[Tensor]:
        """Returns the conditional mean and standard deviation, each in the shape of `x`."""
        return [self._apply(lambda law, _, k=k: law.moments()[k], x, columns) for k in range(2)]

    def keywords_at(self, columns: Columns, size: int) -> dict[str, np.ndarray]:
        """Returns the value of each of the family's keywords at `size` points."""
        return {key: self._keyword_at(key, columns, size) for key in self.declared.keywords}

    def valid_at(self, columns: Columns, size: int) -> np.ndarray:
        """Returns for each of `size` points whether the functions give valid parameters there."""
        return self._law(self.keywords_at(columns, size)).valid

    def _apply(
        self, method: Callable[..., Any], values: Tensor, columns: Mapping[str, Tensor]
    ) -> Tensor:
        if not values.numel():
            return values.clone()
        parents = {}
        for name, median in self._medians.items():
            column = to_array(columns[name]).ravel()
            parents[name] = np.where(np.isfinite(column), column, median)
        law = self._valid_law(parents, values.numel())
        return to_tensor(method(law, to_array(values).ravel()), values).reshape(values.shape)

    def _valid_law(self, parents: Columns, size: int) -> ArrayLaw:
        """The law at each point. Invalid parameters are replaced by those of a likelier point.

        A study must not end because one point in a billion takes the root of a negative number.
        """
        law = self._law(keywords := self.keywords_at(parents, size))
        rows = np.flatnonzero(~law.valid)
        for factor in _SHRINK_FACTORS:
            if not len(rows):
                break
            nearer = {}
            for name, median in self._medians.items():
                # A discrete parent keeps its state until the last step.
                kept = 1.0 if factor and name in self._discrete else factor
                nearer[name] = median + kept * (parents[name][rows] - median)
            found = self.keywords_at(nearer, len(rows))
            for keyword, values in found.items():
                keywords[keyword][rows] = values
            rows = rows[~self._law(found).valid]
        return law if law.valid.all() else self._law(keywords)

    def _law(self, keywords: Columns) -> ArrayLaw:
        return ArrayLaw(self.declared.family.__name__, keywords)

    def _as_argument(self, name: str, column: np.ndarray) -> np.ndarray:
        """A parent's values as a user's function gets them: in a copy, which it may change."""
        return self._discrete[name].labels_at(column) if name in self._discrete else column.copy()

    @quietly()
    def _keyword_at(self, keyword: str, columns: Columns, size: int) -> np.ndarray:
        declared, arguments = self.declared.keywords[keyword], self.arguments.get(keyword, {})
        given = {key: self._as_argument(name, columns[name]) for key, name in arguments.items()}
        try:
            values = np.asarray(declared(**given) if callable(declared) else declared)
            return np.broadcast_to(values.astype(float, casting="same_kind"), size).copy()
        except Exception as error:
            raise ValueError(
                f"The function for the {keyword} of {self.name!r} failed with "
                f"{type(error).__name__}: {str(error).rstrip('. ')}. {_NUMPY_CURE}"
            ) from error

    def _explain_invalid(self, trials: Columns, keywords: Columns, row: int) -> str:
        parents = {name: self._as_argument(name, trials[name])[row] for name in self.parents}
        texts = {n: f"{v:.4g}" if isinstance(v, float) else v for n, v in parents.items()}
        place = ", ".join(f"{name} = {text}" for name, text in texts.items())
        numbers = {keyword: float(values[row]) for keyword, values in keywords.items()}
        reason = f"A {self.declared.family.__name__} cannot be computed with {numbers}."
        try:
            # The family's own error names the cause in its first sentence.
            self.declared.family(**numbers)
        except ValueError as error:
            reason = str(error).split(". ")[0].rstrip(".") + "."
        return (
            f"Input {self.name!r} has an impossible parameter at {place or 'every point'}. "
            f"{reason} Keep the function in range, as with np.maximum, or give the inputs that it "
            "takes distributions that stay in range."
        )


def conditional_laws(inputs: Mapping[str, Any]) -> dict[str, ConditionalLaw]:
    """Links the conditional inputs to their parents, and refuses a cycle among them.

    Args:
        inputs: For each input that is a single number, its law, `Conditional` or constant.

    Returns:
        The law of each conditional input, in an order in which each comes after its parents.
    """
    declared = {name: each for name, each in inputs.items() if isinstance(each, Conditional)}
    laws = {name: ConditionalLaw(name, each, inputs) for name, each in declared.items()}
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
    """The input among `names` that is passed to each parameter of a user's function."""
    # Python normalises the names of parameters. For instance, it turns the micro sign into mu.
    known = {unicodedata.normalize("NFKC", name): name for name in names}
    try:
        plain = function.pyfunc if isinstance(function, np.vectorize) else function
        parameters = inspect.signature(plain).parameters.values()
    except (TypeError, ValueError):
        parameters = None
    unnamed = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.VAR_POSITIONAL)
    if parameters is None or any(each.kind in unnamed for each in parameters):
        raise TypeError(f"{what} must take inputs by name, as in lambda H: np.sqrt(H).")
    for each in parameters:
        if each.kind is each.VAR_KEYWORD:
            raise TypeError(f"{what} must name each input that it takes, without **{each.name}.")
        if each.name not in known and each.default is each.empty:
            raise ValueError(
                f"{what} takes {each.name!r}, which is not an input that it can depend on. Those "
                f"are {', '.join(map(repr, names))}."
            )
    return {each.name: known[each.name] for each in parameters if each.name in known}
