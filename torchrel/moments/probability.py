"""The mean and variance of Pf on a weighted pool. Nothing N × N is held."""

import torch
from torch import Tensor

from torchrel.models.posteriors import Field
from torchrel.moments.indicator import indicator_covariance, indicator_variance
from torchrel.moments.points import Sites, correlation_tiles


def working_dtype(quadrature: str) -> torch.dtype:
    """float32 is twice as fast, and its error is far below that of the short rules."""
    return torch.float64 if quadrature == "precise" else torch.float32


def classified_mean(sites: Sites) -> Tensor:
    """Pf by deterministic classification (Eq. 16): the weight where the mean fails."""
    return sites.weights @ (sites.mean <= 0).to(sites.weights)


def probabilistic_mean(sites: Sites) -> Tensor:
    """E[Pf] = Σ wᵢ pᵢ (Eq. 17)."""
    return sites.weights @ sites.probability


def independent_variance(sites: Sites) -> Tensor:
    """Var[Pf] without correlation, Σ wᵢ² pᵢ(1 − pᵢ) (Eq. 24)."""
    return sites.weights.square() @ indicator_variance(sites.score)


def row_sums(field: Field, rows: Sites, columns: Sites, quadrature: str = "arcsine") -> Tensor:
    """Σⱼ wⱼ C(mᵢ, mⱼ; ρᵢⱼ) over `columns`, for each of `rows`."""
    sums = torch.zeros_like(rows.mean)
    for down, across, rho in correlation_tiles(field, rows, columns, working_dtype(quadrature)):
        tile = indicator_covariance(rows.score[down, None], columns.score[across], rho, quadrature)
        sums[down] += tile.to(sums) @ columns.weights[across]
    return sums


def cross_variance(
    field: Field, sites: Sites, quadrature: str = "arcsine", sample: int | None = None
) -> Tensor:
    """What correlation adds to Var[Pf]: Σ wᵢ wⱼ Cᵢⱼ over i ≠ j.

    With `sample`, about that many points stand for the uncertain ones, and the cost is bounded.
    """
    index, weights = sites.thinned(sample)
    kept = sites[index].weighted(weights)
    score = kept.score.to(working_dtype(quadrature))
    diagonal = indicator_covariance(score, score, torch.ones_like(score), quadrature)
    return weights @ (row_sums(field, kept, kept, quadrature) - weights * diagonal)


def correlated_variance(
    field: Field, sites: Sites, quadrature: str = "arcsine", sample: int | None = None
) -> Tensor:
    """Var[Pf] = Σᵢⱼ wᵢ wⱼ Cᵢⱼ (Eq. 38). See `cross_variance` for `sample`."""
    variance = independent_variance(sites) + cross_variance(field, sites, quadrature, sample)
    return variance.clamp(min=0)
