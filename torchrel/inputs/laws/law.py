"""What every random variable comes down to: a rising map from one standard normal variable."""

import math
import sys
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

# Φ(-37.5) = 5e-308 is about the smallest probability that float64 holds at full precision.
Z_MAX = 37.5
LARGEST = sys.float_info.max
_Z_ON_BOUND = 8.0


def normal_cdf(z: Tensor) -> Tensor:
    """Φ(z), with the relative accuracy in the lower tail that `torch.special.ndtr` lacks."""
    return 0.5 * torch.erfc(z * -math.sqrt(0.5))


def normal_log_density(z: Tensor) -> Tensor:
    return -0.5 * (z.square() + math.log(2 * math.pi))


def normal_score(below: Tensor, above: Tensor) -> Tensor:
    """The z with Φ(z) = `below` = 1 - `above`, from the smaller and so more accurate of the two."""
    z = torch.special.ndtri(torch.minimum(below, above).clamp(min=0.0))
    return torch.where(below <= above, z, -z)


class Law(ABC):
    """The numerics of one continuous variable, elementwise on float64 tensors.

    Subclasses give the formulas inside the support. This class adds the behaviour at its
    bounds and beyond, which is the same for all.
    """

    lower = -math.inf
    upper = math.inf
    # Formulas that go through a tail probability end where it underflows.
    _z_max = Z_MAX

    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """Mean and standard deviation; not finite where they do not exist."""

    @abstractmethod
    def _from_normal(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def _to_normal(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_density(self, x: Tensor) -> Tensor: ...

    def from_normal(self, z: Tensor) -> Tensor:
        """F⁻¹(Φ(z)): finite and inside the support."""
        x = self._from_normal(z.clamp(-self._z_max, self._z_max))
        return x.clamp(max(self.lower, -LARGEST), min(self.upper, LARGEST))

    def to_normal(self, x: Tensor) -> Tensor:
        """Φ⁻¹(F(x)): finite on the closed support, NaN elsewhere."""
        z = self._to_normal(x.clamp(self.lower, self.upper)).clamp(-self._z_max, self._z_max)
        for bound, score in self._scores_of_bounds:
            z = torch.where(x == bound, score, z)
        return torch.where(self._contains(x), z, math.nan)

    def log_density(self, x: Tensor) -> Tensor:
        """log f(x): -inf outside the support, NaN for NaN."""
        inside = self._log_density(x.clamp(self.lower, self.upper))
        return torch.where(self._contains(x) | x.isnan(), inside, -math.inf)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """`from_normal` for set-up work in NumPy."""
        return self.from_normal(torch.tensor(z, dtype=torch.float64, device="cpu")).numpy()

    def _contains(self, x: Tensor) -> Tensor:
        return (x >= max(self.lower, -LARGEST)) & (x <= min(self.upper, LARGEST))

    @cached_property
    def _scores_of_bounds(self) -> list[tuple[float, float]]:
        ends = ((self.lower, -1.0), (self.upper, 1.0))
        return [(end, self._score_of_bound(end, side)) for end, side in ends if math.isfinite(end)]

    def _score_of_bound(self, bound: float, side: float) -> float:
        # The true score is infinite. That of a point one rounding error inside maps back to the
        # bound just as well, and is less of an outlier to a surrogate than ±Z_MAX.
        median = float(self.quantiles(np.zeros(1))[0])
        step = sys.float_info.epsilon * max(abs(bound), abs(median - bound))
        inside = torch.tensor([bound - side * step], dtype=torch.float64, device="cpu")
        depth = (side * self._to_normal(inside)).nan_to_num(Z_MAX)
        return side * float(depth.clamp(_Z_ON_BOUND, Z_MAX))


class RescaledLaw(Law):
    """The law of `base`, shifted and stretched to the given mean and standard deviation."""

    def __init__(self, base: Law, mean: float, std: float) -> None:
        base_mean, base_std = base.moments()
        self._base, self._moments = base, (mean, std)
        self._scale = std / base_std
        self._shift = mean - self._scale * base_mean
        self.lower = self._shift + self._scale * base.lower
        self.upper = self._shift + self._scale * base.upper

    def __repr__(self) -> str:
        return "Rescaled(mean={:g}, std={:g})".format(*self._moments)

    def moments(self) -> tuple[float, float]:
        return self._moments

    def _from_normal(self, z: Tensor) -> Tensor:
        return self._shift + self._scale * self._base.from_normal(z)

    def _to_normal(self, x: Tensor) -> Tensor:
        return self._base.to_normal(self._to_base(x))

    def _log_density(self, x: Tensor) -> Tensor:
        return self._base.log_density(self._to_base(x)) - math.log(self._scale)

    def _to_base(self, x: Tensor) -> Tensor:
        return ((x - self._shift) / self._scale).clamp(self._base.lower, self._base.upper)
