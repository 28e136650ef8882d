"""Polynomial terms: curvature that few parameters describe, however many the inputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.gp.forms import Form
from torchrel.models.gp.likelihood import Solution
from torchrel.models.gp.regression import slopes
from torchrel.models.gp.training import TrainingData
from torchrel.models.parts.terms import ShapedTerms

# From so many inputs on, they may be the terms of a random field's series.
_LEAST_SERIES = 10
# The products of terms that lie fewer than `_LAGS` places apart are summed with weights that halve
# after 1/27, 1/9 or 1/3 of the series, or never.
_LAGS, _DECAYS = 5, (27.0, 9.0, 3.0, 0.0)


@dataclass(frozen=True)
class Polynomial(ShapedTerms):
    """`shape` is the unit vector along the slope of g.

    The groups are each input's square; the sum of the squares; the sums of the cubes and of the
    fourth powers; the products of neighbouring inputs; and the square and cube along the slope.
    """

    def phrases(self) -> dict[str, str]:
        return {"trend": "polynomial trend"}

    def size(self, dim: int) -> int:
        return 4 + (dim >= _LEAST_SERIES)

    def groups(self, width: int) -> tuple[int, ...]:
        dim = len(self.shape)
        return dim, 1, 2, *[_LAGS * len(_DECAYS)] * (dim >= _LEAST_SERIES), 2

    def inputs(self, z: Tensor) -> Tensor:
        squares, along = z.square(), (z @ self.shape.to(z)).unsqueeze(-1)
        # These are Hermite's polynomials, which have no linear part under a normal distribution.
        powers = [squares - 1, z * (squares - 3) / 2, (squares * (squares - 6) + 3) / 4]
        sums = torch.stack([power.sum(-1) for power in powers], -1)
        alike = torch.cat([powers[0], sums], -1) / math.sqrt(z.shape[-1])
        return torch.cat([alike, *_series_products(z), along.square(), along**3 / 4], -1)

    def started(self, form: Form, neighbour: Solution, training: TrainingData) -> "Polynomial":
        z = training.points[form.space]
        return self.with_shape(torch.zeros_like(z[0])).refitted(z, neighbour)

    def refitted(self, z: Tensor, fit: Solution) -> "Polynomial":
        axis, squares = self.shape, (z.square() - 1).sum(1) / math.sqrt(z.shape[1])
        for _ in range(2):
            # Curvature that the regression left out would bias the slope.
            curvature = torch.stack([squares, (z @ axis).square()], 1)
            axis = normalize(slopes(z, fit.warped, curvature), dim=0)
        return self.with_shape(axis)

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        yield form.simplified.with_parts(Polynomial())


def _series_products(z: Tensor) -> list[Tensor]:
    """Sums of zᵢ zᵢ₊ₖ for small k, with weights that die away along the inputs.

    A local response to a random field is curved in this way in the terms of the field's series.
    """
    if (dim := z.shape[-1]) < _LEAST_SERIES:
        return []
    place = torch.arange(dim, dtype=z.dtype, device=z.device).unsqueeze(1) / dim
    weights = normalize(1 / (1 + (place * z.new_tensor(_DECAYS)).square()), dim=0)
    return [(z[..., : dim - k] * z[..., k:]) @ weights[: dim - k] / (1 + k) for k in range(_LAGS)]
