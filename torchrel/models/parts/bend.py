"""A "bend": polynomial curvature along one direction, which differs from margin to margin.

It arises when each margin of an array depends on a random field at a different place.
A kernel that many margins share cannot follow such curvature, so each margin gets these terms.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.gp import Form, TrainingData, jittered_cholesky, slopes, spread, whitener
from torchrel.models.gp.likelihood import Solution
from torchrel.models.parts.terms import ShapedTerms

# The weights of the second to fourth powers. They fall as in the series of an exponential.
_POWERS = {2: 1.0, 3: 0.2, 4: 0.03}
# From a rough start, the direction converges within this many iterations.
_ITERATIONS = 4


@dataclass(frozen=True)
class Bend(ShapedTerms):
    """Powers of t = z·v, and t times each input, which allows for an error in the direction v.

    `shape` is v, or one for each of m margins (m × d), which then all have columns of their own.
    """

    def phrases(self) -> dict[str, str]:
        return {"trend": "linear trend with a bend of its own"}

    @staticmethod
    def guessed(z: Tensor, y: Tensor, array_mean: Tensor) -> "Bend":
        """Along the gradient of each margin's (… × n) difference from the array's mean."""
        apart = (y / spread(y).unsqueeze(-1) - array_mean).reshape(-1, len(z))
        return Bend(shape=normalize(slopes(z, apart.T).T).view(*y.shape[:-1], -1))

    def updated(self, form: Form, training: TrainingData) -> "Bend":
        # The stored direction may be that of another margin of the array.
        assert training.array_mean is not None
        return Bend.guessed(training.points[form.space], training.y, training.array_mean)

    def inputs(self, z: Tensor) -> Tensor:
        t = z @ self.shape.to(z).unsqueeze(-1)
        powers = [weight * t**power for power, weight in _POWERS.items()]
        return torch.cat([t / math.sqrt(z.shape[-1]) * z, *powers], -1)

    def refitted(self, z: Tensor, fit: Solution) -> "Bend":
        whiten = whitener(fit.matrix_without(self.slot, z)).T
        ratio = math.exp(fit.theta_of(self.slot))
        return self.with_best_direction(z, fit.warped @ whiten, whiten, ratio)

    def solve(
        self, z: Tensor, residual: Tensor, whiten: Tensor, ratio: float
    ) -> tuple[Tensor, Tensor]:
        """The coefficients (… × T) for a whitened `residual`, and the factor of their precision.

        `ratio` is their prior variance over that of the kernel.
        """
        columns = self.inputs(z).mT.contiguous() @ whiten
        precision = columns @ columns.mT
        precision.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12).add_(1 / ratio)
        factor = jittered_cholesky(precision)
        return torch.cholesky_solve(columns @ residual.unsqueeze(-1), factor)[..., 0], factor

    def with_best_direction(
        self, z: Tensor, residual: Tensor, whiten: Tensor, ratio: float
    ) -> "Bend":
        """Iterates to the direction in which the slope of the fitted terms changes most."""
        bend, dim = self, z.shape[1]
        for _ in range(_ITERATIONS):
            coefficients, v = bend.solve(z, residual, whiten, ratio)[0], bend.shape
            t, across = v @ z.T, coefficients[..., :dim] / math.sqrt(dim)
            along = across @ z.T
            for k, (power, weight) in enumerate(_POWERS.items(), dim):
                along += power * weight * coefficients[..., k, None] * t ** (power - 1)
            # The slope at a point is `along` v + t `across`.
            sizes, axes = torch.stack([along, t], -2), torch.stack([v, across], -2)
            sizes -= sizes.mean(-1, True)
            scatter = axes.mT @ (sizes @ sizes.mT) @ axes
            # Power iteration finds the leading eigenvector of the slopes' scatter matrix.
            for _ in range(3):
                v = normalize((scatter @ v.unsqueeze(-1))[..., 0], dim=-1, eps=1e-300)
            bend = self.with_shape(v)
        return bend

    def values(self, z: Tensor, coefficients: Tensor) -> Tensor:
        """The sum of each of m margins' terms at `z`, N × m."""
        dim, t = z.shape[1], z @ self.shape.T
        *lower, total = (coefficients[:, dim:] * z.new_tensor(list(_POWERS.values()))).T
        for term in (*lower[::-1], z @ coefficients[:, :dim].T / math.sqrt(dim)):
            total = torch.addcmul(term, total, t)
        return total * t

    def prediction_errors(
        self, z: Tensor, rows: Tensor, known: Tensor, on_values: Tensor
    ) -> Tensor:
        """The error with which Kriging would predict the columns at `z`, N × T.

        Point i belongs to the margin `rows[i]`. `on_values` (N × n) are the Kriging weights on the
        values at the `known` points.
        """
        t = (self.shape @ known.T)[rows]
        weighted = on_values * t
        explained = [weighted @ known / math.sqrt(z.shape[1])]
        for weight in _POWERS.values():
            weighted = weighted * t
            explained.append(weight * weighted.sum(1, True))
        columns = self.with_shape(self.shape[rows]).inputs(z.unsqueeze(1))[:, 0]
        return columns - torch.cat(explained, 1)
