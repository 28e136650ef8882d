"""The formulas of the stationary correlation functions: Gaussian, Matérn 5/2 and Matérn 3/2.

Each is a function of the squared distance r² between two points, in length scales. To save a pass
over a large matrix, the functions here take `RATES[family]` · r², which `distance_factors` gives
at no extra cost.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

FAMILIES = {"gaussian": "Gaussian", "matern52": "Matérn 5/2", "matern32": "Matérn 3/2"}
SMOOTHNESS = {"matern52": 2.5, "matern32": 1.5}

_LOG2_E = math.log2(math.e)
RATES = {"gaussian": -0.5 * _LOG2_E} | {family: 2 * nu for family, nu in SMOOTHNESS.items()}
# Correlations are floored at 2^-140. Products of smaller ones are denormal numbers, which are slow.
_LEAST_EXPONENT = -140.0


def _exp2(exponent: Tensor) -> Tensor:
    """2^exponent, in place. It is twice as fast as exp."""
    return exponent.clamp_(min=_LEAST_EXPONENT).exp2_()


def _matern_distance(scaled: Tensor) -> Tensor:
    # The floor keeps the square root's gradient finite where two points coincide.
    return scaled.clamp_(min=1e-30).sqrt_()


def correlation(family: str, scaled: Tensor) -> Tensor:
    """The correlation k, from `scaled` = rate · r², which it overwrites."""
    if family == "gaussian":
        return _exp2(scaled)
    s = _matern_distance(scaled)
    polynomial = s + 1
    if family == "matern52":
        polynomial.addcmul_(s, s, value=1 / 3)
    return polynomial.mul_(_exp2(s * -_LOG2_E))


def correlation_slope(family: str, scaled: Tensor) -> Tensor:
    """−2 dk/dr², from `scaled` = rate · r², which it overwrites.

    The derivative of k in an input's log length scale is this times that input's share of r².
    """
    if family == "gaussian":
        return correlation(family, scaled)
    s = _matern_distance(scaled)
    decay = _exp2(s * -_LOG2_E)
    return s.add_(1).mul_(decay).mul_(5 / 3) if family == "matern52" else decay.mul_(3)


def fourier_features(family: str, count: int, like: Tensor) -> Callable[[Tensor], Tensor]:
    """A random map φ to about `count` features, for which E[φ(a)·φ(b)] = k(|a − b|).

    It takes points as wide as `like`, and draws from torch's global generator, as BoTorch does.
    """
    frequencies = like.new_empty(like.shape[-1], max(count // 2, 1)).normal_()
    if family in SMOOTHNESS:
        # A Matérn kernel's spectral density is Student's t with 2ν degrees of freedom.
        normals = like.new_empty(int(2 * SMOOTHNESS[family]), frequencies.shape[1]).normal_()
        frequencies /= normals.square().mean(0).sqrt()

    def features(points: Tensor) -> Tensor:
        phases = points @ frequencies.to(points)
        return torch.cat([phases.sin(), phases.cos()], -1) / math.sqrt(phases.shape[-1])

    return features


def distance_factors(a: Tensor, b: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """Two matrices whose product is rate · |aᵢ − bⱼ|², so that a block of rows is one product."""
    a2, b2 = ((z * z) @ z.new_ones(z.shape[-1], 1) for z in (a, b))
    left = torch.cat([a, a2, torch.ones_like(a2)], -1)
    right = torch.cat([-2 * b, torch.ones_like(b2), b2], -1) * rate
    return left, right.mT.contiguous()


def squared_distance(a: Tensor, b: Tensor, rate: float = 1.0) -> Tensor:
    """rate · |aᵢ − bⱼ|² for the rows of `a` (… × n × d) and of `b` (… × m × d), as … × n × m.

    The rounding error is 1e-16 of the squared norms, so the points should be centred.
    """
    if a is b and a.dim() == 2:
        # A fit computes thousands of small symmetric matrices, whose cost is the count of calls.
        products = a @ a.T
        norms = products.diagonal()
        return (norms + norms.unsqueeze(1)).sub_(products, alpha=2).mul_(rate)
    left, right = distance_factors(a, b, rate)
    return left @ right
