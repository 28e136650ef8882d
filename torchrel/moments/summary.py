"""The moments of Pf for a BoTorch model, in one call."""

from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior, Shifted, checked_points, posterior_of
from torchrel.moments.points import ScoredPoints
from torchrel.moments.probability import (
    classified_mean,
    correlated_variance,
    independent_variance,
    probabilistic_mean,
)

# Sampling this many points gives the variance within a few per cent, at a bounded cost.
VARIANCE_SAMPLE = 2048


@dataclass(frozen=True)
class Moments:
    """The posterior of Pf on a pool. The pool's own sampling error is not in it."""

    mean: float
    """By probabilistic classification (Eq. 17)."""
    classified: float
    """By deterministic classification (Eq. 16)."""
    variance: float
    """With the posterior's correlation (Eq. 38)."""
    independent_variance: float
    """Without it (Eq. 24)."""


def score_pool(posterior: Posterior, pool: Tensor, weights: Tensor | None) -> ScoredPoints:
    """The posterior on a user's pool, which has been through `checked_points`."""
    if pool.dim() != 2 or not len(pool):
        raise ValueError(f"pool must be an N × d tensor, got shape {tuple(pool.shape)}.")
    if weights is not None:
        weights = torch.as_tensor(weights, dtype=pool.dtype, device=pool.device).detach()
        if weights.shape != pool.shape[:1]:
            raise ValueError(
                f"weights must hold one value for each of the pool's {len(pool)} points, got "
                f"shape {tuple(weights.shape)}."
            )
        if not (weights.isfinite().all() and (weights >= 0).all() and weights.any()):
            raise ValueError("weights must be finite, not negative, and not all zero.")
    with torch.no_grad():
        return ScoredPoints.of(posterior, pool.detach(), weights)


@torch.no_grad()
def failure_moments(
    model: Model,
    pool: Tensor,
    *,
    weights: Tensor | None = None,
    threshold: float = 0.0,
    quadrature: str = "arcsine",
    exact: bool = False,
) -> Moments:
    """The moments of Pf = Σ wᵢ 1[g(xᵢ) ≤ threshold] under `model`.

    Args:
        model: A single-output Gaussian BoTorch model.
        pool: `N × d` points.
        weights: `N` weights. The default is 1/N.
        threshold: Failure is a value at or below it.
        quadrature: "arcsine", "precise", or the paper's "paper2" and "paper3".
        exact: Sum over all pairs of uncertain points, however many, in place of a sample.
    """
    posterior = Shifted(posterior_of(model), threshold)
    points = score_pool(posterior, checked_points("pool", pool, model), weights)
    variance = correlated_variance(
        posterior, points, quadrature, None if exact else VARIANCE_SAMPLE
    )
    return Moments(
        mean=float(probabilistic_mean(points)),
        classified=float(classified_mean(points)),
        variance=float(variance),
        independent_variance=float(independent_variance(points)),
    )
