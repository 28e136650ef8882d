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
from torch.nn.functional import hardshrink

from torchrel.inputs.laws.law import normal_cdf

# Gauss–Legendre nodes of each rule. The paper's lie in ρ (A.12, A.13), the others in v.
QUADRATURES = {"arcsine": 5, "precise": 48, "paper2": 2, "paper3": 3}

# Nodes in v lean this much towards the end where the integrand drops fast as |ρ| nears 1.
_LEAN = 0.6
# The integral ends where its first factor has fallen by this many nats, so that no node is wasted.
_DEPTH = {"arcsine": 7.0, "precise": 500.0}
# Up to this |ρ|, this many terms of Mehler's series are as exact as "arcsine", and far cheaper.
_WEAK, _WEAK_TERMS = 0.5, 7

_LOG2_E = math.log2(math.e)
# Beyond this score every probability underflows, and its square still fits float32.
LARGEST_SCORE = 38.0


def normal_pdf(t: Tensor) -> Tensor:
    return torch.exp(-0.5 * t.square()) / math.sqrt(2 * math.pi)


def indicator_variance(score: Tensor) -> Tensor:
    """p(1 − p) with p = Φ(score): Eq. 36."""
    doubt = normal_cdf(-score.abs())
    return doubt * (1 - doubt)


def mehler_coefficients(score: Tensor, terms: int) -> list[Tensor]:
    """aₙ = φ(m) Heₙ₋₁(m) / √n! for n = 1, 2, …, so that C(h, k; ρ) = Σ aₙ(h) aₙ(k) ρⁿ."""
    # Products of two must stay clear of the denormals.
    density = hardshrink(normal_pdf(score), torch.finfo(score.dtype).tiny ** 0.4)
    series = [torch.zeros_like(score), density]
    for n in range(1, terms):
        earlier = series[-2] * ((1 - n) / math.sqrt(n * (n + 1)))
        series.append(torch.addcmul(earlier, score, series[-1], value=1 / math.sqrt(n + 1)))
    return series[1:]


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

    The absolute error of "arcsine" is under 3e-5 for |ρ| ≤ 0.9 and under 3e-4 up to ρ = ±1; that
    of "precise" is under 1e-14 and 1e-6 in float64. For the paper's own rules, "paper2" and
    "paper3", it is under 4e-3 and 4e-2.
    """
    check_quadrature(quadrature)
    h, k = (score.clamp(-LARGEST_SCORE, LARGEST_SCORE).to(rho.dtype) for score in (h, k))
    if quadrature not in _DEPTH:
        return _integral_in_rho(h, k, rho, QUADRATURES[quadrature])
    strong = _few_strong_pairs(h, k, rho) if quadrature == "arcsine" else None
    if strong is None:
        return _integral_in_v(h, k, rho, quadrature)
    total = torch.zeros_like(rho)
    of_h, of_k = (mehler_coefficients(score, _WEAK_TERMS)[::-1] for score in (h, k))
    for a_h, a_k in zip(of_h, of_k, strict=True):
        total.addcmul_(a_h, a_k).mul_(rho)
    h, k, rho = (part.expand_as(rho).take(strong) for part in (h, k, rho))
    return total.put_(strong, _integral_in_v(h, k, rho, quadrature))


def _few_strong_pairs(h: Tensor, k: Tensor, rho: Tensor) -> Tensor | None:
    """The flat indices where |ρ| is not weak, if it pays to integrate only there.

    Gradients need one smooth formula, and on a GPU picking pairs costs more than it saves.
    """
    plain = rho.device.type == "cpu" and not any(part.requires_grad for part in (h, k, rho))
    tile = rho.numel() >= max(2**14, 8 * (h.numel() + k.numel()))
    if not (plain and tile and rho.dtype == torch.float32):
        return None
    if np.broadcast_shapes(h.shape, k.shape, rho.shape) != rho.shape:
        return None
    # NumPy finds them five times as fast.
    strong = np.abs(rho.numpy()) > _WEAK
    few = np.count_nonzero(strong) < strong.size / 4
    return torch.from_numpy(np.flatnonzero(strong)) if few else None


def _exp2(exponent: Tensor) -> Tensor:
    """2^exponent in place, stopping short of the denormals, which are slow."""
    return exponent.clamp_(min=0.6 * math.log2(torch.finfo(exponent.dtype).tiny)).exp2_()


def _integral_in_v(h: Tensor, k: Tensor, rho: Tensor, quadrature: str) -> Tensor:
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
    end = torch.maximum(end, a / (a + _DEPTH[quadrature] * _LOG2_E)).clamp_(min=1e-12)
    span = end.rsqrt_().rsqrt() - 1
    total = torch.zeros_like(span)
    for node, weight in _nodes(QUADRATURES[quadrature], _LEAN):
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
