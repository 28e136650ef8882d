"""The Nataf model: the correlations of normal scores that give wanted Pearson correlations.

Each standardised variable is expanded as Σ aₙ hₙ(z), in orthonormal Hermite polynomials of its
normal score. By Mehler's formula, two variables whose scores have the correlation r then have the
Pearson correlation Σ aₙ bₙ rⁿ. So each variable needs only one quadrature, however many pairs it is
in, and the r of each pair is the root of a polynomial.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import optimize, special

from torchrel.inputs.dependence.correlation import Pairs
from torchrel.inputs.laws.closed_form import NormalLaw
from torchrel.inputs.laws.law import Law

# The number of terms of each Hermite series.
_TERMS = 128
# A smaller conditional variance in the Cholesky factorisation counts as zero,
# and the matrix as singular.
_SMALLEST_PIVOT = 1e-13


def normal_cholesky(names: Sequence[str], laws: Mapping[str, Law], pairs: Pairs) -> np.ndarray:
    """Solves the Nataf model, or raises a ValueError that names the correlations at fault.

    Args:
        names: The names of the k random inputs.
        laws: The law of each input, or at least of those in `pairs`.
        pairs: The Pearson correlations of the physical variables.

    Returns:
        The lower Cholesky factor, k × k, of the correlation matrix of the normal scores.
    """
    if _cholesky(_matrix(names, pairs)) is None:
        raise ValueError(
            f"The correlation matrix is not positive definite: {_conflict(names, pairs)} "
            "contradict one another. Pairs that are left out count as 0; give them, or weaken "
            "the others."
        )
    correlated = dict.fromkeys(name for pair in pairs for name in pair)
    # A coefficient describes the quantities themselves, however few tests they are known from.
    series = {name: _hermite_series(name, laws[name].with_known_scatter) for name in correlated}
    normal = {(a, b): _solve(a, b, series[a] * series[b], rho) for (a, b), rho in pairs.items()}
    factor = _cholesky(_matrix(names, normal))
    if factor is None:
        raise ValueError(
            "The correlation matrix is not positive definite in normal space: with these "
            f"marginals, {_conflict(names, normal)} cannot hold together in the Nataf model. "
            "Weaken them."
        )
    return factor


def _hermite_series(name: str, law: Law) -> np.ndarray:
    """The coefficients a₁, a₂, … of a variable's Hermite series.

    They are integrated by the trapezoidal rule, which copes with a kink in the quantile function
    better than Gauss–Hermite quadrature does.
    """
    if isinstance(law, NormalLaw):
        return np.eye(1, _TERMS)[0]
    mean, std = law.moments()
    if not math.isfinite(mean + std):
        raise ValueError(
            f"{name!r} has no finite variance, so it has no Pearson correlation. Leave it "
            "uncorrelated, or give it a distribution with lighter tails."
        )
    z = np.linspace(-16.0, 16.0, 2049)
    weighted = special.softmax(-z * z / 2) * (law.quantiles(z) - mean) / std
    series = np.empty(_TERMS)
    previous, current = np.ones_like(z), z
    for n in range(1, _TERMS + 1):
        series[n - 1] = (weighted * current).sum()
        previous, current = current, (z * current - math.sqrt(n) * previous) / math.sqrt(n + 1)
    return series


def _solve(a: str, b: str, coefficients: np.ndarray, rho: float) -> float:
    """The r at which Σ coefficientₙ rⁿ is `rho`, for the inputs named `a` and `b`."""
    if not coefficients[1:].any() and abs(rho) < coefficients[0]:
        return float(rho / coefficients[0])  # The sum is linear if either input is normal.
    powers = np.arange(1, _TERMS + 1)

    def pearson(r: float) -> float:
        return float((coefficients * r**powers).sum())

    low, high = pearson(-1.0), pearson(1.0)
    if not low < rho < high:
        raise ValueError(
            f"A correlation of {rho:g} between {a!r} and {b!r} is impossible: their "
            f"distributions allow only values between {low:.4g} and {high:.4g}."
        )
    return optimize.brentq(lambda r: pearson(r) - rho, -1.0, 1.0, xtol=1e-15)


def _matrix(names: Sequence[str], pairs: Pairs) -> np.ndarray:
    position = {name: index for index, name in enumerate(names)}
    matrix = np.eye(len(names))
    for (a, b), rho in pairs.items():
        matrix[position[a], position[b]] = matrix[position[b], position[a]] = rho
    return matrix


def _cholesky(matrix: np.ndarray) -> np.ndarray | None:
    """The lower Cholesky factor, or None if the matrix is not positive definite."""
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return factor if factor.diagonal().min() ** 2 > _SMALLEST_PIVOT else None


def _conflict(names: Sequence[str], pairs: Pairs) -> str:
    """Names a minimal set of inputs whose correlation matrix is not positive definite."""
    matrix, kept = _matrix(names, pairs), list(range(len(names)))
    for index in range(len(names)):
        rest = [other for other in kept if other != index]
        if _cholesky(matrix[np.ix_(rest, rest)]) is None:
            kept = rest
    return "the correlations among " + ", ".join(repr(names[index]) for index in kept)
