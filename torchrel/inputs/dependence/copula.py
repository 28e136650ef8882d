"""Dependence within a group of inputs, by family and Kendall's tau."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from torchrel._base.checks import finite
from torchrel.inputs.dependence.archimedean import Archimedean, Clayton, Frank, GumbelHougaard
from torchrel.inputs.dependence.student import Student
from torchrel.inputs.laws.foreign import quietly

_ARCHIMEDEAN: dict[str, type[Clayton | Frank | GumbelHougaard]] = {
    "gumbel": GumbelHougaard,
    "clayton": Clayton,
    "frank": Frank,
}
_FAMILIES = ("student", *_ARCHIMEDEAN)
# Which of the first variable and the others a rotation mirrors, as in the vine-copula literature.
_MIRRORS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}
# Beyond this, one input all but fixes the other, and Frank's e^θ nears the end of float64.
_LARGEST_TAU = 0.98
# Below this no sample could tell the inputs from independent ones, and 1 − τ starts to round to 1.
_LEAST_TAU = 1e-9
_USUAL_DF = 4.0
# The coefficients of the generators' derivatives grow like factorials.
_MOST_NAMES = 50


@dataclass(frozen=True)
class Copula:
    """The dependence of a group of inputs: `Copula("gumbel", ["wind", "wave"], tau=0.5)`.

    Args:
        family: "gumbel" (large values come together), "clayton" (small ones do), "student" (both)
            or "frank" (neither).
        names: Two or more continuous inputs.
        tau: Kendall's tau of every pair. It can be negative for two inputs.
        rotation: 180 swaps the tails. For a negative tau, 90 mirrors the first input of a Gumbel
            or Clayton pair, and 270 the second.
        df: The degrees of freedom of "student", 4 unless given. Fewer tie the tails more closely.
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
        df = _read_df(family, self.df)
        _check_direction(family, len(names), tau, self.rotation)
        read = {"family": family, "names": tuple(map(str, names)), "tau": tau, "df": df}
        vars(self).update(read, rotation=int(self.rotation))


def _read_df(family: str, df: float | None) -> float | None:
    if family != "student":
        if df is not None:
            raise ValueError(f"df belongs to the 'student' copula; leave it out for {family!r}.")
        return None
    df = _USUAL_DF if df is None else finite(df, "The df of a Copula")
    if df < 1:
        raise ValueError(f"The df of a Copula must be at least 1, not {df:g}.")
    return df


def _check_direction(family: str, size: int, tau: float, rotation: int) -> None:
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
    """Between independent and dependent normal scores, n × d, in the order of the names."""

    def __init__(self, copula: Copula) -> None:
        size, tau = len(copula.names), abs(copula.tau)
        first, others = _MIRRORS[copula.rotation]
        if copula.tau < 0 and first == others:
            others = -others
        self._signs = np.array([first] + [others] * (size - 1), dtype=float)
        self._family: Student | Archimedean
        if copula.df is not None:
            self._family = Student(tau, copula.df, size)
        else:
            self._family = _ARCHIMEDEAN[copula.family](max(tau, _LEAST_TAU))

    def couple(self, u: np.ndarray) -> np.ndarray:
        with quietly():
            return self._signs * self._family.couple(self._signs * u)

    def uncouple(self, z: np.ndarray) -> np.ndarray:
        with quietly():
            return self._signs * self._family.uncouple(self._signs * z)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """n × 1."""
        with quietly():
            return self._family.log_density(self._signs * z).reshape(-1, 1)
