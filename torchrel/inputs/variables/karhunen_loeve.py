"""The Karhunen–Loève modes of a Gaussian field of unit variance, on a cloud of points.

The eigenproblem is solved on at most `_NODES` of the points, each weighted by the points nearest
to it. The modes at all points are then the field's conditional mean given each coefficient
(Nyström's extension), so their squares never add up to more than the true variance.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from torchrel._base.arrays import fixed_normals

# Correlation against the distance in units of the length.
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-r * r),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
    "matern52": lambda r: (1 + math.sqrt(5) * r + 5 * r * r / 3) * np.exp(-math.sqrt(5) * r),
}
MOST_TERMS = 400
# Three nodes for each term that can be kept.
_NODES = 3 * MOST_TERMS
# A symmetric mesh has equal eigenvalues, whose modes each LAPACK build mixes differently. Stored
# coefficients must mean the same field everywhere, so the weights are made uneven by this much.
_UNEVENNESS = 1e-3
# Relative to the largest. The mode of a smaller eigenvalue is spoilt by rounding.
_LEAST_EIGENVALUE = 1e-9
_BLOCK_POINTS = 512


def modes(points: np.ndarray, kernel: str, most: int) -> np.ndarray:
    """N × m, for m ≤ `most`, largest first. `points` (N × axes) are in units of the length."""
    correlation = KERNELS[kernel]
    nodes, counts = _nodes(points)
    noise = fixed_normals(2, _NODES)[:, : len(nodes)]
    roots = np.sqrt(counts * (1 + _UNEVENNESS * noise[0]))
    matrix = roots[:, None] * correlation(cdist(nodes, nodes)) * roots
    first = max(len(nodes) - most, 0)
    values, vectors = linalg.eigh(matrix, subset_by_index=(first, len(nodes) - 1))
    kept = np.flatnonzero(values > _LEAST_EIGENVALUE * values[-1])[::-1]
    # Positive at the first point, so that along a line neighbouring terms interact alike.
    at_first = vectors[0, kept] + _UNEVENNESS * noise[1] @ vectors[:, kept]
    signs = np.where(at_first < 0, -1.0, 1.0)
    weights = roots[:, None] * vectors[:, kept] * signs / np.sqrt(values[kept])
    found = np.empty((len(points), len(kept)))
    for start in range(0, len(points), _BLOCK_POINTS):
        block = slice(start, start + _BLOCK_POINTS)
        found[block] = correlation(cdist(points[block], nodes)) @ weights
    return found


def _nodes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An even cover of the cloud, each node the farthest from those before, and its weights."""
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
