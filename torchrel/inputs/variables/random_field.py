"""Random fields: inputs that vary in space or time, given by a truncated series."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrel._base import check_count, finite, float_array
from torchrel.inputs.laws.law import Law
from torchrel.inputs.variables.declared import Variable
from torchrel.inputs.variables.discrete import DiscreteLaw
from torchrel.inputs.variables.karhunen_loeve import KERNELS, MOST_TERMS, leading_modes
from torchrel.inputs.variables.recognition import interpret, label

# Each term costs calls of g, but each per cent of variance that is left out can change Pf by
# several per cent. So by default a smooth field, which needs few terms, keeps nearly all of its
# variance, and a rough one keeps less.
_FEW_TERMS, _SHARE_WITH_FEW = 30, 0.999
_MANY_TERMS, _SHARE_WITH_MANY = 100, 0.98
# A field on up to so many points is expanded exactly, and so may keep a term for each.
_MOST_IN_FULL = 1000
# The modes are held in memory, where this many numbers take 1.6 GB.
_MOST_NUMBERS = 200_000_000
# The step of a central difference in the normal score, whose error is then about 1e-9.
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class FieldLaw:
    """The map from m independent standard normal coefficients ξ to a field's values at N points.

    Attributes:
        marginal: The law of the value at each point.
        modes: The Karhunen–Loève modes, N × m. The points' normal scores are `modes` · ξ.
    """

    marginal: Law
    modes: np.ndarray

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """Returns the field's values, … × N, for coefficients … × m."""
        return self.marginal.quantiles(coefficients @ self.modes.T)

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """Returns the derivative of each value in its normal score. A discrete value has none."""
        scores = coefficients @ self.modes.T
        above, below = (self.marginal.quantiles(scores + step) for step in (_STEP, -_STEP))
        return (above - below) / (np.nan if isinstance(self.marginal, DiscreteLaw) else 2 * _STEP)


class RandomField(Variable):
    """A quantity with one `marginal` distribution at all `points`, and correlated between them.

    g gets a NumPy array with a value for each point. The study works on the coefficients of a
    Karhunen–Loève expansion, which for a field E are the columns `E_term1`, `E_term2`, … of `X`.

    Args:
        points: N positions or instants, or N × 2 or N × 3 coordinates.
        marginal: Any distribution that an input can have.
        length: The correlation length, in the points' units: one number, or one for each axis.
        kernel: The correlation of the normal scores at the distance r · `length`: "exponential" is
            exp(−r) and "gaussian" exp(−r²). "matern32" and "matern52" lie between in smoothness.
        variance: The share of the variance to keep. By default 99.9 % if 30 terms reach it, and
            otherwise 98 %, with 30 to 100 terms.
        terms: The number of terms to keep, in place of `variance`.

    Attributes:
        variance: The share of the normal scores' variance that was kept, averaged over the points.
        terms: The number of terms that were kept.
    """

    points: np.ndarray
    marginal: Any
    length: float | tuple[float, ...]
    kernel: str
    variance: float
    terms: int

    def __init__(
        self,
        points: Any,
        marginal: Any,
        *,
        length: Any,
        kernel: str = "exponential",
        variance: float | None = None,
        terms: int | None = None,
    ) -> None:
        points = _read_points(points)
        coordinates = points.reshape(len(points), -1)
        lengths = _read_lengths(length, coordinates.shape[1])
        law = interpret("marginal", marginal)
        if not isinstance(law, Law) or (isinstance(law, DiscreteLaw) and law.has_words):
            raise TypeError(
                "The marginal of a RandomField must be a distribution of numbers with fixed "
                f"parameters, such as LogNormal(mean=30, cov=0.2), not {marginal!r}. Apply a "
                "trend or an uncertain mean inside g."
            )
        if not isinstance(kernel, str) or kernel.lower() not in KERNELS:
            raise ValueError(
                f"The kernel of a RandomField must be one of {', '.join(map(repr, KERNELS))}, "
                f"not {kernel!r}."
            )
        scaled = (coordinates - coordinates[0]) / lengths
        modes = _kept_modes(scaled, kernel.lower(), variance, terms)
        length = tuple(lengths.tolist()) if lengths.ndim else float(lengths)
        self._set(_law=FieldLaw(law, modes), points=points, marginal=marginal, length=length)
        kept = min(float(variance_shares(modes).sum()), 1.0)
        self._set(kernel=kernel.lower(), variance=kept, terms=modes.shape[1])

    def __repr__(self) -> str:
        return (
            f"RandomField({len(self.points)} points, {label(self.marginal)}, length={self.length}, "
            f"kernel={self.kernel!r}: {self.terms} terms keep {100 * self.variance:.1f} % of the "
            "variance)"
        )


