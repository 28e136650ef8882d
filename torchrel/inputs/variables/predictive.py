"""A normal or lognormal input that is known from a few tests, as in Annex D of EN 1990."""

import math
from typing import Any

import numpy as np

from torchrel._base import finite
from torchrel.inputs.laws.closed_form import LogNormalLaw, NormalLaw
from torchrel.inputs.laws.law import Law
from torchrel.inputs.laws.predictive import PredictiveLaw
from torchrel.inputs.variables.declared import Scalar, read_measured

# Annex D estimates a scatter from no fewer tests. Two would give a Cauchy distribution.
_LEAST_TESTS = 3
# Logarithms that scatter by more are a mix of units, and their moments could overflow.
_WIDEST_LOG = 10.0


class Predictive(Scalar):
    """What `Normal.from_tests` and `LogNormal.from_tests` return.

    Attributes:
        values: The results of the tests, sorted.
    """

    values: np.ndarray
    _assumed: tuple[str, dict[str, float]]

    def __init__(self, family: str, values: Any, cov: Any = None, std: Any = None) -> None:
        what, is_log = f"{family}.from_tests", family == "LogNormal"
        data, known = read_measured(values, what), _read_scatter(what, cov, std)
        if len(data) < (1 if known else _LEAST_TESTS):
            raise ValueError(
                f"{what} needs at least {_LEAST_TESTS} values, and got {len(data)}. One is enough "
                "if the scatter is known from experience: give it as cov or std."
            )
        if is_log and data[0] <= 0:
            raise ValueError(
                f"The values of {what} must be positive, but one is {data[0]:g}. Give the results "
                "themselves and not their logarithms, or use Normal.from_tests."
            )
        y, n, mean = np.log(data) if is_log else data, len(data), float(data.mean())
        if known:
            spread = known["std"] if "std" in known else known["cov"] * abs(mean)
            spread = math.sqrt(math.log1p((spread / mean) ** 2)) if is_log else spread
        else:
            spread = float((y - y[0]).std(ddof=1))
        centre, scale = float(y.mean()), spread * math.sqrt(1 + 1 / n)
        if centre + scale == centre:
            raise ValueError(
                f"{what} finds no scatter: the values are all equal, or cov was given for a mean "
                "of 0. Give the scatter as std."
            )
        if not scale < (_WIDEST_LOG if is_log else math.inf):
            raise ValueError(f"The scatter of {what} is too large; check the units of all values.")
        law: Law = (LogNormalLaw if is_log else NormalLaw)(centre, scale)
        if not known:
            law = PredictiveLaw(centre, scale, n - 1, is_log)
        mean, std = law.moments()
        self._set(_law=law, _assumed=(family, known), values=data, mean=mean, std=std)

    def __repr__(self) -> str:
        low, high, count = self.values[0], self.values[-1], len(self.values)
        values = f"{count} values, {low:g} to {high:g}" if count > 1 else f"[{low:g}]"
        family, known = self._assumed
        scatter = "".join(f", {key}={value:.12g}" for key, value in known.items())
        return f"{family}.from_tests({values}{scatter})"


def assumptions_of(variable: Predictive) -> tuple[str, dict[str, float]]:
    """Returns its family, "Normal" or "LogNormal", and any known "cov" or "std" by name."""
    return variable._assumed


def _read_scatter(what: str, cov: Any, std: Any) -> dict[str, float]:
    """Checks the arguments `cov` and `std`, and returns the one that was given by name."""
    given = {key: value for key, value in (("cov", cov), ("std", std)) if value is not None}
    if len(given) > 1:
        raise ValueError(f"{what} takes the known scatter as cov or as std; both were given.")
    known = {key: finite(value, f"The {key} of {what}") for key, value in given.items()}
    for key, value in known.items():
        if value <= 0:
            raise ValueError(
                f"The {key} of {what} must be positive, not {value:g}. Leave it out if the scatter "
                "is not known."
            )
    return known
