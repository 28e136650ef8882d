"""Between NumPy on the host and tensors on any device."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# In standard normal units: about the cube root of the rounding error, as central differences ask.
_STEP = 1e-5


class Constant:
    """An array that is copied to each device once, in `dtype` or else in that of its user.

    The copies stay out of pickles, which then load without that device.
    """

    def __init__(self, array: np.ndarray, dtype: torch.dtype | None = None) -> None:
        self._array, self._dtype = array, dtype
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        key = other.device, self._dtype or other.dtype
        if key not in self._copies:
            with torch.inference_mode(False):
                self._copies[key] = torch.tensor(self._array, device=key[0], dtype=key[1])
        return self._copies[key]

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, torch.dtype | None]]:
        return Constant, (self._array, self._dtype)


def to_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.tensor(array, dtype=like.dtype, device=like.device)


def on_host(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float64, device="cpu")


def with_gradient(function: Callable[[np.ndarray], np.ndarray], points: Tensor) -> Tensor:
    """A NumPy function of n × a to n × b at points … × a, with first derivatives for autograd."""
    rows = points.reshape(-1, points.shape[-1])
    at = to_array(rows).astype(float)
    values = to_tensor(function(at), rows)
    if rows.requires_grad:
        steps = _STEP * np.eye(at.shape[1])
        slopes = np.stack([function(at + step) - function(at - step) for step in steps], 1)
        change = (rows - rows.detach()).unsqueeze(-1)
        values = values + (change * to_tensor(slopes / (2 * _STEP), rows)).sum(1)
    return values.reshape(*points.shape[:-1], values.shape[-1])


def fixed_normals(*shape: int) -> np.ndarray:
    """Normal numbers that stored studies can rely on: NumPy keeps this stream as it is for good."""
    return np.random.RandomState(0).standard_normal(shape)
