"""The Karhunen–Loève modes of a Gaussian field of unit variance, at given points.

A mode is an eigenvector of the correlation matrix, scaled by the root of its eigenvalue. The field
is then the sum of the modes, each times an independent standard normal coefficient.

The eigenproblem is solved on at most `_NODES` of the points, each weighted by the number of points
nearest to it. Nyström's method extends the modes to all points. That gives the field's conditional
mean given each coefficient, so the squares of the modes never add up to more than its variance.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from torchrel._base.arrays import fixed_normals

# The correlation as a function of the distance r, in units of the correlation length.
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-r * r),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
    "matern52": lambda r: (1 + math.sqrt(5) * r + 5 * r * r / 3) * np.exp(-math.sqrt(5) * r),
}
MOST_TERMS = 400
# Three nodes for each term that can be kept.
_NODES = 3 * MOST_TERMS
# A symmetric mesh has repeated eigenvalues, whose eigenvectors differ between builds of LAPACK.
# Stored coefficients must mean the same field on every machine, so the symmetry is broken: the
# weights of the nodes are perturbed by this fraction, always in the same way.
_UNEVENNESS = 1e-3
# A mode whose eigenvalue is below this fraction of the largest one is mostly rounding error.
_LEAST_EIGENVALUE = 1e-9
_BLOCK_POINTS = 512


def leading_modes(points: np.ndarray, kernel: str, most: int) -> np.ndarray:
    """Computes the leading modes of a field.

    Args:
        points: The coordinates, N × axes, in units of the correlation length.
        kernel: The name of the correlation function, from `KERNELS`.
        most: The largest number of modes that is wanted.

    Returns:
        The values of m ≤ `most` modes at the points, N × m, in order of decreasing variance.
    """
    correlation = KERNELS[kernel]
    nodes, counts = _nodes(points)
    noise = fixed_normals(2, _NODES)[:, : len(nodes)]
    roots = np.sqrt(counts * (1 + _UNEVENNESS * noise[0]))
    matrix = roots[:, None] * correlation(cdist(nodes, nodes)) * roots
    first = max(len(nodes) - most, 0)
    values, vectors = linalg.eigh(matrix, subset_by_index=(first, len(nodes) - 1))
    kept = np.flatnonzero(values > _LEAST_EIGENVALUE * values[-1])[::-1]
    # The sign of an eigenvector is arbitrary. Each is made positive at the first point, so that
    # along a line every pair of neighbouring terms interacts in the same way. The small second
    # term fixes the sign of a mode that is zero there.
    at_first = vectors[0, kept] + _UNEVENNESS * noise[1] @ vectors[:, kept]
    signs = np.where(at_first < 0, -1.0, 1.0)
    weights = roots[:, None] * vectors[:, kept] * signs / np.sqrt(values[kept])
    found = np.empty((len(points), len(kept)))
    for start in range(0, len(points), _BLOCK_POINTS):
        block = slice(start, start + _BLOCK_POINTS)
        found[block] = correlation(cdist(points[block], nodes)) @ weights
    return found


def _nodes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An even subset of the points by farthest-point sampling, and how many each stands for."""
    if len(points) <= _NODES:
        return points, np.ones(len(points))
    axes = np.ascontiguousarray(points.T)
    chosen: list[int] = []
    nearest = np.zeros(len(points), dtype=int)
    gaps = np.full(len(points), math.inf)
    while len(chosen) < _NODES and gaps[farthest := int(gaps.argmax())] > 0:
        squares = sum((axis - axis[farthest]) ** 2 for axis in axes)
        nearest[squares < gaps] = len(chosen)
        np.minimum(gaps, squares, out=gaps)
        chosen.append(farthest)
    return points[chosen], np.bincount(nearest).astype(float)
