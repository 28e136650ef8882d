"""The base class of all probability laws of one variable.

A law is used through its transformation to a standard normal variable. A value x with the
cumulative distribution function F has the *normal score* z = Φ⁻¹(F(x)), and x = F⁻¹(Φ(z)).
"""

import math
import sys
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrel._base.arrays import on_host, quietly, through_numpy

# Φ(-37.5) = 5e-308 is about the smallest probability that float64 holds at full precision.
Z_MAX = 37.5
LARGEST = sys.float_info.max
# A value on a bound of the support gets a normal score of at least this size.
Z_ON_BOUND = 8.0


def normal_cdf(z: Tensor) -> Tensor:
    """Returns Φ(z), with the relative accuracy in the lower tail that torch's `ndtr` lacks."""
    return 0.5 * torch.erfc(z * -math.sqrt(0.5))


def normal_log_density(z: Tensor) -> Tensor:
    """Returns log φ(z), the logarithm of the standard normal density."""
    return -0.5 * (z.square() + math.log(2 * math.pi))


def normal_score(below: Tensor, above: Tensor) -> Tensor:
    """Inverts Φ without losing digits in either tail.

    Args:
        below: The probability F(x) of lying below each value.
        above: The probability 1 − F(x) of lying above it, computed without that subtraction.

    Returns:
        The normal scores Φ⁻¹(F(x)), each from the smaller of its two probabilities.
    """
    z = torch.special.ndtri(torch.minimum(below, above).clamp(min=0.0))
    return torch.where(below <= above, z, -z)


class Law(ABC):
    """The distribution of one variable, with methods that work elementwise on float64 tensors.

    A subclass gives the three formulas that hold inside the support. This class adds the behaviour
    on the bounds and outside them, which is the same for all laws.

    Attributes:
        lower: The lower bound of the support, or −∞.
        upper: The upper bound of the support, or ∞.
    """

    lower = -math.inf
    upper = math.inf
    # Scores are clamped to this size, beyond which their tail probability would underflow. A law
    # whose formulas use no tail probability lifts the limit.
    _z_max = Z_MAX

    @abstractmethod
    def _from_normal(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def _to_normal(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_density(self, x: Tensor) -> Tensor: ...

    def from_normal(self, z: Tensor) -> Tensor:
        """Returns the values F⁻¹(Φ(z)) of normal scores. They are finite and within the support."""
        x = self._from_normal(z.clamp(-self._z_max, self._z_max))
        return x.clamp(max(self.lower, -LARGEST), min(self.upper, LARGEST))

    def to_normal(self, x: Tensor) -> Tensor:
        """Returns the normal scores Φ⁻¹(F(x)): finite also on a bound, and NaN beyond one."""
        z = self._to_normal(x.clamp(self.lower, self.upper)).clamp(-self._z_max, self._z_max)
        for bound, score in self._scores_of_bounds:
            z = torch.where(x == bound, score, z)
        return torch.where(self._contains(x), z, math.nan)

    def log_density(self, x: Tensor) -> Tensor:
        """Returns log f(x), which is −∞ outside the support and NaN where x is NaN."""
        inside = self._log_density(x.clamp(self.lower, self.upper))
        return torch.where(self._contains(x) | x.isnan(), inside, -math.inf)

    @property
    def with_known_scatter(self) -> "Law":
        """The law without the uncertainty of a scatter that was estimated from a few tests."""
        return self

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """Returns the values at the normal scores `z`. This is `from_normal` for NumPy arrays."""
        return self.from_normal(on_host(z)).numpy()

    @quietly()
    def moments(self) -> tuple[float, float]:
        """Returns the mean and the standard deviation, which are not finite if they do not exist.

        They are integrated over the normal score here. A subclass that has formulas uses those.
        """
        z = np.linspace(-16.0, 16.0, 4097)
        x, weights = self.quantiles(z), special.softmax(-z * z / 2)
        mean = float((weights * x).sum())
        terms = weights * (x - mean) ** 2
        # If the far tails still add to the variance, its integral is taken to diverge.
        converged = terms[np.abs(z) > 10].sum() < 1e-3 * terms.sum()
        return mean, math.sqrt(terms.sum()) if converged else math.inf

    def _contains(self, x: Tensor) -> Tensor:
        return (x >= max(self.lower, -LARGEST)) & (x <= min(self.upper, LARGEST))

    @cached_property
    def _scores_of_bounds(self) -> list[tuple[float, float]]:
        """Each finite bound of the support, with the normal score that it is given."""
        ends = ((self.lower, -1.0), (self.upper, 1.0))
        return [(end, self._score_of_bound(end, side)) for end, side in ends if math.isfinite(end)]

    def _score_of_bound(self, bound: float, side: float) -> float:
        # The true score is infinite. The score of a point one rounding error inside the bound maps
        # back to the bound just as well, and is less of an outlier to a surrogate than ±Z_MAX.
        median = float(self.quantiles(np.zeros(1))[0])
        step = sys.float_info.epsilon * max(abs(bound), abs(median - bound))
        score = self._to_normal(on_host(np.array([bound - side * step])))
        return side * float((side * score).nan_to_num(Z_MAX).clamp(Z_ON_BOUND, Z_MAX))


class NumpyLaw(Law):
    """A law whose formulas take flat NumPy arrays. It runs on the CPU, and has no gradients.

    Attributes:
        has_density: Whether `log_pdf` is known in its own right, and not derived from `value`.
    """

    has_density = True

    @abstractmethod
    def value(self, z: np.ndarray) -> np.ndarray:
        """Returns the values F⁻¹(Φ(z)) of finite normal scores."""

    @abstractmethod
    def score(self, x: np.ndarray) -> np.ndarray:
        """Returns the normal scores Φ⁻¹(F(x)) of values within the support."""

    @abstractmethod
    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        """Returns the log density at values within the support."""

    def _from_normal(self, z: Tensor) -> Tensor:
        return through_numpy(self.value, z)

    def _to_normal(self, x: Tensor) -> Tensor:
        return through_numpy(self.score, x)

    def _log_density(self, x: Tensor) -> Tensor:
        return through_numpy(self.log_pdf, x)
