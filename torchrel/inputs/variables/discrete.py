"""Inputs with a finite number of states. Each state is a band of the normal score."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchrel._base.arrays import Constant, on_host
from torchrel._base.checks import finite, is_real
from torchrel.inputs.laws.foreign import quietly
from torchrel.inputs.laws.law import Law, normal_score
from torchrel.inputs.variables.declared import Scalar

Label = int | float | str

MOST_STATES = 100_000
# Lets through probabilities that were written with six digits, or computed in float32.
_SUM_TOLERANCE = 1e-5
# A value still matches its state after a trip through float32 or a text file.
_VALUE_RTOL = 1e-6
# An unbounded distribution ends where its states are this unlikely, 9 deviations out.
_NEGLIGIBLE = 1e-19
# Keeps a quantile at exactly a state's cumulative probability in that state, despite rounding.
_EDGE_ROUNDING = 1e-12
_SHOWN_STATES = 8


class DiscreteLaw(Law):
    """State s has the normal scores edges[s − 1] < z ≤ edges[s].

    Attributes:
        labels: What g gets in each state.
        values: What a row of physical space holds: the label, or the state's number if the labels
            are words. They rise.
        representatives: The median score of each state.
    """

    def __init__(self, labels: Sequence[Label], probabilities: np.ndarray) -> None:
        if len(labels) < 2:
            raise ValueError("it has one possible value only. Give that as a plain number.")
        self.labels, self.has_words = tuple(labels), any(isinstance(v, str) for v in labels)
        self.values = np.array(range(len(labels)) if self.has_words else labels, dtype=float)
        if not (np.diff(self.values) > 0).all():
            raise ValueError("two of its values are the same in float64. Number the states.")
        self.probabilities = p = probabilities / probabilities.sum()
        # Summed from either end, so that a rare state at either end keeps its digits.
        below, above = np.r_[0, p.cumsum()[:-1]], np.r_[p[::-1].cumsum()[::-1][1:], 0]
        self.edges = normal_score(on_host(below + p), on_host(above)).numpy()[:-1]
        self.representatives = normal_score(on_host(below + p / 2), on_host(above + p / 2)).numpy()
        if (np.searchsorted(self.edges, self.representatives) != np.arange(len(p))).any():
            raise ValueError("a state between likely ones is too rare for float64. Leave it out.")
        self._edges, self._values = Constant(self.edges), Constant(self.values)
        self._between = Constant((self.values[1:] + self.values[:-1]) / 2)
        self._representatives, self._log_p = Constant(self.representatives), Constant(np.log(p))

    def moments(self) -> tuple[float, float]:
        if self.has_words:
            return math.nan, math.nan
        mean = float(self.probabilities @ self.values)
        return mean, math.sqrt(self.probabilities @ (self.values - mean) ** 2)

    def index(self, z: Tensor) -> Tensor:
        """The state of each normal score."""
        return torch.bucketize(z.detach().contiguous(), self._edges.like(z))

    def snap(self, z: Tensor) -> Tensor:
        return _pick(self._representatives, self.index(z), z)

    def labels_at(self, x: np.ndarray) -> np.ndarray:
        """The labels of the states nearest to these values, in an array of their own type."""
        return np.array(self.labels)[self.nearest(x)]

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x).clip(
            max=len(self.values) - 1
        )

    def _from_normal(self, z: Tensor) -> Tensor:
        return _pick(self._values, self.index(z), z)

    def _to_normal(self, x: Tensor) -> Tensor:
        return self._of_state(x, self._representatives, math.nan)

    def _log_density(self, x: Tensor) -> Tensor:
        return self._of_state(x, self._log_p, -math.inf)

    def _of_state(self, x: Tensor, table: Constant, otherwise: float) -> Tensor:
        state = torch.bucketize(x.detach().contiguous(), self._between.like(x))
        value = self._values.like(x)[state]
        is_other = (x - value).abs() > _VALUE_RTOL * value.abs()
        return torch.where(is_other, otherwise, _pick(table, state, x))


def _pick(table: Constant, state: Tensor, source: Tensor) -> Tensor:
    """The states' entries. The zero term keeps a NaN of `source`, and gives autograd a slope."""
    return table.like(source)[state] + 0.0 * source.clamp(-1.0, 1.0)


@dataclass(frozen=True)
class States:
    """A discrete input and its `column` of standard normal space. See `DiscreteLaw`."""

    name: str
    column: int
    edges: np.ndarray
    probabilities: np.ndarray
    values: np.ndarray
    representatives: np.ndarray
    labels: tuple[Label, ...]
    law: DiscreteLaw

    @classmethod
    def of(cls, name: str, column: int, law: DiscreteLaw) -> "States":
        tables = law.edges, law.probabilities, law.values, law.representatives
        return cls(name, column, *tables, law.labels, law)

    def index(self, z: Tensor) -> Tensor:
        return self.law.index(z)


