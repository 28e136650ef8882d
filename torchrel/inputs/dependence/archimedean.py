"""The Rosenblatt transformations of the Clayton, Gumbel and Frank copulas.

An Archimedean copula is C(v₁, …, v_d) = ψ(t₁ + … + t_d), with a generator ψ and tᵢ = ψ⁻¹(vᵢ). Given
the first m variables, whose t add up to s, the next one has the conditional distribution function
ψ⁽ᵐ⁾(s + t) / ψ⁽ᵐ⁾(s), where ψ⁽ᵐ⁾ is the m-th derivative.

To stay accurate in both tails, each probability p is held as the exponential variable e = −log p,
which keeps its relative accuracy for p near 0 and near 1. t and s are held as their logarithms.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, optimize, special

from torchrel.inputs.laws.law import Z_MAX

Array = np.ndarray
# Newton's method converges quadratically, so after a step this small only rounding error is left.
_LAST_STEP, _MOST_STEPS = 1e-9, 100
# Arguments of logarithms are kept above this.
_TINY = 1e-300


class Archimedean(ABC):
    """A copula with the same dependence for all pairs, made from Kendall's τ > 0.

    Its public methods are those of `CopulaMap`, without the rotation.
    """

    def to_dependent(self, u: Array) -> Array:
        z, given = u.copy(), _to_exponential(u)
        log_s = self._log_t(given[:, 0])
        for m in range(1, u.shape[1]):
            log_t = self._solve(m, log_s, given[:, m])
            z[:, m] = _to_score(self._exponential(log_t))
            log_s = np.logaddexp(log_s, log_t)
        return z

    def to_independent(self, z: Array) -> Array:
        u, log_t = z.copy(), self._log_t(_to_exponential(z))
        log_s = np.logaddexp.accumulate(log_t, axis=1)
        for m in range(1, z.shape[1]):
            u[:, m] = _to_score(self._conditional(m, log_s[:, m - 1], log_t[:, m]))
        return u

    def log_density(self, z: Array) -> Array:
        log_t = self._log_t(_to_exponential(z))
        joint = self._log_derivative(z.shape[1], np.logaddexp.reduce(log_t, axis=1))
        return joint - self._log_derivative(1, log_t).sum(1)

    @abstractmethod
    def _log_t(self, e: Array) -> Array:
        """log t = log ψ⁻¹(v), for the probability v = exp(−e)."""

    @abstractmethod
    def _exponential(self, log_t: Array) -> Array:
        """e = −log ψ(t), the inverse of `_log_t`."""

    @abstractmethod
    def _log_derivative(self, m: int, log_s: Array) -> Array:
        """log |ψ⁽ᵐ⁾(s)|."""

    @abstractmethod
    def _conditional(self, m: int, log_s: Array, log_t: Array) -> Array:
        """−log of the conditional distribution function ψ⁽ᵐ⁾(s + t) / ψ⁽ᵐ⁾(s)."""

    @abstractmethod
    def _solve(self, m: int, log_s: Array, e: Array) -> Array:
        """The log t at which `_conditional` is e."""


class Clayton(Archimedean):
    """The Clayton copula, ψ(t) = (1 + t)^(−1/θ), which has lower tail dependence."""

    def __init__(self, tau: float) -> None:
        self._theta = 2 * tau / (1 - tau)

    def _log_t(self, e: Array) -> Array:
        return _log_expm1(self._theta * e)

    def _exponential(self, log_t: Array) -> Array:
        return _softplus(log_t) / self._theta

    def _log_derivative(self, m: int, log_s: Array) -> Array:
        power = 1 / self._theta
        return np.log(power + np.arange(m)).sum() - (power + m) * _softplus(log_s)

    def _conditional(self, m: int, log_s: Array, log_t: Array) -> Array:
        return (1 / self._theta + m) * _softplus(log_t - _softplus(log_s))

    def _solve(self, m: int, log_s: Array, e: Array) -> Array:
        return _softplus(log_s) + _log_expm1(e / (1 / self._theta + m))


class GumbelHougaard(Archimedean):
    """The Gumbel copula, ψ(t) = exp(−t^α) with α = 1 − τ, which has upper tail dependence.

    Its derivatives are |ψ⁽ᵐ⁾(s)| = ψ(s) Σⱼ cⱼ s^(αj − m) over j = 1 … m, with positive cⱼ.
    """

    def __init__(self, tau: float) -> None:
        self._alpha = 1 - tau

    def _log_t(self, e: Array) -> Array:
        return np.log(e) / self._alpha

    def _exponential(self, log_t: Array) -> Array:
        return np.exp(self._alpha * log_t)

    def _log_derivative(self, m: int, log_s: Array) -> Array:
        return np.logaddexp.reduce(self._log_terms(m, log_s), axis=-1) - self._exponential(log_s)

    def _conditional(self, m: int, log_s: Array, log_t: Array) -> Array:
        return self._of_growth(m, log_s, _softplus(log_t - log_s))[0]

    def _solve(self, m: int, log_s: Array, e: Array) -> Array:
        alpha, a = self._alpha, self._exponential(log_s)
        # `_of_growth` is a sum of two increasing terms. At the solution, neither exceeds e and one
        # is at least e / 2, which brackets it.
        low = np.minimum(np.log1p(e / (2 * a)) / alpha, e / (2 * (m - alpha)))
        high = np.minimum(np.log1p(e / a) / alpha, e / (m * (1 - alpha)))
        growth = _invert(lambda rows, r: self._of_growth(m, log_s[rows], r), e, low, high)
        return log_s + _log_expm1(growth)

    def _powers(self, m: int) -> Array:
        return m - self._alpha * np.arange(1, m + 1)

    def _log_terms(self, m: int, log_s: Array) -> Array:
        """The logarithms of the m terms cⱼ s^(αj − m), along a new last axis."""
        c = np.array([self._alpha])
        for order in range(1, m):
            c = np.r_[c * self._powers(order), 0] + np.r_[0, self._alpha * c]
        return np.log(c) - self._powers(m) * log_s[..., None]

    def _of_growth(self, m: int, log_s: Array, r: Array) -> tuple[Array, Array]:
        """`_conditional` and its derivative, as functions of the growth r = log(1 + t / s)."""
        alpha, a = self._alpha, self._exponential(log_s)
        decay, slope = _decay(self._log_terms(m, log_s), self._powers(m), r)
        excess = a * np.expm1(alpha * r)
        return excess + decay, alpha * (excess + a) + slope


class Frank(Archimedean):
    """The Frank copula, which has no tail dependence.

    Its generator is ψ(t) = −log(1 − y) / θ, with y = p exp(−t) and p = 1 − exp(−θ). Its derivatives
    are θ |ψ⁽ᵐ⁾| = Σⱼ cⱼ yʲ / (1 − y)ᵐ, where the cⱼ are Eulerian numbers. Each probability is
    computed together with its complement (q = 1 − v, `rest` = 1 − y), and the smaller one is used.
    """

    def __init__(self, tau: float) -> None:
        # τ lies between 1 − 4/θ and θ/9, which brackets θ.
        self._theta = optimize.brentq(
            lambda theta: _frank_tau(theta) - tau, 8 * tau, 5 / (1 - tau), xtol=1e-300
        )
        self._rest, self._p = math.exp(-self._theta), -math.expm1(-self._theta)

    def _log_t(self, e: Array) -> Array:
        v, q = np.exp(-e), -np.expm1(-e)
        fall = self._rest * np.expm1(self._theta * q) / self._p
        small = -np.log1p(-np.minimum(fall, 0.5))
        large = -np.log(-np.expm1(-self._theta * v) / self._p)
        return np.log(np.where(fall < 0.5, small, large).clip(min=_TINY))

    def _exponential(self, log_t: Array) -> Array:
        y, rest = self._y(log_t)
        v = -np.where(y < 0.5, np.log1p(-np.minimum(y, 0.5)), np.log(rest)) / self._theta
        q = np.log1p(-self._p * np.expm1(-np.exp(log_t)) / self._rest) / self._theta
        return np.where(q < 0.5, -np.log1p(-np.minimum(q, 0.5)), -np.log(v.clip(min=_TINY)))

    def _log_derivative(self, m: int, log_s: Array) -> Array:
        terms = np.logaddexp.reduce(self._log_terms(m, log_s), axis=-1)
        return terms - m * np.log(self._y(log_s)[1]) - math.log(self._theta)

    def _conditional(self, m: int, log_s: Array, log_t: Array) -> Array:
        return self._of_t(m, log_s, np.exp(log_t))[0]

    def _solve(self, m: int, log_s: Array, e: Array) -> Array:
        rest = self._y(log_s)[1]
        # This t is exact for m = 1, and an upper bound for larger m. `_conditional` is concave in
        # t, so its slope at 0 gives a lower bound.
        t = np.log1p(rest * np.expm1(e)).clip(min=_TINY)
        if m > 1:
            low = (e * rest / (2 * m)).clip(min=_TINY)
            t = _invert(lambda rows, t: self._of_t(m, log_s[rows], t), e, low, t)
        return np.log(t)

    def _y(self, log_s: Array) -> tuple[Array, Array]:
        """y and 1 − y."""
        s = np.exp(log_s)
        return self._p * np.exp(-s), self._rest - self._p * np.expm1(-s)

    def _log_terms(self, m: int, log_s: Array) -> Array:
        """The logarithms of the terms cⱼ yʲ, along a new last axis."""
        c = np.ones(1)
        for order in range(2, m):
            c = np.r_[c * np.arange(1, order), 0] + np.r_[0, c * np.arange(order - 1, 0, -1)]
        log_y = math.log(self._p) - np.exp(log_s)
        return np.log(c) + np.arange(1, len(c) + 1) * log_y[..., None]

    def _of_t(self, m: int, log_s: Array, t: Array) -> tuple[Array, Array]:
        """`_conditional` and its derivative, as functions of t."""
        (y, rest), terms = self._y(log_s), self._log_terms(m, log_s)
        decay, slope = _decay(terms, np.arange(1, terms.shape[1] + 1), t)
        gain = -y * np.expm1(-t)
        return decay + m * np.log1p(gain / rest), slope + m * y * np.exp(-t) / (rest + gain)


def _frank_tau(theta: float) -> float:
    """Kendall's τ of the Frank copula."""
    if theta < 0.01:  # The terms of the integrand nearly cancel here, so its series is used.
        return theta / 9 - theta**3 / 900
    integral, _ = integrate.quad(lambda t: 1 / special.exprel(t) - 1 + t / 2, 0, theta, limit=200)
    return 4 * integral / theta**2


