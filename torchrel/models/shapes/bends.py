"""Curvature along a direction that is a margin's own, as where it reads one spot of a field.

No kernel that many margins share can follow that, so each gets terms of its own.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.gp.likelihood import LikelihoodValue
from torchrel.models.gp.process import jittered_cholesky
from torchrel.models.shapes.terms import Terms, slopes, whitener

# The weights of the second to fourth powers, which fall as those of an exponential do.
_POWERS = {2: 1.0, 3: 0.2, 4: 0.03}
# From a rough start, a direction settles within so many turns.
_TURNS = 4


@dataclass(frozen=True)
class Bend(Terms):
    """Powers of t = z·v, and t times each input, by which the direction v may be in error.

    `shape` is v, or one for each of m margins (m × d), which then all have columns of their own.
    """

    @staticmethod
    def guessed(z: Tensor, apart: Tensor) -> "Bend":
        """Along the slope of the values (… × n) by which margins differ from the others."""
        rows = apart.reshape(-1, len(z))
        return Bend(normalize(slopes(z, rows.T).T).view(*apart.shape[:-1], -1))

    def __call__(self, z: Tensor) -> Tensor:
        t = z @ self.shape.to(z).unsqueeze(-1)
        powers = [weight * t**power for power, weight in _POWERS.items()]
        return torch.cat([t / math.sqrt(z.shape[-1]) * z, *powers], -1)

    def refitted(self, z: Tensor, fit: LikelihoodValue) -> "Bend":
        assert fit.covariance.terms is not None
        whiten = whitener(fit.kernel_without_terms(z)).T
        return self.settled(z, fit.warped @ whiten, whiten, float(fit.covariance.terms))

    def solve(
        self, z: Tensor, residual: Tensor, whiten: Tensor, ratio: float
    ) -> tuple[Tensor, Tensor]:
        """The coefficients (… × T) for a whitened `residual`, and the factor of their precision.

        `ratio` is their prior variance over that of the kernel.
        """
        columns = self(z).mT.contiguous() @ whiten
        precision = columns @ columns.mT
        precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12).add_(1 / ratio)
        factor = jittered_cholesky(precision)
        return torch.cholesky_solve(columns @ residual.unsqueeze(-1), factor)[..., 0], factor

    def settled(self, z: Tensor, residual: Tensor, whiten: Tensor, ratio: float) -> "Bend":
        """Each turn takes the direction in which the slope of the fitted terms changes most."""
        bend, dim = self, z.shape[1]
        for _ in range(_TURNS):
            coefficients, v = bend.solve(z, residual, whiten, ratio)[0], bend.shape
            t, across = v @ z.T, coefficients[..., :dim] / math.sqrt(dim)
            along = across @ z.T
            for k, (power, weight) in enumerate(_POWERS.items(), dim):
                along += power * weight * coefficients[..., k, None] * t ** (power - 1)
            # The slope at a point is `along` v + t `across`.
            sizes, axes = torch.stack([along, t], -2), torch.stack([v, across], -2)
            sizes -= sizes.mean(-1, True)
            scatter = axes.mT @ (sizes @ sizes.mT) @ axes
            for _ in range(3):
                v = normalize((scatter @ v.unsqueeze(-1))[..., 0], dim=-1, eps=1e-300)
            bend = Bend(v)
        return bend

    def values(self, z: Tensor, coefficients: Tensor) -> Tensor:
        """Of m margins' terms, N × m."""
        dim, t = z.shape[1], z @ self.shape.T
        *lower, total = (coefficients[:, dim:] * z.new_tensor(list(_POWERS.values()))).T
        for term in (*lower[::-1], z @ coefficients[:, :dim].T / math.sqrt(dim)):
            total = torch.addcmul(term, total, t)
        return total * t

    def missed(self, z: Tensor, rows: Tensor, known: Tensor, on_values: Tensor) -> Tensor:
        """At each of `z`, the columns of that row's margin, less what Kriging makes of them.

        `on_values` (N × n) are its weights on the `known` points.
        """
        t = (self.shape @ known.T)[rows]
        weighted = on_values * t
        explained = [weighted @ known / math.sqrt(z.shape[1])]
        for weight in _POWERS.values():
            weighted = weighted * t
            explained.append(weight * weighted.sum(1, True))
        return Bend(self.shape[rows])(z.unsqueeze(1))[:, 0] - torch.cat(explained, 1)
