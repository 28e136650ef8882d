"""The mean and variance of Pf on a weighted pool. Nothing N × N is held."""

import torch
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.indicator import indicator_covariance
from torchrel.moments.points import ScoredPoints, correlation_tiles


def working_dtype(quadrature: str) -> torch.dtype:
    """float32 is twice as fast, and its error is far below that of the short rules."""
    return torch.float64 if quadrature == "precise" else torch.float32


def classified_mean(points: ScoredPoints) -> Tensor:
    """Pf by deterministic classification (Eq. 16): the weight where the mean fails."""
    return points.weights @ (points.mean <= 0).to(points.weights)


def probabilistic_mean(points: ScoredPoints) -> Tensor:
    """E[Pf] = Σ wᵢ pᵢ (Eq. 17)."""
    return points.weights @ points.probability


def independent_variance(points: ScoredPoints) -> Tensor:
    """Var[Pf] without correlation, Σ wᵢ² pᵢ(1 − pᵢ) (Eq. 24)."""
    return points.weights.square() @ (points.doubt * (1 - points.doubt))


def row_sums(
    posterior: Posterior, rows: ScoredPoints, columns: ScoredPoints, quadrature: str = "arcsine"
) -> Tensor:
    """Σⱼ wⱼ C(mᵢ, mⱼ; ρᵢⱼ) over `columns`, for each of `rows`."""
    sums = torch.zeros_like(rows.mean)
    for down, across, rho in correlation_tiles(posterior, rows, columns, working_dtype(quadrature)):
        tile = indicator_covariance(rows.score[down, None], columns.score[across], rho, quadrature)
        sums[down] += tile.to(sums) @ columns.weights[across]
    return sums


def cross_variance(
    posterior: Posterior,
    points: ScoredPoints,
    quadrature: str = "arcsine",
    sample: int | None = None,
) -> Tensor:
    """What correlation adds to Var[Pf]: Σ wᵢ wⱼ Cᵢⱼ over i ≠ j.

    With `sample`, about that many points stand for the uncertain ones, and the cost is bounded.
    """
    index, weights = points.thinned(sample)
    kept = points[index].weighted(weights)
    score = kept.score.to(working_dtype(quadrature))
    diagonal = indicator_covariance(score, score, torch.ones_like(score), quadrature)
    return weights @ (row_sums(posterior, kept, kept, quadrature) - weights * diagonal)


def correlated_variance(
    posterior: Posterior,
    points: ScoredPoints,
    quadrature: str = "arcsine",
    sample: int | None = None,
) -> Tensor:
    """Var[Pf] = Σᵢⱼ wᵢ wⱼ Cᵢⱼ (Eq. 38). See `cross_variance` for `sample`."""
    variance = independent_variance(points) + cross_variance(posterior, points, quadrature, sample)
    return variance.clamp(min=0)