def _decay(log_terms: Array, rates: Array, r: Array) -> tuple[Array, Array]:
    """−log Σ wⱼ exp(−rateⱼ r) and its derivative in r, where w = softmax(`log_terms`)."""
    if len(rates) == 1:
        return rates[0] * r, np.full_like(r, rates[0])
    log_weights, exponents = special.log_softmax(log_terms, axis=1), -rates * r[:, None]
    loss = (np.exp(log_weights) * np.expm1(exponents)).sum(1)
    total = np.logaddexp.reduce(log_weights + exponents, axis=1)
    slope = (np.exp(log_weights + exponents - total[:, None]) * rates).sum(1)
    return -np.where(loss > -0.5, np.log1p(np.maximum(loss, -0.5)), total), slope


def _invert(function: Callable[..., Any], target: Array, low: Array, high: Array) -> Array:
    """Solves function(x) = target for each row, by Newton's method on log x and log function(x).

    `function(rows, x)` gives the values and derivatives of a positive, increasing function for
    those rows. A step that would leave the bracket from `low` to `high` bisects it instead.
    """
    low, high = np.log(low.clip(min=_TINY)), np.log(high.clip(min=_TINY))
    at, rows = high.copy(), np.arange(len(target))
    for _ in range(_MOST_STEPS):
        here = at[rows]
        value, slope = function(rows, np.exp(here))
        miss = np.log(value / target[rows])
        low[rows] = np.where(miss < 0, here, low[rows])
        high[rows] = np.where(miss > 0, here, high[rows])
        newton = here - miss * value / (slope * np.exp(here))
        inside = (newton >= low[rows] - _LAST_STEP) & (newton <= high[rows] + _LAST_STEP)
        at[rows] = np.where(inside, newton, (low[rows] + high[rows]) / 2)
        if not len(rows := rows[np.abs(at[rows] - here) > _LAST_STEP]):
            break
    return np.exp(at)


def _to_exponential(z: Array) -> Array:
    """e = −log Φ(z)."""
    return -special.log_ndtr(z.clip(-Z_MAX, Z_MAX))


def _to_score(e: Array) -> Array:
    """The inverse of `_to_exponential`."""
    return special.ndtri_exp(-e).clip(-Z_MAX, Z_MAX)


def _softplus(x: Array) -> Array:
    """log(1 + exp(x)), without overflow."""
    return np.logaddexp(0.0, x)


def _log_expm1(x: Array) -> Array:
    """log(exp(x) − 1), the inverse of `_softplus`."""
    return x + np.log(-np.expm1(-x))
