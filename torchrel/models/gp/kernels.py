"""Prior covariances of the Kriging residual, relative to the process variance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

KERNELS = {"gaussian": "Gaussian", "matern52": "Matérn 5/2", "matern32": "Matérn 3/2"}

_LOG2_E = math.log2(math.e)
# Correlations stop at 2^-140: what is smaller turns into denormals, which are slow.
_LEAST_EXPONENT = -140.0
_RATE = {"gaussian": -0.5 * _LOG2_E, "matern52": 5.0, "matern32": 3.0}


def _exp2(exponent: Tensor) -> Tensor:
    """2^exponent, in place. It is twice as fast as exp."""
    return exponent.clamp_(min=_LEAST_EXPONENT).exp2_()


def _matern_distance(scaled: Tensor) -> Tensor:
    # The floor keeps the square root's gradient finite where two points coincide.
    return scaled.clamp_(min=1e-30).sqrt_()


def _matern(kernel: str, s: Tensor) -> Tensor:
    polynomial = s + 1
    if kernel == "matern52":
        polynomial.addcmul_(s, s, value=1 / 3)
    return polynomial.mul_(_exp2(s * -_LOG2_E))


def _of_scaled(kernel: str, scaled: Tensor) -> Tensor:
    """The correlation from rate · r², which it overwrites."""
    return _exp2(scaled) if kernel == "gaussian" else _matern(kernel, _matern_distance(scaled))


def correlation(kernel: str, r2: Tensor) -> Tensor:
    """The correlation k at squared scaled distance `r2`."""
    return _of_scaled(kernel, r2 * _RATE[kernel])


def slope(kernel: str, r2: Tensor) -> Tensor:
    """-2 dk/dr², so that dk/d log ℓⱼ is this times input j's share of r²."""
    if kernel == "gaussian":
        return correlation(kernel, r2)
    s = _matern_distance(r2 * _RATE[kernel])
    decay = _exp2(s * -_LOG2_E)
    return (s + 1) * decay * (5 / 3) if kernel == "matern52" else decay * 3


def _distance_factors(a: Tensor, b: Tensor, rate: float = 1.0) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is rate · |aᵢ − bⱼ|²."""
    a2, b2 = ((z * z) @ z.new_ones(z.shape[-1], 1) for z in (a, b))
    left = torch.cat([a, a2, torch.ones_like(a2)], -1)
    right = torch.cat([-2 * b, torch.ones_like(b2), b2], -1) * rate
    return left, right.mT.contiguous()


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """Between the rows of `a` (… × n × d) and of `b` (… × m × d), as … × n × m.

    One matrix product gives it. The error is 1e-16 of the squared norms, so centre the points.
    """
    left, right = _distance_factors(a, b)
    return left @ right


@dataclass(frozen=True)
class Covariance:
    """k(r) + linear · a·b / d + additive · meanⱼ k(|aⱼ − bⱼ| / ℓ′ⱼ), with r = |(a − b) / ℓ|.

    The last two terms are optional. The linear one is a trend with a proper prior, so that
    evidence can weigh it; the additive one learns a sum of one-input functions from few points.
    Each row v of `ridges` adds (v·(a − b))² to r², for a g that varies along a slanted direction.
    Points may have further columns, in groups of `term_sizes`: terms of the trend, whose
    coefficients have the variances `terms`.
    """

    kernel: str
    lengthscale: Tensor
    linear: Tensor | None = None
    additive: Tensor | None = None
    additive_lengthscale: Tensor | None = None
    ridges: Tensor | None = None
    terms: Tensor | None = None
    term_sizes: tuple[int, ...] = ()

    def split(self, a: Tensor) -> tuple[Tensor, Tensor | None]:
        """The d coordinates, and any further columns times their prior deviations."""
        if self.terms is None:
            return a, None
        dim = len(self.lengthscale)
        groups = zip(self.terms.sqrt(), self.term_sizes, strict=True)
        return a[..., :dim], a[..., dim:] * torch.cat([each.expand(n) for each, n in groups])

    def scaled(self, a: Tensor) -> Tensor:
        """The coordinates in which r is the plain distance."""
        along_axes = a / self.lengthscale
        return along_axes if self.ridges is None else torch.cat([along_axes, a @ self.ridges.T], -1)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """… × n × m, for `a` of shape … × n × d and `b` of shape … × m × d."""
        return next(self.blocks(a, b, max(a.shape[-2], 1)))

    def blocks(self, a: Tensor, b: Tensor, rows: int) -> Iterator[Tensor]:
        """The same matrix, `rows` rows at a time, with all that is not n × m done only once."""
        (a, a_terms), (b, b_terms) = self.split(a), self.split(b)
        d, rate = a.shape[-1], _RATE[self.kernel]
        left, right = _distance_factors(self.scaled(a), self.scaled(b), rate)
        linear = None if self.linear is None else (b * (self.linear / d)).mT
        trend = a
        if linear is not None and a_terms is not None and b_terms is not None:
            trend, linear = torch.cat([a, a_terms], -1), torch.cat([linear, b_terms.mT], -2)
        blocks = (part.split(rows, -2) for part in (left, a, trend))
        for left_block, block, trend_block in zip(*blocks, strict=True):
            k = _of_scaled(self.kernel, left_block @ right)
            if linear is not None:
                k = (trend_block @ linear).add_(k)
            if self.additive is not None:
                k = self._additive_sum(block, b).mul_(self.additive / d).add_(k)
            yield k

    def _additive_sum(self, a: Tensor, b: Tensor) -> Tensor:
        assert self.additive_lengthscale is not None
        scale = math.sqrt(abs(_RATE[self.kernel])) / self.additive_lengthscale
        total = a.new_zeros(())
        for a_j, b_j in zip((a * scale).unbind(-1), (b * scale).unbind(-1), strict=True):
            gap = a_j.unsqueeze(-1) - b_j.unsqueeze(-2)
            if self.kernel == "gaussian":
                total = total + _exp2(torch.addcmul(a.new_zeros(()), gap, gap, value=-1))
            else:
                total = total + _matern(self.kernel, gap.abs())
        return total

    def diagonal(self, a: Tensor) -> Tensor:
        """The prior variance at each row of `a`."""
        a, terms = self.split(a)
        variance = a.new_ones(a.shape[:-1]) if terms is None else 1 + terms.square().sum(-1)
        if self.linear is not None:
            variance = variance + self.linear * a.square().mean(-1)
        return variance if self.additive is None else variance + self.additive
