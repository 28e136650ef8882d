"""Runs a chain of elementwise operations on blocks of points that fit the CPU's cache."""

from collections.abc import Callable

import torch
from torch import Tensor


def map_blocks(
    function: Callable[[Tensor], Tensor], points: Tensor, size: int, on_any_device: bool = False
) -> Tensor:
    """Applies a function of n × a to n × b to points … × a, `size` at a time on a CPU.

    `on_any_device` is for a function that needs much memory for each point.
    """
    rows = points.reshape(-1, points.shape[-1])
    if (on_any_device or rows.device.type == "cpu") and len(rows) > size:
        result = torch.cat([function(block) for block in rows.split(size)])
    else:
        result = function(rows)
    return result.reshape(*points.shape[:-1], result.shape[-1])
