"""A trend of second and higher powers, which is fitted to all entries of the gradients.

The process takes a gradient along a few leading directions only. But a g that sums over many inputs
or over a field is slightly curved in all directions. Each run's gradient then measures every term
of the sum, so that a few runs determine hundreds of coefficients.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.gp import jittered_cholesky
from torchrel.models.gradients.metric import Metric

TRENDS = {
    "radial": "curved alike in all inputs",
    "inputs": "curved in each input",
    "neighbours": "with products of neighbouring inputs",
    "fields": "curved at each point of a field",
}
# If the inputs are the terms of a field's series, a local response to the field has products of
# terms that lie up to this many places apart.
_LAGS = 4
# The numbers of inputs for which those products are tried. With fewer, the process learns them by
# itself, and with more their fit is slow.
_SERIES = range(16, 201)
# A fit of more coefficients would take seconds. The powers are the second to the fourth.
_MOST_COEFFICIENTS, _MOST_POWERS = 2000, 3
# The coefficients may number at most the first share of the gradients' entries, or the second if
# they include higher powers. The remaining entries must show how well the trend fits.
_MOST_LEVERAGE, _USUAL_LEVERAGE = 0.6, 0.34
# A field is read at up to so many points for each of its terms. More would be nearly dependent.
_POINTS_PER_TERM = 2
# The ridge penalty, relative to the diagonal. It keeps dependent directions solvable.
_RIDGE = 1e-5


@dataclass(frozen=True)
class Curvature:
    """The trend Σ c (z·b)^q / q, summed over the powers q = 2, 3, … and the directions b.

    Attributes:
        directions: The P directions, P × d.
        coefficients: A row of P coefficients c for each power.
    """

    directions: Tensor
    coefficients: Tensor

    @staticmethod
    def layout(
        kind: str, z: Tensor, fields: Sequence[tuple[int, Tensor]], entries: int
    ) -> tuple[Tensor, int] | None:
        """The directions and the number of powers for a `kind` of `TRENDS`.

        The number 0 stands for squares that share one coefficient. The result is None if the kind
        does not apply, or if so many known `entries` of gradients do not determine it.
        """
        dim = z.shape[1]
        axes, powers = torch.eye(dim, dtype=z.dtype, device=z.device), _MOST_POWERS
        if kind == "radial":
            return (axes, 0) if entries > 0 else None
        if kind == "neighbours" and dim in _SERIES:
            pairs = (axes[lag:] + axes[:-lag] for lag in range(1, 1 + _LAGS))
            axes, powers = torch.cat([axes, *pairs]), 1
        elif kind == "fields" and fields:
            rows, plain = [], torch.ones_like(z[0], dtype=torch.bool)
            for first, modes in fields:
                terms = slice(first, first + modes.shape[1])
                stride = math.ceil(len(modes) / _POINTS_PER_TERM / modes.shape[1])
                rows.append(modes[::stride] @ axes[terms])
                plain[terms] = False
            axes = torch.cat([axes[plain], *rows])
        elif kind != "inputs":
            return None
        if len(axes) > min(_MOST_LEVERAGE * entries, _MOST_COEFFICIENTS):
            return None
        affordable = int(min(_USUAL_LEVERAGE * entries, _MOST_COEFFICIENTS) / len(axes))
        return axes, max(min(powers, affordable), 1)

    @staticmethod
    def fitted(
        layout: tuple[Tensor, int], z: Tensor, gradients: Tensor, weights: Tensor, metric: Metric
    ) -> "Curvature":
        """Fit the coefficients to the gradients by generalised least squares, with a free plane.

        Args:
            layout: What `layout` returned.
            z: The points, n × d.
            gradients: Their gradients less the weighted mean, n × d.
            weights: The n weights of the runs.
            metric: The covariance of what the trend leaves of a gradient.
        """
        (directions, powers), root = layout, weights.sqrt().unsqueeze(1)
        if not powers:
            column = metric.whitened(root * (z - weights @ z / weights.sum()))
            tied = (column * metric.whitened(root * gradients)).sum() / column.square().sum()
            return Curvature(directions, tied.expand(1, len(directions)))
        t, whitened = z @ directions.T, metric.whitened(directions)
        columns = torch.cat([t ** (k + 1) for k in range(powers)], 1)
        columns = root * (columns - weights @ columns / weights.sum())
        normal = (columns.T @ columns) * (whitened @ whitened.T).repeat(powers, powers)
        normal.diagonal().mul_(1 + _RIDGE).add_(1e-9 * normal.diagonal().mean() + 1e-300)
        along = (metric.whitened(root * gradients) @ whitened.T).repeat(1, powers)
        found = torch.cholesky_solve((columns * along).sum(0)[:, None], jittered_cholesky(normal))
        return Curvature(directions, found.view(powers, -1))

    def values(self, z: Tensor) -> Tensor:
        """The trend at the points `z` (N × d)."""
        t = z @ self.directions.T
        power, total = t, torch.zeros_like(z[:, 0])
        for k, coefficients in enumerate(self.coefficients):
            power = power * t
            total = total + power @ coefficients / (k + 2)
        return total

    def gradients(self, z: Tensor) -> Tensor:
        """Its gradients there, N × d."""
        t = z @ self.directions.T
        slopes = [c * t ** (k + 1) for k, c in enumerate(self.coefficients)]
        return torch.stack(slopes).sum(0) @ self.directions