class Discrete(Scalar):
    """A variable with a few states: `Discrete({1: 0.7, 2: 0.3})`, or `{"clay": 0.4, "sand": 0.6}`.

    g gets the keys as they are. In a row of `X`, words stand as 0, 1, … in the order given, and
    they have no `mean` or `std`.
    """

    def __init__(self, probabilities: Mapping[Any, float]) -> None:
        states = _read_states(probabilities)
        try:
            law = DiscreteLaw(list(states), np.array(list(states.values())))
        except ValueError as error:
            raise ValueError(f"This Discrete cannot be used: {error}") from None
        mean, std = law.moments()
        self._set(_law=law, _states=states, mean=mean, std=std)

    @property
    def probabilities(self) -> Mapping[Any, float]:
        """The probability of each possible state, read-only."""
        return MappingProxyType(vars(self)["_states"])

    def __repr__(self) -> str:
        shown = [f"{label!r}: {p:.12g}" for label, p in self.probabilities.items()]
        if len(shown) > _SHOWN_STATES:
            shown[_SHOWN_STATES - 2 : -1] = [f"... {len(shown) - _SHOWN_STATES + 1} more"]
        return f"Discrete({{{', '.join(shown)}}})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Discrete):
            return NotImplemented
        return list(self.probabilities.items()) == list(other.probabilities.items())

    def __hash__(self) -> int:
        return hash(tuple(self.probabilities.items()))

    def _at_scores(self, z: np.ndarray) -> np.ndarray:
        return self._law.labels_at(self._law.quantiles(z - _EDGE_ROUNDING))


def _read_states(given: Any) -> dict[Label, float]:
    if not hasattr(given, "items"):
        raise TypeError(
            "Discrete takes a dict from each value to its probability, as in "
            f"Discrete({{1: 0.7, 2: 0.3}}), not a {type(given).__name__}."
        )
    states: dict[Label, float] = {}
    for key, value in given.items():
        label = _label(key)
        if callable(value):
            raise TypeError(
                "The probabilities of a Discrete must be numbers. Let the other inputs depend on "
                "the discrete one, as in Normal(mean=lambda state: ..., std=1)."
            )
        if label in states:
            raise ValueError(f"A Discrete has the value {label!r} twice. Add up its probabilities.")
        states[label] = finite(value, f"The probability of {label!r} in a Discrete")
        if states[label] < 0:
            raise ValueError(f"The probability of {label!r} in a Discrete is negative: {value}.")
    if abs((total := math.fsum(states.values())) - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"The probabilities of a Discrete must add up to 1, not {total:.8g}. The dict goes "
            "from value to probability; divide percentages or counts by their sum."
        )
    if len(states) > MOST_STATES:
        raise ValueError(f"A Discrete can have {MOST_STATES:,} states. For more, use Empirical.")
    has_words = any(isinstance(label, str) for label in states)
    if has_words and not all(isinstance(label, str) for label in states):
        # In a table of runs, a number could then be a value or the number of a state.
        raise TypeError("The values of a Discrete must be all numbers or all strings.")
    order = list(states) if has_words else sorted(states)
    return {label: states[label] for label in order if states[label] > 0}


def _label(key: Any) -> Label:
    if isinstance(key, np.generic | Tensor):
        key = key.item()
    if isinstance(key, str):
        return str.__str__(key)
    if isinstance(key, numbers.Integral):
        return key if isinstance(key, bool) else int(key)
    if is_real(key):
        return finite(key, "A value of a Discrete")
    raise TypeError(
        f"The values of a Discrete must be numbers or strings, not {key!r}. Give each state a "
        "name, and look up the rest inside g."
    )


def is_scipy_discrete(variable: Any) -> bool:
    """A frozen one such as `stats.poisson(3)`, a table of values, or like `stats.Binomial`."""
    if isinstance(variable, stats.rv_discrete):
        return hasattr(variable, "xk")
    return isinstance(getattr(variable, "dist", None), stats.rv_discrete) or any(
        base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__
    )


def scipy_discrete_law(distribution: Any) -> DiscreteLaw:
    with quietly():
        lower, upper = distribution.support()
        if np.ndim(lower):
            raise ValueError("its parameters are arrays. Give each variable its own name.")
        if not lower <= upper:
            raise ValueError("SciPy rejects its parameters.")
        unshifted, loc = _without_shift(distribution)
        family = getattr(distribution, "dist", distribution)
        values, p = (family.xk, family.pk) if hasattr(family, "xk") else _lattice(unshifted)
    values, p = values[p > _NEGLIGIBLE] + loc, p[p > _NEGLIGIBLE]
    whole = all(map(is_whole, values.tolist()))
    return DiscreteLaw([int(v) if whole else float(v) for v in values], p)


def is_whole(value: float) -> bool:
    """Whether it can be meant as an integer. From 2⁵³ on, float64 holds no other numbers."""
    return float(value).is_integer() and abs(value) < 2**53


def _without_shift(distribution: Any) -> tuple[Any, float]:
    """A frozen distribution at `loc` = 0, and its `loc`.

    SciPy gives x no probability unless x − loc is exactly whole, which rounding can spoil.
    """
    if not hasattr(distribution, "kwds"):
        return distribution, 0
    family, keywords = distribution.dist, dict(distribution.kwds)
    shapes, rest = distribution.args[: family.numargs], distribution.args[family.numargs :]
    loc = keywords.pop("loc", rest[0] if rest else 0)
    return family(*shapes, **keywords), loc


def _lattice(distribution: Any) -> tuple[np.ndarray, np.ndarray]:
    """All whole numbers of the support; of a long one, those around the median that are likely."""
    lower, upper = map(float, distribution.support())
    if upper - lower < MOST_STATES:
        values = np.arange(lower, upper + 1)
        return values, distribution.pmf(values)
    median, reach = float(distribution.median()), 16
    while reach <= MOST_STATES and math.isfinite(median):
        values = median + np.arange(-reach, reach + 1)
        p = np.where((values >= lower) & (values <= upper), distribution.pmf(values), 0.0)
        # Several at each end, since a law may skip numbers, as one of even counts does.
        if max(*p[:5], *p[-5:]) <= _NEGLIGIBLE and abs(p.sum() - 1) < _SUM_TOLERANCE:
            return values, p
        reach *= 2
    raise ValueError(
        "it has too many likely values to treat each as a state. Give a continuous distribution, "
        "and round its value inside g."
    )
