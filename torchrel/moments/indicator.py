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

# The number of Gauss–Legendre nodes of each rule. The paper's two rules integrate over ρ (A.12,
# A.13). The others integrate over the variable v of `_integral_in_v`.
QUADRATURES = {"arcsine": 5, "precise": 48, "paper2": 2, "paper3": 3}

# As |ρ| nears 1, the integrand in v drops steeply at one end. The nodes are crowded towards that
# end by the substitution x + `_CROWDING` · x(1 − x).
_CROWDING = 0.6
# The range of integration ends where the integrand's first factor has fallen to exp(−this), so
# that no node is spent where the integrand is negligible.
_CUTOFF = {"arcsine": 7.0, "precise": 500.0}
# Up to this |ρ|, this many terms of Mehler's series are as accurate as "arcsine", and far cheaper.
_WEAK, _WEAK_TERMS = 0.5, 7

_LOG2_E = math.log2(math.e)
# Scores are clamped to this size. Beyond it Φ underflows in float64.
LARGEST_SCORE = 38.0


def normal_pdf(t: Tensor) -> Tensor:
    """φ(t), the standard normal density."""
    return torch.exp(-0.5 * t.square()) / math.sqrt(2 * math.pi)


def indicator_variance(score: Tensor) -> Tensor:
    """The variance p(1 − p) of a failure indicator, with p = Φ(score) (Eq. 36)."""
    tail = normal_cdf(-score.abs())
    return tail * (1 - tail)


def mehler_coefficients(score: Tensor, terms: int) -> list[Tensor]:
    """The coefficients of Mehler's series, C(h, k; ρ) = Σₙ aₙ(h) aₙ(k) ρⁿ.

    Args:
        score: The scores m, of any shape.
        terms: How many coefficients to compute.

    Returns:
        aₙ(m) = φ(m) Heₙ₋₁(m) / √n! for n = 1, …, `terms`, with He the Hermite polynomials.
    """
    score = score.clamp(-LARGEST_SCORE, LARGEST_SCORE)
    # Tiny densities are set to zero, since their products would be slow denormal numbers.
    density = hardshrink(normal_pdf(score), torch.finfo(score.dtype).tiny ** 0.4)
    series = [torch.zeros_like(score), density]
    for n in range(1, terms):
        earlier = series[-2] * ((1 - n) / math.sqrt(n * (n + 1)))
        series.append(torch.addcmul(earlier, score, series[-1], value=1 / math.sqrt(n + 1)))
    return series[1:]


def working_dtype(quadrature: str) -> torch.dtype:
    """The dtype for a rule. float32 is twice as fast, and accurate enough for the short rules."""
    return torch.float64 if quadrature == "precise" else torch.float32


def check_quadrature(quadrature: str) -> None:
    """Raise a ValueError unless `quadrature` names a rule."""
    if quadrature not in QUADRATURES:
        raise ValueError(
            f"Unknown quadrature {quadrature!r}. Choose one of: {', '.join(QUADRATURES)}."
        )


@cache
def _nodes(count: int, crowding: float) -> list[tuple[float, float]]:
    """Gauss–Legendre nodes on (0, 1), moved to x + crowding · x(1 − x), and their weights.

    The weights include the substitution's derivative and the factor 1/2π of C.
    """
    nodes, weights = np.polynomial.legendre.leggauss(count)
    x, weights = (nodes + 1) / 2, weights * (1 - crowding * nodes) / (4 * math.pi)
    return list(zip((x + crowding * x * (1 - x)).tolist(), weights.tolist(), strict=True))


def indicator_covariance(h: Tensor, k: Tensor, rho: Tensor, quadrature: str = "arcsine") -> Tensor:
    """The covariance C(h, k; ρ) = Φ₂(h, k; ρ) − Φ(h)Φ(k) of two points' failure indicators.

    The absolute error of "arcsine" is under 3e-5 for |ρ| ≤ 0.9 and under 3e-4 up to ρ = ±1; that
    of "precise" is under 1e-14 and 1e-6 in float64. For the paper's own rules, "paper2" and
    "paper3", it is under 4e-3 and 4e-2.

    Args:
        h: The first points' scores −μ/σ.
        k: The second points' scores.
        rho: Their posterior correlations, from −1 to 1. The three tensors must broadcast.
        quadrature: "arcsine", "precise", "paper2" or "paper3".

    Returns:
        C, in the broadcast shape and the dtype of `rho`.
    """
    check_quadrature(quadrature)
    h, k = (score.clamp(-LARGEST_SCORE, LARGEST_SCORE).to(rho.dtype) for score in (h, k))
    if quadrature not in _CUTOFF:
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
    """The flat indices of the pairs with |ρ| > `_WEAK`, or None to integrate all pairs.

    If those pairs are few, only they need the quadrature, and Mehler's series serves the others.
    That pays only for a large tile of rows against columns on a CPU. It is not done under
    autograd, which needs one smooth formula.
    """
    plain = rho.device.type == "cpu" and not any(part.requires_grad for part in (h, k, rho))
    tile = rho.numel() >= max(2**14, 8 * (h.numel() + k.numel()))
    if not (plain and tile and rho.dtype == torch.float32):
        return None
    if np.broadcast_shapes(h.shape, k.shape, rho.shape) != rho.shape:
        return None
    # NumPy finds these indices five times as fast as torch.
    strong = np.abs(rho.numpy()) > _WEAK
    few = np.count_nonzero(strong) < strong.size / 4
    return torch.from_numpy(np.flatnonzero(strong)) if few else None


