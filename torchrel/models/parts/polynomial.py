"""Polynomial terms: curvature that few parameters describe, however many the inputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import normalize

from torchrel.models.gp import Form, TrainingData, slopes, whitener
from torchrel.models.gp.likelihood import Solution
from torchrel.models.parts.terms import ShapedTerms

# This many inputs or more may be the terms of a random field's series. Few fields have fewer terms.
_LEAST_SERIES = 10
# The products of terms that lie fewer than `_LAGS` places apart are summed with weights that halve
# after 1/27, 1/9 or 1/3 of the series, or never.
_LAGS, _DECAYS = 5, (27.0, 9.0, 3.0, 0.0)
# To stay quick, the search for an undeclared series tries at most this many first terms in each
# direction, and these ratios of the variance that its strongest column explains to the residual's.
_MOST_STARTS, _RATIOS = 40, (1.0, 30.0, 1e3, 3e4)


@dataclass(frozen=True)
class Polynomial(ShapedTerms):
    """`shape` is the unit vector along the slope of g, and then the two ends of each series.

    The groups are each input's square; the sum of the squares; the sums of the cubes and of the
    fourth powers; the products of neighbouring terms of series; and the square and cube along the
    slope.
    """

    series: int = 0
    """The number of blocks of adjacent inputs that are each taken for a random field's series."""
    declared: bool = False
    """Whether those are the study's random fields. If not, one series is found from the data."""

    def phrases(self) -> dict[str, str]:
        return {"trend": "polynomial trend"}

    def groups(self, width: int) -> tuple[int, ...]:
        products = self.series * _LAGS * len(_DECAYS)
        return width - products - 5, 1, 2, *[products] * (self.series > 0), 2

    @cached_property
    def _ends(self) -> list[list[int]]:
        """The columns of each series' first and last term."""
        return self.shape[len(self.shape) - 2 * self.series :].long().view(-1, 2).tolist()

    def inputs(self, z: Tensor) -> Tensor:
        dim, squares = z.shape[-1], z * z
        along = (z @ self.shape[:dim].to(z)).unsqueeze(-1)
        # These are Hermite's polynomials, which have no linear part under a normal distribution.
        second, third, fourth = squares.sum(-1), vecdot(squares, z), vecdot(squares, squares)
        sums = [second - dim, (third - 3 * z.sum(-1)) / 2, (fourth - 6 * second + 3 * dim) / 4]
        alike = torch.cat([squares - 1, torch.stack(sums, -1)], -1).div_(math.sqrt(dim))
        products = [_series_products(z, [ends]) for ends in self._ends]
        return torch.cat([alike, *products, along * along, along * along * along / 4], -1)

    def started(self, form: Form, neighbour: Solution) -> "Polynomial":
        training = neighbour.training
        z, ends = training.points[form.space], _declared(training) or [(0, training.dim - 1)]
        flat = [end for pair in ends[: self.series] for end in pair]
        return self.with_shape(z.new_tensor([0.0] * training.dim + flat)).refitted(z, neighbour)

    def refitted(self, z: Tensor, fit: Solution) -> "Polynomial":
        dim = z.shape[1]
        axis, ends, squares = self.shape[:dim], self.shape[dim:], (z * z).sum(1) / math.sqrt(dim)
        for _ in range(2):
            # Curvature that the regression left out would bias the slope.
            curvature = torch.stack([squares, (z @ axis).square()], 1)
            axis = normalize(slopes(z, fit.warped, curvature), dim=0)
        if self.series and not self.declared:
            ends = z.new_tensor(_likeliest_series(z, fit))
        return self.with_shape(torch.cat([axis, ends]))

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        declared = len(_declared(training))
        series = declared or int(training.dim >= _LEAST_SERIES)
        yield form.simplified.with_parts(Polynomial(series, declared > 0))


def _declared(training: TrainingData) -> list[tuple[int, int]]:
    """The first and last column of each random field that has enough terms."""
    return [(each[0], each[-1]) for each in training.fields if len(each) > _LAGS]


def _series_products(z: Tensor, series: list[list[int]]) -> Tensor:
    """Sums of zᵢ zᵢ₊ₖ for small k, with weights that die away along a series.

    A local response to a random field is curved in this way in the terms of the field's series.
    Each of `series` has the columns of its first and last term. The result's last axis runs over
    the lags, then the series, then the decays.
    """
    dim = z.shape[-1]
    weights = z.new_tensor(_weights(dim, tuple(map(tuple, series))))
    return torch.cat(
        [(z[..., : dim - k] * z[..., k:]) @ weights[k, : dim - k] for k in range(_LAGS)], -1
    )


@lru_cache(maxsize=16)
def _weights(dim: int, series: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """The weight of the product that starts at each column, lags × d × (series · decays)."""
    weights = np.zeros((_LAGS, dim, len(series), len(_DECAYS)))
    for index, (first, last) in enumerate(series):
        low, count = min(first, last), abs(last - first) + 1
        falling = 1 / (1 + np.outer(np.arange(count) / count, _DECAYS) ** 2)
        falling /= np.linalg.norm(falling, axis=0)
        for k in range(_LAGS):
            own = falling[: count - k] / (1 + k)
            weights[k, low : low + count - k, index] = own if first < last else own[::-1]
    return weights.reshape(_LAGS, dim, -1)


def _likeliest_series(z: Tensor, fit: Solution) -> list[int]:
    """The ends of the block of inputs whose products best explain what the kernel does not.

    Users who expand a field themselves may list its terms after other inputs, or backwards.
    """
    (n, dim), slot = z.shape, Polynomial.slot
    starts = range(0, dim - _LEAST_SERIES + 1, 1 + dim // _MOST_STARTS)
    series = [pair for k in starts for pair in ([k, dim - 1], [dim - 1 - k, 0])]
    whiten = whitener(fit.matrix_without(slot, z))
    columns = (whiten @ _series_products(z, series)).view(n, _LAGS, len(series), -1)
    columns, residual = columns.permute(2, 1, 3, 0).flatten(1, 2), whiten @ fit.warped
    sizes, axes = torch.linalg.eigh(columns @ columns.mT)
    explained = (axes.mT @ (columns @ residual).unsqueeze(-1))[..., 0].square()
    # The evidence of a Bayesian regression, at the best of some ratios of the two variances.
    ratios = z.new_tensor(_RATIOS).view(-1, 1, 1) / sizes.amax(1, True)
    misfits = residual @ residual - (explained / (sizes + 1 / ratios)).sum(-1)
    costs = (n * misfits.log() + (ratios * sizes).log1p().sum(-1)).nan_to_num(math.inf).amin(0) / 2
    # Half of the prior probability is on the two series that take all inputs.
    costs[2:] += math.log(len(series))
    return series[int(costs.argmin())]
