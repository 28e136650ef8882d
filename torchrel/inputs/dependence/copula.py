"""The public class `Copula`, and the transformation that it stands for."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from torchrel._base import finite
from torchrel.inputs.dependence.archimedean import Clayton, Frank, GumbelHougaard
from torchrel.inputs.dependence.student import Student

_ARCHIMEDEAN: dict[str, type] = {"gumbel": GumbelHougaard, "clayton": Clayton, "frank": Frank}
_FAMILIES = ("student", *_ARCHIMEDEAN)
# For each rotation, the sign of the first variable's normal score and that of the others'. The
# convention is that of the literature on vine copulas.
_MIRRORS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}
# With a larger τ, one input all but determines the other, and exp(θ) of Frank's copula overflows.
_LARGEST_TAU = 0.98
# A smaller τ is raised to this, since the formulas need τ > 0. No sample could show the difference.
_LEAST_TAU = 1e-9
_USUAL_DF = 4.0
# The coefficients in the generators' derivatives grow like the factorial of the group's size.
_MOST_NAMES = 50


@dataclass(frozen=True)
class Copula:
    """The dependence of a group of inputs: `Copula("gumbel", ["wind", "wave"], tau=0.5)`.

    Args:
        family: "gumbel" if large values occur together (upper tail dependence), "clayton" if
            small ones do, "student" if both do, or "frank" if neither do.
        names: The names of two or more continuous inputs.
        tau: Kendall's rank correlation of every pair. It can be negative only for two inputs.
        rotation: 180 swaps the tails. For a negative tau, 90 mirrors the first input of a Gumbel
            or Clayton pair, and 270 the second.
        df: The degrees of freedom of "student", 4 unless given. With fewer, the dependence in the
            tails is stronger.
    """

    family: str
    names: Sequence[str]
    _: KW_ONLY
    tau: float
    rotation: int = 0
    df: float | None = None

    def __post_init__(self) -> None:
        family = str(self.family).strip().lower()
        family = "student" if family in ("t", "student-t", "student_t") else family
        if family not in _FAMILIES:
            raise ValueError(
                f"The family of a Copula must be one of {', '.join(map(repr, _FAMILIES))}, not "
                f"{self.family!r}. For a normal copula, give Inputs a correlation."
            )
        names = tuple(self.names) if np.ndim(self.names) == 1 else ()
        if not (2 <= len(names) <= _MOST_NAMES and all(isinstance(name, str) for name in names)):
            raise ValueError(
                f"A Copula takes a list of 2 to {_MOST_NAMES} inputs' names, not {self.names!r}."
            )
        if len(set(names)) < len(names):
            raise ValueError(f"A Copula names an input twice: {list(names)}.")
        tau = finite(self.tau, "The tau of a Copula")
        if family != "student" and self.df is not None:
            raise ValueError(f"df belongs to the 'student' copula; leave it out for {family!r}.")
        df = _USUAL_DF if self.df is None else finite(self.df, "The df of a Copula")
        if df < 1:
            raise ValueError(f"The df of a Copula must be at least 1, not {df:g}.")
        _check_direction(family, len(names), tau, self.rotation)
        # The class is frozen, so the cleaned arguments are written to its dict.
        vars(self).update(family=family, names=tuple(map(str, names)), rotation=int(self.rotation))
        vars(self).update(tau=tau, df=df if family == "student" else None)


def _check_direction(family: str, size: int, tau: float, rotation: int) -> None:
    """Raises a ValueError unless the sign of τ and the rotation describe the same dependence."""
    if abs(tau) > _LARGEST_TAU:
        raise ValueError(
            f"The tau of a Copula is Kendall's, between -{_LARGEST_TAU} and {_LARGEST_TAU}, not "
            f"{tau:g}. If one input fixes the other, keep one and compute the other inside g."
        )
    if rotation not in tuple(_MIRRORS):
        raise ValueError(f"The rotation of a Copula must be 0, 90, 180 or 270, not {rotation!r}.")
    opposed = rotation in (90, 270)
    if size > 2 and (tau < 0 or opposed):
        raise ValueError("A negative tau, or a rotation by 90 or 270, needs exactly two inputs.")
    if opposed and tau > 0:
        raise ValueError(
            f"A rotation by {rotation} makes the dependence negative, so give tau={-tau:g}."
        )
    if tau < 0 and not opposed and family in ("gumbel", "clayton"):
        end, other = ("large", "small") if family == "gumbel" else ("small", "large")
        raise ValueError(
            f"A {family} copula with a negative tau needs a rotation: 90 if the first input's "
            f"{other} values come with the second's {end} ones, or 270 for the reverse."
        )


class CopulaMap:
    """The Rosenblatt transformation of a copula, with its rotation.

    Points are n × d arrays of normal scores, with the columns in the order of the copula's names.
    """

    def __init__(self, copula: Copula) -> None:
        size, tau = len(copula.names), abs(copula.tau)
        first, others = _MIRRORS[copula.rotation]
        # Frank's and Student's copulas are symmetric, so a negative τ is the same as a rotation.
        if copula.tau < 0 and first == others:
            others = -others
        self._signs = np.array([first] + [others] * (size - 1), dtype=float)
        if copula.df is None:
            self._family = _ARCHIMEDEAN[copula.family](max(tau, _LEAST_TAU))
        else:
            self._family = Student(tau, copula.df, size)

    def to_dependent(self, u: np.ndarray) -> np.ndarray:
        """Returns the dependent normal scores of independent standard normal points."""
        return self._signs * self._family.to_dependent(self._signs * u)

    def to_independent(self, z: np.ndarray) -> np.ndarray:
        """Returns the independent standard normal points that have these dependent scores."""
        return self._signs * self._family.to_independent(self._signs * z)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Returns the logarithm of the copula's density at dependent scores, n × 1."""
        return self._family.log_density(self._signs * z).reshape(-1, 1)
