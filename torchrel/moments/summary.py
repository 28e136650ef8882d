"""The moments of Pf for a BoTorch model, in one call."""

from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior, Shifted, checked_points, posterior_of
from torchrel.moments.points import ScoredPoints
from torchrel.moments.variance import cross_variance, independent_variance

# A subsample of this many uncertain points gives Var[Pf] within a few per cent, however large the
# pool is.
VARIANCE_SAMPLE = 2048


@dataclass(frozen=True)
class Moments:
    """The posterior moments of Pf on a pool. They leave out the pool's own sampling error.

    Attributes:
        mean: Σ wᵢ pᵢ, where pᵢ is the probability that point i fails (Eq. 17).
        classified: The total weight of the points at which the posterior mean fails (Eq. 16).
        variance: The variance of Pf, with the posterior's correlation between points (Eq. 38).
        independent_variance: The variance if the points' errors were independent (Eq. 24).
    """

    mean: float
    classified: float
    variance: float
    independent_variance: float


def score_pool(posterior: Posterior, pool: Tensor, weights: Tensor | None) -> ScoredPoints:
    """Check a user's pool and weights, and evaluate the posterior on the pool.

    Args:
        posterior: The posterior to evaluate.
        pool: Points that have passed `checked_points`. They should be N × d.
        weights: Their N weights, or None for 1/N.

    Returns:
        The scored points, detached from autograd.
    """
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
        quadrature: The rule for the covariance of two failure indicators: "arcsine", "precise",
            or the paper's "paper2" and "paper3".
        exact: Sum the variance over all pairs of uncertain points. By default it is estimated
            from a subsample of 2,048 of them.

    Returns:
        The two estimates of Pf and its two variances.
    """
    posterior = Shifted(posterior_of(model), threshold)
    points = score_pool(posterior, checked_points("pool", pool, model), weights)
    independent = independent_variance(points)
    cross = cross_variance(posterior, points, None if exact else VARIANCE_SAMPLE, quadrature)
    mean = float(points.weights @ points.probability)
    classified = float(points.weights @ (points.mean <= 0).to(points.weights))
    return Moments(mean, classified, max(independent + cross, 0.0), independent)
