"""Pf with a 95 % interval that covers the surrogate's error and the pool's."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from torchrel._base.status import UNFINISHED, Status

Z_95 = NormalDist().inv_cdf(0.975)
# Below this, the square of a probability nears the end of float64, and it has no variance.
VANISHING = 1e-140


def reliability_index(pf: float) -> float:
    """β = −Φ⁻¹(Pf)."""
    if math.isnan(pf):
        return pf
    return -NormalDist().inv_cdf(pf) if 0 < pf < 1 else math.copysign(math.inf, 0.5 - pf)


def failure_probability(beta: float) -> float:
    """Φ(−β)."""
    return 0.5 * math.erfc(beta / math.sqrt(2))


@dataclass(frozen=True)
class Estimate:
    """A failure probability and its 95 % interval."""

    pf: float
    interval: tuple[float, float]

    @property
    def beta(self) -> float:
        """The reliability index, −Φ⁻¹(pf)."""
        return reliability_index(self.pf)


def allowing(estimate: Estimate, missed: float) -> Estimate:
    """With an interval from zero to `missed` at least."""
    return Estimate(estimate.pf, (0.0, max(estimate.interval[1], missed)))


def interval_estimate(pf: float, variance: float) -> Estimate:
    """The interval is symmetric in the logarithm of the smaller of Pf and 1 − Pf.

    That is the normal interval when the error is small, and has the right skew when not.
    """
    small = min(pf, 1 - pf)
    if small < VANISHING:
        return Estimate(pf, (pf, pf))
    factor = math.exp(Z_95 * math.sqrt(math.log1p(variance / small**2)))
    low, high = small / factor, min(small * factor, 1.0)
    return Estimate(pf, (low, high) if pf <= 0.5 else (min(1 - high, pf), max(1 - low, pf)))


def is_within(estimate: Estimate, rtol: float) -> bool:
    pf, (low, high) = estimate.pf, estimate.interval
    return pf > 0 and max(high - pf, pf - low) <= rtol * pf


def meets(estimate: Estimate, target_beta: float | None, status: str) -> bool | None:
    """The side of the target that the interval lies on, once a study's checks stand behind it."""
    if target_beta is None or status in UNFINISHED:
        return None
    (low, high), target = estimate.interval, failure_probability(target_beta)
    if low > target:
        return False
    return (
        True if high <= target and status in (Status.CONVERGED, Status.NO_FAILURE_FOUND) else None
    )
