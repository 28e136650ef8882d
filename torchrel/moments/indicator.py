"""The covariance of two failure indicators under a Gaussian posterior.

    C(h, k; ρ) = Φ₂(h, k; ρ) − Φ(h)Φ(k)
               = (1/2π) ∫₀^{asin ρ} exp(−(h² + k² − 2hk sin t) / (2 cos² t)) dt

Here h and k are the scores −μ/σ of two points and ρ is their posterior correlation.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrel.inputs.law import normal_cdf

# Gauss–Legendre nodes of each rule. The paper's lie in ρ (A.12, A.13), the others in t.
QUADRATURES = {"arcsine": 5, "precise": 48, "paper2": 2, "paper3": 3}

# Nodes in t lean this much towards the upper limit, where the integrand drops fast as |ρ| nears 1.
_LEAN = 0.4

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


@cache
def _sine_series(node: float) -> list[float]:
    """The fewest coefficients of t, t³, … that give sin(node · t) within 2e-5 for |t| ≤ π/2."""
    t = np.cos(np.linspace(0, np.pi, 64)) * np.pi / 2
    for terms in range(1, 5):
        powers = t[:, None] ** np.arange(1, 2 * terms, 2)
        series = np.linalg.lstsq(powers, np.sin(node * t))[0]
        if np.abs(powers @ series - np.sin(node * t)).max() < 2e-5:
            break
    return series.tolist()


def _sines(angle: Tensor, nodes: list[float]) -> Iterator[Tensor]:
    """sin(node · angle) for each node. For the short rule, shared powers beat `sin` threefold."""
    if angle.dtype != torch.float32 or len(nodes) > QUADRATURES["arcsine"]:
        yield from (torch.sin(angle * node) for node in nodes)
        return
    square, powers = angle * angle, [angle]
    for _ in range(3):
        powers.append(powers[-1] * square)
    for node in nodes:
        first, *others = _sine_series(node)
        sine = angle * first
        for coefficient, power in zip(others, powers[1:], strict=False):
            sine.add_(power, alpha=coefficient)
        yield sine


def indicator_covariance(h: Tensor, k: Tensor, rho: Tensor, quadrature: str = "arcsine") -> Tensor:
    """C(h, k; ρ) for tensors that broadcast, in the dtype of `rho`. Valid for all |ρ| ≤ 1.

    The absolute error of "arcsine" is under 3e-5 for |ρ| ≤ 0.9 and under 3e-3 up to ρ = ±1; that
    of "precise" is under 1e-14 and 6e-5 in float64. For the paper's own rules, "paper2" and
    "paper3", it is under 4e-3 and 4e-2.
    """
    check_quadrature(quadrature)
    h, k = (score.clamp(-LARGEST_SCORE, LARGEST_SCORE).to(rho.dtype) for score in (h, k))
    # Stopping just short of ±1 keeps the gradient of the arcsine finite.
    limit = 1 - torch.finfo(rho.dtype).eps
    rho = rho.clamp(-limit, limit)
    in_angle = not quadrature.startswith("paper")
    span = torch.asin(rho) if in_angle else rho
    product = (h * _LOG2_E) * k
    squares = h.square() * (-0.5 * _LOG2_E) - k.square() * (0.5 * _LOG2_E)
    # What is smaller would be a denormal, and those are slow.
    least_exponent = 0.6 * math.log2(torch.finfo(rho.dtype).tiny)
    one = rho.new_ones(())
    total = None
    nodes, weights = zip(*_nodes(QUADRATURES[quadrature], _LEAN * in_angle), strict=True)
    sines = _sines(span, list(nodes)) if in_angle else (span * node for node in nodes)
    for sine, weight in zip(sines, weights, strict=True):
        cosine2 = torch.addcmul(one, sine, sine, value=-1)
        term = torch.addcmul(squares, product, sine).div_(cosine2)
        term = term.clamp_(least_exponent, 0).exp2_()
        if not in_angle:
            term = term * cosine2.rsqrt()
        total = term * weight if total is None else total.add_(term, alpha=weight)
    assert total is not None
    if in_angle:
        return total * span
    # Rules in ρ miss the integrand's pole at 1, where the paper takes the exact value.
    exact = normal_cdf(torch.minimum(h, k)) * normal_cdf(-torch.maximum(h, k))
    return torch.where(rho > 1 - 1e-6, exact, total * span)


def indicator_correlation(h: Tensor, k: Tensor, rho: Tensor, quadrature: str = "arcsine") -> Tensor:
    """The correlation of the two indicators (Eq. 40). It is zero where either is certain."""
    scale = indicator_variance(h).sqrt() * indicator_variance(k).sqrt()
    ratio = indicator_covariance(h, k, rho, quadrature) / scale
    return torch.where(scale > 1e-100, ratio, 0.0).clamp(-1, 1)
