"""Discrete inputs, which take one of a finite number of states.

A discrete input still has a continuous standard normal coordinate. Each state owns an interval of
that coordinate, its *band*, which has the state's probability.
"""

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

from torchrel._base import finite, is_real
from torchrel._base.arrays import Constant, on_host, quietly
from torchrel.inputs.laws.law import Law, normal_score
from torchrel.inputs.laws.scipy_law import checked_support
from torchrel.inputs.variables.declared import Scalar

Label = int | float | str

MOST_STATES = 100_000
# Probabilities must add up to 1 within this, which accepts six digits or float32.
_SUM_TOLERANCE = 1e-5
# A value matches its state within this, so it may have passed through float32 or a text file.
_VALUE_RTOL = 1e-6
# States of a SciPy distribution below this probability are left out. That is about 9 standard
# deviations out, beyond the reach of any pool.
_NEGLIGIBLE = 1e-19
# Subtracted from a normal score, so that a quantile at exactly a state's cumulative probability
# falls into that state despite rounding.
_EDGE_ROUNDING = 1e-12
_SHOWN_STATES = 8


class DiscreteLaw(Law):
    """The law of a discrete input. State s has the normal scores edges[s − 1] < z ≤ edges[s].

    Args:
        labels: The value that g gets in each state: increasing numbers, or words.
        probabilities: The positive probability of each state.

    Attributes:
        has_words: Whether the labels are words.
        values: The number that stands for each state in a row of `X`. That is the label, or 0, 1, …
            if the labels are words.
        edges: The normal scores at which one state's band ends and the next one's begins.
        representatives: The median normal score of each band, to which `to_normal` maps the state.
    """

    def __init__(self, labels: Sequence[Label], probabilities: np.ndarray) -> None:
        if len(labels) < 2:
            raise ValueError("it has one possible value only. Give that as a plain number.")
        self.labels, self.has_words = tuple(labels), any(isinstance(v, str) for v in labels)
        self.values = np.array(range(len(labels)) if self.has_words else labels, dtype=float)
        if not (np.diff(self.values) > 0).all():
            raise ValueError("two of its values are the same in float64. Number the states.")
        self.probabilities = p = probabilities / probabilities.sum()
        # The probabilities are summed from both ends, so a rare state at either keeps its digits.
        below, above = np.r_[0, p.cumsum()[:-1]], np.r_[p[::-1].cumsum()[::-1][1:], 0]
        self.edges = normal_score(on_host(below + p), on_host(above)).numpy()[:-1]
        self.representatives = normal_score(on_host(below + p / 2), on_host(above + p / 2)).numpy()
        if (np.searchsorted(self.edges, self.representatives) != np.arange(len(p))).any():
            raise ValueError("a state between likely ones is too rare for float64. Leave it out.")
        self._edges, self._values = Constant(self.edges), Constant(self.values)
        self._midpoints = Constant((self.values[1:] + self.values[:-1]) / 2)
        self._representatives, self._log_p = Constant(self.representatives), Constant(np.log(p))

    def moments(self) -> tuple[float, float]:
        if self.has_words:
            return math.nan, math.nan
        mean = float(self.probabilities @ self.values)
        return mean, math.sqrt(self.probabilities @ (self.values - mean) ** 2)

    def index(self, z: Tensor) -> Tensor:
        """Returns the number of the state in whose band each normal score lies."""
        return torch.bucketize(z.detach().contiguous(), self._edges.like(z))

    def snap(self, z: Tensor) -> Tensor:
        """Returns the representative of the band in which each normal score lies."""
        return _look_up(self._representatives, self.index(z), z)

    def rounded(self, x: Tensor) -> Tensor:
        """Returns the value of the state nearest to each of the values `x`."""
        state = torch.bucketize(x.detach().contiguous(), self._midpoints.like(x))
        return _look_up(self._values, state, x)

    def labels_at(self, x: np.ndarray) -> np.ndarray:
        """Returns the labels of the states nearest to the values `x`, as an array."""
        return np.array(self.labels)[self.nearest(x)]

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """Returns the number of the state nearest to each value."""
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)

    def _from_normal(self, z: Tensor) -> Tensor:
        return _look_up(self._values, self.index(z), z)

    def _to_normal(self, x: Tensor) -> Tensor:
        return self._of_state(x, self._representatives, math.nan)

    def _log_density(self, x: Tensor) -> Tensor:
        return self._of_state(x, self._log_p, -math.inf)

    def _of_state(self, x: Tensor, table: Constant, otherwise: float) -> Tensor:
        """The table's entry for the state that each value is, or `otherwise` if it is none."""
        state = torch.bucketize(x.detach().contiguous(), self._midpoints.like(x))
        value = self._values.like(x)[state]
        is_other = (x - value).abs() > _VALUE_RTOL * value.abs()
        return torch.where(is_other, otherwise, _look_up(table, state, x))


