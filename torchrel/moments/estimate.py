"""An estimate of Pf with its 95 % interval, and its comparison with a tolerance or a target."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from torchrel._base import UNFINISHED, Status, is_real

Z_95 = NormalDist().inv_cdf(0.975)
# A probability below this is treated as zero, since its variance would underflow in float64.
VANISHING = 1e-140
# The range of `target_beta`. A smaller value is most likely a probability passed by mistake, and a
# larger one is near the least Pf that a pool can reach, about 1e-18.
_LEAST_TARGET, _LARGEST_TARGET = 0.2, 8.0


def reliability_index(pf: float) -> float:
    """β = −Φ⁻¹(Pf). It is infinite for a Pf of 0 or 1, and NaN for NaN."""
    if math.isnan(pf):
        return pf
    return -NormalDist().inv_cdf(pf) if 0 < pf < 1 else math.copysign(math.inf, 0.5 - pf)


def failure_probability(beta: float) -> float:
    """Pf = Φ(−β), accurate also far in the tail."""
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


def with_missed_mode(estimate: Estimate, missed: float) -> Estimate:
    """Widen the interval of a study that has seen no failure.

    Args:
        estimate: The surrogate's estimate.
        missed: The probability of a failure mode that could lie just beyond all the runs.

    Returns:
        The same Pf, with an interval from zero to at least `missed`.
    """
    return Estimate(estimate.pf, (0.0, max(estimate.interval[1], missed)))


def interval_estimate(pf: float, variance: float) -> Estimate:
    """Give an estimate of Pf its 95 % interval.

    The interval is symmetric in the logarithm of the smaller of Pf and 1 − Pf. For a small error
    that is the usual normal interval. For a large one it is skewed, and stays between 0 and 1.

    Args:
        pf: The estimate.
        variance: Its variance, from all sources.

    Returns:
        The estimate with its interval.
    """
    small = min(pf, 1 - pf)
    if small < VANISHING:
        return Estimate(pf, (pf, pf))
    factor = math.exp(Z_95 * math.sqrt(math.log1p(variance / small**2)))
    low, high = small / factor, min(small * factor, 1.0)
    return Estimate(pf, (low, high) if pf <= 0.5 else (min(1 - high, pf), max(1 - low, pf)))


def is_within(estimate: Estimate, rtol: float) -> bool:
    """Whether Pf is positive, and its interval lies within ± `rtol` times Pf of it."""
    pf, (low, high) = estimate.pf, estimate.interval
    return pf > 0 and max(high - pf, pf - low) <= rtol * pf


def read_target(beta: object, what: str = "target_beta") -> float:
    """Check a target reliability index and return it as a float. An error calls it `what`."""
    if not is_real(beta):
        raise TypeError(f"{what} must be a reliability index such as 3.8, not {beta!r:.80}.")
    value = float(beta)  # type: ignore[arg-type]
    if not _LEAST_TARGET <= value <= _LARGEST_TARGET:
        cure = f" For a Pf of {value:g}, pass {reliability_index(value):.3f}." * (0 < value < 1)
        raise ValueError(
            f"{what} is a reliability index, from {_LEAST_TARGET:g} to {_LARGEST_TARGET:g}. "
            f"Got {value:g}.{cure}"
        )
    return value


def meets(estimate: Estimate, target_beta: float | None, status: str) -> bool | None:
    """Whether a study shows that a target reliability is met.

    Args:
        estimate: The study's estimate.
        target_beta: The least acceptable β, if there is one.
        status: The study's status.

    Returns:
        False if the whole interval misses the target. True if the whole interval meets it and the
        study passed its checks. None otherwise, and always while the study is unfinished.
    """
    if target_beta is None or status in UNFINISHED:
        return None
    (low, high), target = estimate.interval, failure_probability(target_beta)
    if low > target:
        return False
    checked = status in (Status.CONVERGED, Status.NO_FAILURE_FOUND)
    return True if high <= target and checked else None
