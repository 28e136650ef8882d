"""Prior covariances of the Kriging residual, relative to the process variance."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

KERNELS = {"gaussian": "Gaussian", "matern52": "Matérn 5/2", "matern32": "Matérn 3/2"}

_LOG2_E = math.log2(math.e)
# Correlations stop at 2^-140: what is smaller turns into denormals, which are slow.
_LEAST_EXPONENT = -140.0
_MATERN_RATE = {"matern52": 5.0, "matern32": 3.0}


def _decay(t: Tensor, rate: float = 1.0) -> Tensor:
    """exp(-rate t), by exp2, which is twice as fast."""
    return (t * (-rate * _LOG2_E)).clamp_(min=_LEAST_EXPONENT).exp2_()


def _matern_distance(kernel: str, r2: Tensor) -> Tensor:
    # The floor keeps the square root's gradient finite where two points coincide.
    return (r2 * _MATERN_RATE[kernel]).clamp_(min=1e-30).sqrt_()


def correlation(kernel: str, r2: Tensor) -> Tensor:
    """The correlation k at squared scaled distance `r2`."""
    if kernel == "gaussian":
        return _decay(r2, 0.5)
    s = _matern_distance(kernel, r2)
    polynomial = s + 1
    if kernel == "matern52":
        polynomial.addcmul_(s, s, value=1 / 3)
    return polynomial * _decay(s)


def slope(kernel: str, r2: Tensor) -> Tensor:
    """-2 dk/dr², so that dk/d log ℓⱼ is this times input j's share of r²."""
    if kernel == "gaussian":
        return _decay(r2, 0.5)
    s = _matern_distance(kernel, r2)
    return (s + 1) * _decay(s) * (5 / 3) if kernel == "matern52" else _decay(s) * 3


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """Between the rows of `a` (… × n × d) and of `b` (… × m × d), as … × n × m.

    One matrix product gives it. The error is 1e-16 of the squared norms, so centre the points.
    """
    a2, b2 = a.square().sum(-1, keepdim=True), b.square().sum(-1, keepdim=True)
    left = torch.cat([a, a2, torch.ones_like(a2)], -1)
    right = torch.cat([-2 * b, torch.ones_like(b2), b2], -1)
    return left @ right.mT


@dataclass(frozen=True)
class Covariance:
    """k(r) + linear · a·b / d + additive · meanⱼ k(|aⱼ − bⱼ| / ℓ′ⱼ), with r = |(a − b) / ℓ|.

    The last two terms are optional. The linear one is a trend with a proper prior, so that
    evidence can weigh it; the additive one learns a sum of one-input functions from few points.
    """

    kernel: str
    lengthscale: Tensor
    linear: Tensor | None = None
    additive: Tensor | None = None
    additive_lengthscale: Tensor | None = None

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """… × n × m, for `a` of shape … × n × d and `b` of shape … × m × d."""
        d = a.shape[-1]
        k = correlation(self.kernel, squared_distance(a / self.lengthscale, b / self.lengthscale))
        if self.linear is not None:
            k = k + a @ (b * (self.linear / d)).mT
        if self.additive is not None:
            weight = self.additive / d
            scaled = (z / self.additive_lengthscale for z in (a, b))
            for a_j, b_j in zip(*(z.unbind(-1) for z in scaled), strict=True):
                r2 = (a_j.unsqueeze(-1) - b_j.unsqueeze(-2)).square()
                k = torch.addcmul(k, correlation(self.kernel, r2), weight)
        return k

    def diagonal(self, a: Tensor) -> Tensor:
        """The prior variance at each row of `a`."""
        variance = a.new_ones(a.shape[:-1])
        if self.linear is not None:
            variance = variance + self.linear * a.square().mean(-1)
        return variance if self.additive is None else variance + self.additive
