"""The first points of a study that may have to reach rare events."""

import math

import numpy as np
import torch
from torch import Tensor

from torchrel.pools.draws import Draws


def wide_design(draws: Draws, generator: np.random.Generator, count: int) -> Tensor:
    """The origin, then points spread through a ball of radius max(5, √d).

    Starting wide makes a rare event cost little more than a common one.
    """
    dim, others = draws.dim, count - 1
    fractions = ((generator.permutation(others) + 1) / others) ** (1 / dim)
    radii = draws.tensor(fractions).unsqueeze(1)
    points = torch.nn.functional.normalize(draws.normal(generator, others)) * radii
    for _ in range(60 if dim > 1 else 0):
        # Each point slides on its own sphere, away from its neighbours.
        gaps = torch.cdist(points, points).fill_diagonal_(torch.inf)
        push = torch.softmax(-(2 + dim) * gaps.log(), 1)
        points = torch.nn.functional.normalize(points - 0.2 * push @ points) * radii
    if dim == 1:
        points = radii * (1 - 2 * (radii.argsort(0).argsort(0) % 2))
    return torch.cat([points.new_zeros(1, dim), points * max(5.0, math.sqrt(dim))])
