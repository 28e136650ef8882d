"""Conversions between NumPy arrays, which live on the CPU, and tensors on any device."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

ArrayFunction = Callable[[np.ndarray], np.ndarray]

# The step of central differences, in standard normal units. Their error is least for a step near
# the cube root of float64's rounding error.
_DIFFERENCE_STEP = 1e-5


class Constant:
    """A fixed array that is used as a tensor, and is copied to each device only once.

    The copies are left out of pickles, so that those load on a machine without the device.

    Args:
        array: The values.
        dtype: The dtype of the copies. None takes that of the tensor passed to `like`.
    """

    def __init__(self, array: np.ndarray, dtype: torch.dtype | None = None) -> None:
        self._array, self._dtype = array, dtype
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        """Returns the array as a tensor on the device of `other`."""
        key = other.device, self._dtype or other.dtype
        if key not in self._copies:
            # A tensor that is made in inference mode could not be used with autograd later.
            with torch.inference_mode(False):
                self._copies[key] = torch.tensor(self._array, device=key[0], dtype=key[1])
        return self._copies[key]

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, torch.dtype | None]]:
        return Constant, (self._array, self._dtype)


def to_array(values: Tensor) -> np.ndarray:
    """Returns a tensor from any device as a NumPy array, which may share its memory."""
    return values.detach().cpu().numpy()


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """Returns a copy of the array with the dtype and device of `like`."""
    return torch.tensor(array, dtype=like.dtype, device=like.device)


def on_host(array: np.ndarray) -> Tensor:
    """Returns a copy of the array as a float64 tensor on the CPU, whatever torch's defaults are."""
    return torch.tensor(array, dtype=torch.float64, device="cpu")


@contextmanager
def quietly() -> Iterator[None]:
    """Silences warnings, for code that expects overflow far out in a tail and handles it."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def through_numpy(function: ArrayFunction, values: Tensor) -> Tensor:
    """Applies an elementwise NumPy function to a tensor, without gradients or warnings.

    Args:
        function: Maps a flat array of finite values to an array of the same length.
        values: A tensor of any shape, on any device.

    Returns:
        A tensor like `values`, with NaN wherever those are not finite.
    """
    array = to_array(values)
    result, finite = np.full(array.shape, math.nan), np.isfinite(array)
    if finite.any():
        with quietly():
            result[finite] = function(array[finite])
    return to_tensor(result, values)


@quietly()
def with_gradient(function: ArrayFunction, points: Tensor) -> Tensor:
    """Applies a NumPy function to points so that autograd finds its first derivatives.

    The Jacobian comes from central differences, and only if the points require gradients.

    Args:
        function: Maps an n × a array to an n × b array, each row on its own.
        points: … × a, on a scale of about 1.

    Returns:
        The function's values, … × b, with the dtype and device of `points`.
    """
    rows = points.reshape(-1, points.shape[-1])
    at = to_array(rows).astype(float)
    values = to_tensor(function(at), rows)
    if rows.requires_grad:
        steps = _DIFFERENCE_STEP * np.eye(at.shape[1])
        changes = np.stack([function(at + step) - function(at - step) for step in steps], 1)
        # This term is zero, and its derivative is the Jacobian.
        zero = (rows - rows.detach()).unsqueeze(-1)
        values = values + (zero * to_tensor(changes / (2 * _DIFFERENCE_STEP), rows)).sum(1)
    return values.reshape(*points.shape[:-1], values.shape[-1])


def map_blocks(
    function: Callable[[Tensor], Tensor], points: Tensor, size: int, on_any_device: bool = False
) -> Tensor:
    """Applies a function to a block of points at a time.

    On a CPU, a chain of elementwise operations is faster on blocks that fit the cache. On a GPU,
    one large call is faster, so by default the points are not split there.

    Args:
        function: Maps n × a points to n × b values, each row on its own.
        points: … × a.
        size: The number of points in a block.
        on_any_device: Whether to split on a GPU too, for a function that needs much memory.

    Returns:
        The function's values, … × b.
    """
    rows = points.reshape(-1, points.shape[-1])
    if (on_any_device or rows.device.type == "cpu") and len(rows) > size:
        result = torch.cat([function(block) for block in rows.split(size)])
    else:
        result = function(rows)
    return result.reshape(*points.shape[:-1], result.shape[-1])


def fixed_normals(*shape: int) -> np.ndarray:
    """Returns standard normal numbers of that shape, the same ones at every call.

    Stored studies rely on them. NumPy promises that the stream of `RandomState` never changes
    between its releases, and makes no such promise for `Generator`.
    """
    return np.random.RandomState(0).standard_normal(shape)
