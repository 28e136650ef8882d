"""Learns from gradients in which directions g is curved, and how strongly.

For a stationary process with the squared distance ΔzᵀMΔz, the gradient's covariance is proportional
to M. So M is estimated from the scatter of the runs' gradients about their mean. A few runs always
lie in a subspace, so the estimate is shrunk towards a diagonal matrix, by leave-one-out likelihood.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# The diagonal follows each input's variance to this power, since a few runs exaggerate its range.
_DIAGONAL_POWER = 0.7
# The shrinkage is sought between these powers of ten, relative to the largest eigenvalue. They
# range from an exact subspace to a matrix that is nearly diagonal.
_SHRINKAGE = (-6, 1)
# The least shrinkage follows the eigenvalue at this share of the way down the spectrum. It is small
# only if most of the gradients depend on the others, and so truly lie in a subspace.
_SUBSPACE_RANK = 0.6


@dataclass(frozen=True)
class Metric:
    """M = D (I + A diag(`excess`) Aᵀ) D, with D = diag(`scales`) and orthonormal `axes` A."""

    scales: Tensor
    axes: Tensor
    excess: Tensor

    @staticmethod
    def of(residuals: Tensor, known: Tensor) -> "Metric":
        """Estimate M from independent `residuals` of gradients (k × d), 0 where not `known` (d)."""
        count, dim = residuals.shape
        if not count or residuals.abs().max() < 1e-12:
            return Metric(residuals.new_ones(dim), residuals.T[:, :0], residuals.new_zeros(0))
        variances = residuals.square().sum(0)
        variances = torch.where(known, variances / variances[known].mean(), 1.0)
        # The floor keeps an input from being ignored because a few runs show no curvature in it.
        scales = (variances + 0.5 / count**2) ** (_DIAGONAL_POWER / 2)
        left, singular, right = torch.linalg.svd(residuals / scales, full_matrices=False)
        spectrum, width = (singular / singular[0]).square(), int(known.sum())
        trials = torch.logspace(*_SHRINKAGE, 29, dtype=scales.dtype, device=scales.device)[:, None]
        # Leaving out a row multiplies the determinant by 1 − h, for that row's leverage h.
        free = 1 - (spectrum / (spectrum + trials)) @ left.square().T
        determinants = (spectrum / trials).log1p().sum(1) + free.log().mean(1)
        costs = determinants + width * (trials[:, 0].log() + (1 / free - 1).mean(1).log())
        # Eigenvalues under a hundredth of the least shrinkage have no effect on M.
        kept = spectrum > 10.0 ** (_SHRINKAGE[0] - 2)
        # One linear dependence, as among probes on opposite sides, lets the others predict every
        # row. So the directions that no row spans keep a share of a mid-spectrum eigenvalue.
        spanned = min(count / width, 1)
        least = spectrum[min(int(_SUBSPACE_RANK * count), len(spectrum) - 1)]
        least = least * spanned * (1 - spanned)
        return Metric(scales, right[kept].T, spectrum[kept] / trials[costs.argmin()].maximum(least))

    def stretched(self, z: Tensor, power: float) -> Tensor:
        """Points or steps (N × d) in coordinates in which M is I, with the excess to a `power`."""
        scaled = z * self.scales
        return scaled.addmm(
            scaled @ self.axes * ((1 + self.excess) ** (power / 2) - 1), self.axes.T
        )

    def whitened(self, gradients: Tensor) -> Tensor:
        """Gradients (N × d) in the coordinates of `stretched` with the power 1."""
        return self.stretched(gradients / self.scales.square(), -1)