def variance_shares(modes: np.ndarray) -> np.ndarray:
    """Returns each mode's share of the normal scores' variance, averaged over the points."""
    return np.einsum("ij,ij->j", modes, modes) / len(modes)


def _kept_modes(points: np.ndarray, kernel: str, variance: Any, terms: Any) -> np.ndarray:
    """The modes that the options `variance` and `terms` ask for, either of which can be None."""
    most = _MANY_TERMS
    limit = max(MOST_TERMS, len(points) * (len(points) <= _MOST_IN_FULL))
    if terms is not None:
        if variance is not None:
            raise ValueError("A RandomField takes variance or terms; both were given.")
        check_count("The terms of a RandomField", terms)
        if (most := int(terms)) > limit:
            raise ValueError(f"This RandomField can have {limit} terms, not {terms}.")
    elif variance is not None:
        variance, most = finite(variance, "The variance of a RandomField"), limit
        if not 0 < variance <= 1:
            raise ValueError(
                "The variance of a RandomField is the share to keep, as 0.99 for 99 %, not "
                f"{variance:g}. The scatter itself belongs to the marginal."
            )
    if most * len(points) > _MOST_NUMBERS:
        raise ValueError(
            f"A RandomField on {len(points):,} points can have {_MOST_NUMBERS // len(points)} "
            "terms. Give terms=, or use fewer points and interpolate inside g."
        )
    modes = leading_modes(points, kernel, most)
    kept = variance_shares(modes).cumsum()
    if variance is not None:
        if (terms := np.searchsorted(kept, variance) + 1) > limit and limit != len(points):
            raise ValueError(
                f"{MOST_TERMS} terms, the most that a RandomField can have, keep {kept[-1]:.3f} of "
                f"this one's variance, not {variance:g}. Ask for less, or check that length is in "
                "the points' units. A smoother kernel needs fewer terms."
            )
    elif terms is None:
        for_nearly_all, for_most = np.searchsorted(kept, [_SHARE_WITH_FEW, _SHARE_WITH_MANY]) + 1
        terms = min(for_nearly_all, max(_FEW_TERMS, for_most))
    return np.ascontiguousarray(modes[:, :terms])


def _read_points(given: Any) -> np.ndarray:
    points = float_array(given, "The points of a RandomField")
    if not (points.size and points.ndim and points.shape[1:] in ((), (1,), (2,), (3,))):
        raise ValueError(
            "The points of a RandomField must be N positions, or N × 2 or N × 3 coordinates with "
            f"one row a point, not the shape {points.shape}. From a meshgrid, take "
            "np.column_stack([x.ravel(), y.ravel()])."
        )
    if len(bad := np.argwhere(~np.isfinite(points))):
        raise ValueError(f"Point {bad[0, 0]} of a RandomField is not finite.")
    points.flags.writeable = False
    return points


def _read_lengths(given: Any, axes: int) -> np.ndarray:
    lengths = float_array(given, "The length of a RandomField")
    if lengths.shape not in ((), (axes,)) or not ((lengths > 0) & np.isfinite(lengths)).all():
        raise ValueError(
            "The length of a RandomField must be a positive number, or one for each of its "
            f"points' {axes} axes, not {given!r}."
        )
    return lengths
