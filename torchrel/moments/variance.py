"""The posterior variance of Pf on a weighted pool, Var[Pf] = Σᵢⱼ wᵢ wⱼ Cᵢⱼ (Eq. 38).

Cᵢⱼ is the covariance of the failure indicators at points i and j. The sum is split into its
diagonal and the rest, and the rest is computed in tiles, so that no N × N matrix is held.
"""

import torch
from torch import Tensor

from torchrel._base import block_size
from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.indicator import indicator_covariance, working_dtype
from torchrel.moments.points import ScoredPoints, correlation_tiles, equal_slices


def independent_variance(points: ScoredPoints) -> float:
    """The diagonal terms, Σ wᵢ² pᵢ(1 − pᵢ). That is Var[Pf] without correlation (Eq. 24)."""
    tau = points.misclassification
    return float(points.weights.square() @ (tau * (1 - tau)))


@torch.inference_mode()
def cross_variance(
    posterior: Posterior, points: ScoredPoints, sample: int | None, quadrature: str = "arcsine"
) -> float:
    """The terms that correlation adds to Var[Pf]: Σ wᵢ wⱼ Cᵢⱼ over i ≠ j.

    Args:
        posterior: The posterior that `points` were scored under.
        points: The pool.
        sample: The size of the subsample of uncertain points that the sum is estimated from. With
            None, the sum runs over all of them, at a cost that grows with their number squared.
        quadrature: The rule for C, as in `indicator_covariance`.

    Returns:
        The sum, which can be negative.
    """
    kept, dtype = points.take(*points.subsample(sample)), working_dtype(quadrature)
    total: Tensor = kept.weights.new_zeros(())
    # C is symmetric, so only the blocks on and below its diagonal are computed, the latter twice.
    for block in equal_slices(len(kept), max(block_size(256, total), len(kept) // 8)):
        rows, columns = kept[block.start :], kept[block]
        counted = torch.cat([columns.weights, 2 * rows.weights[len(columns) :]])
        for down, across, rho in correlation_tiles(posterior, rows, columns, dtype):
            # C is zero where the correlation is, so this leaves out the terms with i = j.
            rho.diagonal(down.start - across.start).zero_()
            h, k = rows.score[down, None], columns.score[across]
            tile = indicator_covariance(h, k, rho, quadrature).to(total)
            total += counted[down] @ tile @ columns.weights[across]
    return float(total)
