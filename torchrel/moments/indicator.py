"""The covariance of two failure indicators under a Gaussian posterior.

    C(h, k; ρ) = Φ₂(h, k; ρ) − Φ(h)Φ(k)
               = (1/2π) ∫₀^{asin ρ} exp(−(h² + k² − 2hk sin t) / (2 cos² t)) dt

Here h and k are the scores −μ/σ of two points and ρ is their posterior correlation.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.law import normal_cdf

# Gauss–Legendre nodes of each rule. The paper's lie in ρ (A.12, A.13), the others in v.
QUADRATURES = {"arcsine": 4, "precise": 48, "paper2": 2, "paper3": 3}

# Nodes in v lean this much towards the end where the integrand drops fast as |ρ| nears 1.
_LEAN = 0.45
# The integral ends where its first factor has fallen by this many nats, so that no node is wasted.
_DEPTH = {"arcsine": 5.0, "precise": 500.0}

_LOG2_E = math.log2(math.e)
# Beyond this score every probability underflows, and its square still fits float32.
LARGEST_SCORE = 38.0


def normal_pdf(t: Tensor) -> Tensor:
    return torch.exp(-0.5 * t.square()) / math.sqrt(2 * math.pi)


def indicator_variance(score: Tensor) -> Tensor:
    """p(1 − p) with p = Φ(score): Eq. 36."""
    doubt = normal_cdf(-score.abs())
    return doubt * (1 - doubt)


def check_quadrature(quadrature: str) -> None:
    if quadrature not in QUADRATURES:
        raise ValueError(
            f"Unknown quadrature {quadrature!r}. Choose one of: {', '.join(QUADRATURES)}."
        )


@cache
def _nodes(count: int, lean: float) -> list[tuple[float, float]]:
    """Nodes on (0, 1) after the substitution x + lean · x(1 − x), and weights with the 1/2π."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    x, weights = (nodes + 1) / 2, weights * (1 - lean * nodes) / (4 * math.pi)
    return list(zip((x + lean * x * (1 - x)).tolist(), weights.tolist(), strict=True))


def indicator_covariance(h: Tensor, k: Tensor, rho: Tensor, quadrature: str = "arcsine") -> Tensor:
    """C(h, k; ρ) for tensors that broadcast, in the dtype of `rho`. Valid for all |ρ| ≤ 1.

    The absolute error of "arcsine" is under 3e-5 for |ρ| ≤ 0.9 and under 5e-4 up to ρ = ±1; that
    of "precise" is under 1e-14 and 1e-6 in float64. For the paper's own rules, "paper2" and
    "paper3", it is under 4e-3 and 4e-2.
    """
    check_quadrature(quadrature)
    h, k = (score.clamp(-LARGEST_SCORE, LARGEST_SCORE).to(rho.dtype) for score in (h, k))
    if quadrature in _DEPTH:
        return _integral_in_v(h, k, rho, QUADRATURES[quadrature], _DEPTH[quadrature])
    return _integral_in_rho(h, k, rho, QUADRATURES[quadrature])


def _exp2(exponent: Tensor) -> Tensor:
    """2^exponent in place, stopping short of the denormals, which are slow."""
    return exponent.clamp_(min=0.6 * math.log2(torch.finfo(exponent.dtype).tiny)).exp2_()


def _integral_in_v(h: Tensor, k: Tensor, rho: Tensor, count: int, depth: float) -> Tensor:
    """With z = v⁴ = (1 − sin t) / (1 + sin t), a = (h − k)² / 8 and b = (h + k)² / 8:

        C = (2/π) ∫ exp(−a (1 + z) / z) exp(−b (1 + z)) v / (1 + z) dv,  from t = asin ρ to v = 1.

    That needs no trigonometry. A negative ρ is mirrored: C(h, k; ρ) = −C(h, −k; −ρ).
    """
    one = rho.new_ones(())
    sign = torch.copysign(one, rho.detach())
    h, k = (score * math.sqrt(_LOG2_E / 8) for score in (h, k))
    a = torch.addcmul(h, sign, k, value=-1).square_()
    b = torch.addcmul(h, sign, k).square_()
    end = torch.addcmul(one, sign, rho, value=-1).div_(torch.addcmul(one, sign, rho))
    # The floor keeps the gradient of the root finite at ρ = ±1.
    end = torch.maximum(end, a / (a + depth * _LOG2_E)).clamp_(min=1e-12)
    span = end.rsqrt_().rsqrt() - 1
    total = torch.zeros_like(span)
    for node, weight in _nodes(count, _LEAN):
        v = torch.add(one, span, alpha=node)
        z = v.square().square_()
        negated = -1 - z
        term = _exp2(torch.addcdiv(b, a, z).mul_(negated))
        total.addcmul_(term, v / negated, value=4 * weight)
    return total.mul_(span).mul_(sign)


def _integral_in_rho(h: Tensor, k: Tensor, rho: Tensor, count: int) -> Tensor:
    """The integral of the bivariate density from 0 to ρ (A.11)."""
    product, squares = h * k * _LOG2_E, (h.square() + k.square()) * (-0.5 * _LOG2_E)
    total = torch.zeros_like(rho)
    for node, weight in _nodes(count, 0.0):
        r = rho.clamp(-1, 1) * node
        rest = 1 - r.square()
        total = total + weight * _exp2(torch.addcmul(squares, product, r) / rest) * rest.rsqrt()
    # These rules miss the integrand's pole at 1, where the paper takes the exact value.
    exact = normal_cdf(torch.minimum(h, k)) * normal_cdf(-torch.maximum(h, k))
    return torch.where(rho > 1 - 1e-6, exact, total * rho)


def indicator_correlation(h: Tensor, k: Tensor, rho: Tensor, quadrature: str = "precise") -> Tensor:
    """The correlation of the two indicators (Eq. 40). It is zero where either is certain."""
    scale = indicator_variance(h).sqrt() * indicator_variance(k).sqrt()
    ratio = indicator_covariance(h, k, rho, quadrature) / scale
    return torch.where(scale > 1e-100, ratio, 0.0).clamp(-1, 1)
