"""A space-filling initial design that is wide enough for rare events."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrel.pools.draws import Draws

# The points are pushed apart this often, each time by this share of their neighbours' position.
# Small pushes keep two neighbours from swapping places.
_REPULSIONS, _PUSH = 60, 0.2


def wide_design(draws: Draws, generator: np.random.Generator, count: int) -> Tensor:
    """The origin, then points spread through a ball of radius max(5, √d).

    With so wide a design, the first surrogate need not extrapolate far to reach even a remote limit
    state. A rare event then costs few more runs than a common one.

    Args:
        draws: The dimension d.
        generator: For the points' radii and first directions.
        count: The number of points, with the origin.

    Returns:
        The points in standard normal space, `count` × d.
    """
    dim, others = draws.dim, count - 1
    # These radii divide the unit ball into shells of equal volume, with one point on each.
    fractions = ((generator.permutation(others) + 1) / others) ** (1 / dim)
    radii = draws.tensor(fractions).unsqueeze(1)
    points = torch.nn.functional.normalize(draws.normal(generator, others)) * radii
    for _ in range(_REPULSIONS if dim > 1 else 0):
        # Each point keeps its radius, and is pushed away from its nearest neighbours.
        gaps = torch.cdist(points, points).fill_diagonal_(torch.inf)
        push = torch.softmax(-(2 + dim) * gaps.log(), 1)
        points = torch.nn.functional.normalize(points - _PUSH * push @ points) * radii
    if dim == 1:  # On a line, the points take turns on the two sides of the origin.
        points = radii * (1 - 2 * (radii.argsort(0).argsort(0) % 2))
    return torch.cat([points.new_zeros(1, dim), points * max(5.0, math.sqrt(dim))])