def _look_up(table: Constant, state: Tensor, source: Tensor) -> Tensor:
    """The table's entry for each state, where the states were computed from `source`."""
    # The second term is zero. It passes on a NaN in `source`, and connects the result to autograd.
    return table.like(source)[state] + 0.0 * source.clamp(-1.0, 1.0)


@dataclass(frozen=True)
class States:
    """A discrete input: its name, its column in standard normal space, and its law."""

    name: str
    column: int
    law: DiscreteLaw


class Discrete(Scalar):
    """A variable with a few states: `Discrete({1: 0.7, 2: 0.3})`, or `{"clay": 0.4, "sand": 0.6}`.

    g gets the keys as they are. In a row of `X`, words stand as 0, 1, … in the order given, and
    their `mean` and `std` are NaN.

    Args:
        probabilities: The probability of each value. The values are all numbers or all strings,
            and the probabilities add up to 1.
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
    """Checks the argument of `Discrete`. Numbers are sorted, and impossible states left out."""
    if not hasattr(given, "items"):
        raise TypeError(
            "Discrete takes a dict from each value to its probability, as in "
            f"Discrete({{1: 0.7, 2: 0.3}}), not a {type(given).__name__}."
        )
    states: dict[Label, float] = {}
    for key, value in given.items():
        label = plain_label(key, "Discrete", "the rest inside g")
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


def plain_label(key: Any, owner: str, look_up: str) -> Label:
    """Converts a listed value to a plain Python string, bool, int or float, which JSON can store.

    Args:
        key: The value as the user gave it.
        owner: The class that it was given to, for an error message.
        look_up: What that message advises to look up by a name, and where.

    Returns:
        The plain value.
    """
    if getattr(key, "shape", None) == () or (isinstance(key, Tensor) and key.numel() == 1):
        key = key.item()
    if isinstance(key, str):
        return str.__str__(key)
    if isinstance(key, numbers.Integral):
        return key if isinstance(key, bool) else int(key)
    if is_real(key):
        return finite(key, f"A value of a {owner}")
    raise TypeError(
        f"The values of a {owner} must be numbers or strings, not {key!r:.80}. Give each a name, "
        f"and look up {look_up}."
    )


def is_scipy_discrete(variable: Any) -> bool:
    """Returns whether this is a discrete SciPy distribution with its parameters set.

    Examples are `stats.poisson(3)`, `stats.rv_discrete(values=...)` and `stats.Binomial(n=4, p=p)`.
    """
    if isinstance(variable, stats.rv_discrete):
        return hasattr(variable, "xk")
    return isinstance(getattr(variable, "dist", None), stats.rv_discrete) or any(
        base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__
    )


@quietly()
def scipy_discrete_law(distribution: Any) -> DiscreteLaw:
    """Returns the law of a discrete SciPy distribution, without its negligible states."""
    checked_support(distribution)
    unshifted, loc = _without_shift(distribution)
    family = getattr(distribution, "dist", distribution)
    values, p = (family.xk, family.pk) if hasattr(family, "xk") else _integer_states(unshifted)
    values, p = values[p > _NEGLIGIBLE] + loc, p[p > _NEGLIGIBLE]
    whole = all(map(is_whole, values.tolist()))
    return DiscreteLaw([int(v) if whole else float(v) for v in values], p)


def is_whole(value: float) -> bool:
    """Returns whether a number counts as an integer. From 2⁵³ on every float is, so none counts."""
    return float(value).is_integer() and abs(value) < 2**53


def _without_shift(distribution: Any) -> tuple[Any, float]:
    """The same frozen distribution with `loc` = 0, and the `loc` that it had.

    SciPy gives x no probability unless x − loc is exactly whole, which rounding can spoil.
    """
    if not hasattr(distribution, "kwds"):
        return distribution, 0
    family, keywords = distribution.dist, dict(distribution.kwds)
    shapes, rest = distribution.args[: family.numargs], distribution.args[family.numargs :]
    loc = keywords.pop("loc", rest[0] if rest else 0)
    return family(*shapes, **keywords), loc


def _integer_states(distribution: Any) -> tuple[np.ndarray, np.ndarray]:
    """The integers in the support, and their probabilities.

    Of a long support, only a range around the median is listed, which is widened until the
    probabilities at its ends are negligible.
    """
    lower, upper = map(float, distribution.support())
    if upper - lower < MOST_STATES:
        values = np.arange(lower, upper + 1)
        return values, distribution.pmf(values)
    median, reach = float(distribution.median()), 16
    while reach <= MOST_STATES and math.isfinite(median):
        values = median + np.arange(-reach, reach + 1)
        p = np.where((values >= lower) & (values <= upper), distribution.pmf(values), 0.0)
        # Several values are checked at each end, since a law may skip some, such as the odd ones.
        if max(*p[:5], *p[-5:]) <= _NEGLIGIBLE and abs(p.sum() - 1) < _SUM_TOLERANCE:
            return values, p
        reach *= 2
    raise ValueError(
        "it has too many likely values to treat each as a state. Give a continuous distribution, "
        "and round its value inside g."
    )
