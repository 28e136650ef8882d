"""Laws with closed-form maps in torch, which run on any device and are differentiable.

Each formula works from the probability of the nearer tail, so both tails keep their accuracy.
"""

import math

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from torchrel.inputs.laws.law import LARGEST, Law, normal_cdf, normal_log_density, normal_score


def _to_exponential(z: Tensor) -> Tensor:
    """The unit exponential variable −log Φ(−z) that has the normal score z.

    This form is several times faster than torch's `log_ndtr`.
    """
    tail = normal_cdf(torch.where(z > 0, -z, z))
    return -torch.where(z > 0, tail.log(), torch.log1p(-tail))


def _from_exponential(e: Tensor) -> Tensor:
    """The normal score of a unit exponential variable."""
    return normal_score(-torch.expm1(-e), torch.exp(-e))


class NormalLaw(Law):
    """The normal distribution with this mean and standard deviation."""

    _z_max = LARGEST

    def __init__(self, mean: float, std: float) -> None:
        self._mean, self._std = mean, std

    def moments(self) -> tuple[float, float]:
        return self._mean, self._std

    def _from_normal(self, z: Tensor) -> Tensor:
        return self._mean + self._std * z

    def _to_normal(self, x: Tensor) -> Tensor:
        return (x - self._mean) / self._std

    def _log_density(self, x: Tensor) -> Tensor:
        return normal_log_density(self._to_normal(x)) - math.log(self._std)


class LogNormalLaw(Law):
    """The distribution of a variable whose logarithm is normal, with these two moments."""

    lower = 0.0
    _z_max = LARGEST

    def __init__(self, log_mean: float, log_std: float) -> None:
        self._log_mean, self._log_std = log_mean, log_std

    def moments(self) -> tuple[float, float]:
        with np.errstate(over="ignore"):
            mean = np.exp(self._log_mean + self._log_std**2 / 2)
            return float(mean), float(mean * np.sqrt(np.expm1(self._log_std**2)))

    def _from_normal(self, z: Tensor) -> Tensor:
        return torch.exp(self._log_mean + self._log_std * z)

    def _to_normal(self, x: Tensor) -> Tensor:
        return (x.log() - self._log_mean) / self._log_std

    def _log_density(self, x: Tensor) -> Tensor:
        value = normal_log_density(self._to_normal(x)) - x.log() - math.log(self._log_std)
        return torch.where(x == 0, -math.inf, value)


class GumbelLaw(Law):
    """The Gumbel distribution of largest values: F(x) = exp(−exp(−(x − mode) / scale))."""

    def __init__(self, mode: float, scale: float) -> None:
        self._mode, self._scale = mode, scale

    def moments(self) -> tuple[float, float]:
        return self._mode + np.euler_gamma * self._scale, self._scale * math.pi / math.sqrt(6)

    def _from_normal(self, z: Tensor) -> Tensor:
        return self._mode - self._scale * _to_exponential(-z).log()

    def _to_normal(self, x: Tensor) -> Tensor:
        return -_from_exponential(torch.exp((self._mode - x) / self._scale))

    def _log_density(self, x: Tensor) -> Tensor:
        t = (self._mode - x) / self._scale
        return t - t.exp() - math.log(self._scale)


class WeibullLaw(Law):
    """The Weibull distribution F(x) = 1 − exp(−((x − lower) / scale)^shape).

    With a shape of 1, it is the exponential distribution.
    """

    def __init__(self, scale: float, shape: float, lower: float = 0.0) -> None:
        self._scale, self._shape, self.lower = scale, shape, lower

    def moments(self) -> tuple[float, float]:
        excess = self._scale * float(special.gamma(1 + 1 / self._shape))
        cov = math.sqrt(special.expm1(_weibull_log_moment_ratio(1 / self._shape)))
        return self.lower + excess, excess * cov

    def _from_normal(self, z: Tensor) -> Tensor:
        return self.lower + self._scale * _to_exponential(z) ** (1 / self._shape)

    def _to_normal(self, x: Tensor) -> Tensor:
        return _from_exponential(((x - self.lower) / self._scale) ** self._shape)

    def _log_density(self, x: Tensor) -> Tensor:
        t = (x - self.lower) / self._scale
        log_factor = math.log(self._shape / self._scale)
        return log_factor + torch.xlogy(self._shape - 1, t) - t**self._shape


def weibull_shape(cov: float) -> float:
    """Returns the shape of the Weibull distribution with this coefficient of variation."""
    target = math.log1p(cov**2)
    log_shape = optimize.brentq(
        lambda s: _weibull_log_moment_ratio(math.exp(-s)) - target, -10.0, 400.0, xtol=1e-15
    )
    return math.exp(log_shape)


def _weibull_log_moment_ratio(t: float) -> float:
    """log(1 + cov²) = log Γ(1 + 2t) − 2 log Γ(1 + t), for a Weibull with the shape 1 / t."""
    if t > 0.01:
        return math.lgamma(1 + 2 * t) - 2 * math.lgamma(1 + t)
    # For a small t the two logarithms nearly cancel, so their Taylor series is summed instead.
    return sum(float(special.zeta(n)) * (2**n - 2) / n * (-t) ** n for n in range(2, 12))


class UniformLaw(Law):
    """The uniform distribution from `lower` to `upper`."""

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.upper, self._width = lower, upper, upper - lower

    def moments(self) -> tuple[float, float]:
        return self.lower + self._width / 2, self._width / math.sqrt(12)

    def _from_normal(self, z: Tensor) -> Tensor:
        gap = self._width * normal_cdf(torch.where(z > 0, -z, z))
        return torch.where(z > 0, self.upper - gap, self.lower + gap)

    def _to_normal(self, x: Tensor) -> Tensor:
        return normal_score((x - self.lower) / self._width, (self.upper - x) / self._width)

    def _log_density(self, x: Tensor) -> Tensor:
        return 0.0 * x - math.log(self._width)