def _exp2(exponent: Tensor) -> Tensor:
    """2^exponent, in place. It is floored, since arithmetic on denormal numbers is slow."""
    return exponent.clamp_(min=0.6 * math.log2(torch.finfo(exponent.dtype).tiny)).exp2_()


def _integral_in_v(h: Tensor, k: Tensor, rho: Tensor, quadrature: str) -> Tensor:
    """C by quadrature in a variable v that stays accurate up to |ρ| = 1.

    With z = v⁴ = (1 − sin t) / (1 + sin t), a = (h − k)² / 8 and b = (h + k)² / 8:

        C = (2/π) ∫ exp(−a (1 + z) / z) exp(−b (1 + z)) v / (1 + z) dv,  from t = asin ρ to v = 1.

    This form needs no trigonometric function. A negative ρ uses the symmetry
    C(h, k; ρ) = −C(h, −k; −ρ).
    """
    one = rho.new_ones(())
    sign = torch.copysign(one, rho.detach())
    h, k = (score * math.sqrt(_LOG2_E / 8) for score in (h, k))
    a = torch.addcmul(h, sign, k, value=-1).square_()
    b = torch.addcmul(h, sign, k).square_()
    end = torch.addcmul(one, sign, rho, value=-1).div_(torch.addcmul(one, sign, rho))
    # The floor keeps the gradient of the root finite at ρ = ±1.
    end = torch.maximum(end, a / (a + _CUTOFF[quadrature] * _LOG2_E)).clamp_(min=1e-12)
    span = end.rsqrt_().rsqrt() - 1
    total = torch.zeros_like(span)
    for node, weight in _nodes(QUADRATURES[quadrature], _CROWDING):
        v = torch.add(one, span, alpha=node)
        z = v.square().square_()
        negated = -1 - z
        term = _exp2(torch.addcdiv(b, a, z).mul_(negated))
        total.addcmul_(term, v / negated, value=4 * weight)
    return total.mul_(span).mul_(sign)


def _integral_in_rho(h: Tensor, k: Tensor, rho: Tensor, count: int) -> Tensor:
    """C by the paper's rule: the bivariate normal density, integrated from 0 to ρ (A.11)."""
    product, squares = h * k * _LOG2_E, (h.square() + k.square()) * (-0.5 * _LOG2_E)
    total = torch.zeros_like(rho)
    for node, weight in _nodes(count, 0.0):
        r = rho.clamp(-1, 1) * node
        rest = 1 - r.square()
        total = total + weight * _exp2(torch.addcmul(squares, product, r) / rest) * rest.rsqrt()
    # So few nodes miss the integrand's pole at ρ = 1, where the paper takes the exact value.
    exact = normal_cdf(torch.minimum(h, k)) * normal_cdf(-torch.maximum(h, k))
    return torch.where(rho > 1 - 1e-6, exact, total * rho)


def indicator_correlation(h: Tensor, k: Tensor, rho: Tensor, quadrature: str = "precise") -> Tensor:
    """The correlation of two points' failure indicators (Eq. 40).

    Args:
        h: The first points' scores −μ/σ.
        k: The second points' scores.
        rho: Their posterior correlations. The three tensors must broadcast.
        quadrature: The rule of `indicator_covariance`.

    Returns:
        The correlations, which are zero where either indicator is certain.
    """
    scale = indicator_variance(h).sqrt() * indicator_variance(k).sqrt()
    ratio = indicator_covariance(h, k, rho, quadrature) / scale
    return torch.where(scale > 1e-100, ratio, 0.0).clamp(-1, 1)
