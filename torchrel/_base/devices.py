"""Moves work between the host, which is the CPU, and a GPU.

A study works on the host, since most of its tensors are so small that launching a GPU kernel costs
more than it saves. The device draws the pools, computes the posterior on them, and scores the
candidates of large pools.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

HOST = torch.device("cpu")
# Blocks are this much larger on a GPU. One that fits a CPU's cache would leave most of a GPU idle.
_GPU_BLOCK_FACTOR = 16


def block_size(on_host: int, like: Tensor) -> int:
    """Returns how many items to process at once on the device of `like`: `on_host` on a CPU."""
    return on_host if like.is_cpu else on_host * _GPU_BLOCK_FACTOR


def product_dtype(like: Tensor) -> torch.dtype:
    """Returns the dtype in which a matrix product keeps all the digits of `like`.

    A user's program may allow torch to round the factors of float32 products to three digits
    (TF32) or two (bfloat16). GPU scripts often do, and some CPUs support it. float64 is exempt.
    """
    backend = getattr(torch.backends.mkldnn, "matmul", None)
    setting = backend.fp32_precision if backend else torch.get_float32_matmul_precision()
    return like.dtype if like.is_cpu and setting in ("none", "ieee", "highest") else torch.float64


def to_device(record: T, device: torch.device) -> T:
    """Moves all tensors in a nested record to a device.

    The host waits for each transfer, so all tensors of one dtype are joined into one. A tensor
    that occurs twice is copied once.

    Args:
        record: A tensor, or dataclasses, lists, tuples and dicts that hold tensors.
        device: Where the tensors are to be.

    Returns:
        A record of the same structure. A part in which nothing moves is the same object as before.
    """
    groups: dict[tuple[torch.device, torch.dtype], dict[int, Tensor]] = {}

    def collect(tensor: Tensor) -> Tensor:
        if tensor.device != device:
            groups.setdefault((tensor.device, tensor.dtype), {})[id(tensor)] = tensor
        return tensor

    _mapped(record, collect)
    copies: dict[int, Tensor] = {}
    for group in groups.values():
        flat = torch.cat([tensor.flatten() for tensor in group.values()]).to(device)
        start = 0
        for key, tensor in group.items():
            copies[key] = flat[start : start + tensor.numel()].view(tensor.shape)
            start += tensor.numel()
    return _mapped(record, lambda tensor: copies.get(id(tensor), tensor)) if copies else record


def _mapped(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """Applies `function` to each tensor in a record. An unchanged part stays the same object."""
    if isinstance(value, Tensor):
        return function(value)
    parts: dict[Any, Any]
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
    elif type(value) in (list, tuple, dict):
        parts = value if isinstance(value, dict) else dict(enumerate(value))
    else:
        return value
    mapped = {key: _mapped(part, function) for key, part in parts.items()}
    if all(mapped[key] is part for key, part in parts.items()):
        return value
    if isinstance(value, list | tuple):
        return type(value)(mapped.values())
    return mapped if isinstance(value, dict) else replace(value, **mapped)
