"""Interpolates a smooth posterior on Chebyshev grids, for very many points in one or two inputs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# The nodes along each side of a cell. On a cell one length scale wide, the interpolation error is
# then as small as the rounding error.
_ORDER = 16
# Interpolating in a cell pays if it holds at least this many points for each node.
_CROWDED = 2
# An interpolated variance is accepted if its estimated error is under this share of itself, and
# a mean if its error is under this share of the standard deviation. Neither then changes Pf.
_TOLERANCE = 1e-3
# The series is summed for this many points at a time, which fit the cache.
_BLOCK = 4096


def _chebyshev(t: Tensor) -> Tensor:
    """T₀(t), T₁(t), … along a new first axis."""
    values = t.new_empty(_ORDER, *t.shape)
    values[0], values[1], twice = 1, t, 2 * t
    for n in range(2, _ORDER):
        torch.mul(twice, values[n - 1], out=values[n]).sub_(values[n - 2])
    return values


def _sum_series(coefficients: Tensor, t: Tensor) -> Tensor:
    """Two series (2 × order × …, an axis for each input) at points `t` (M × d), as 2 × M."""
    *others, last = _chebyshev(t.T.contiguous()).unbind(1)
    values = coefficients @ last
    for polynomials in reversed(others):
        values = values.mul_(polynomials).sum(-2)
    return values


def interpolated(
    exact: Callable[[Tensor], Tensor], z: Tensor, side: Tensor, floor: float
) -> Tensor:
    """`exact(z)`, a mean and a variance (2 × N) that are smooth on cells of size `side` (d).

    Points in sparse cells go to `exact`, and so do those where the series' last terms are not
    negligible beside the variance plus `floor`, as next to an evaluated point.
    """
    dim = z.shape[1]
    order, counts = _by_cell(z, side)
    crowded = counts >= _CROWDED * _ORDER**dim
    if not crowded.any():
        return exact(z)
    starts, counts = (counts.cumsum(0) - counts)[crowded], counts[crowded]
    centres = (z[order[starts]] / side).floor() + 0.5
    coefficients, errors = _fit_series(exact, centres * side, side)

    values = z.new_empty(2, len(z))
    left = torch.ones(len(z), dtype=torch.bool, device=z.device)
    cells = zip(starts.tolist(), counts.tolist(), centres, coefficients, errors, strict=True)
    for start, count, centre, series, (mean_error, variance_error) in cells:
        least = torch.maximum(variance_error / _TOLERANCE - floor, (mean_error / _TOLERANCE) ** 2)
        for index in order[start : start + count].split(_BLOCK):
            found = _sum_series(series, 2 * (z.index_select(0, index) / side - centre))
            values.index_copy_(1, index, found)
            left.index_copy_(0, index, ~(found[1] > least))
    if left.any():
        values[:, left] = exact(z[left])
    return values


def _by_cell(z: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """An order of the points that keeps each cell's together, and the cells' counts in it."""
    # Cells too far out to number, or with a NaN, each get a number of their own.
    reach = 2**14
    cells = (z / side).floor_()
    numbers = cells @ z.new_tensor([(2.0 * reach) ** k for k in range(z.shape[1])])
    own = torch.arange(2**30, 2**30 + len(z), dtype=torch.int32, device=z.device)
    numbers = torch.where((cells.abs_() < reach).all(1), numbers.int(), own)
    numbers, order = numbers.sort(stable=True)
    return order, numbers.unique_consecutive(return_counts=True)[1]


def _fit_series(
    exact: Callable[[Tensor], Tensor], centres: Tensor, side: Tensor
) -> tuple[Tensor, Tensor]:
    """Coefficients (cells × 2 × order × …), and the size of the two highest orders (cells × 2)."""
    dim = centres.shape[1]
    nodes = side.new_tensor([math.cos(math.pi * (k + 0.5) / _ORDER) for k in range(_ORDER)])
    grid = torch.cartesian_prod(*[nodes] * dim).view(-1, dim) * (side / 2)
    values = exact((centres.unsqueeze(1) + grid).flatten(0, 1))
    coefficients = values.view(2, len(centres), *[_ORDER] * dim).transpose(0, 1)
    transform = torch.linalg.inv(_chebyshev(nodes))
    for _ in range(dim):
        coefficients = coefficients.movedim(2, -1) @ transform
    highest = coefficients.abs()
    highest[(slice(None),) * 2 + (slice(_ORDER - 2),) * dim] = 0
    return coefficients, highest.flatten(2).sum(2)
