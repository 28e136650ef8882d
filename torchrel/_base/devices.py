"""Moves work between the host and a GPU.

A study works on the host, since most of its tensors are too small to pay for a launch. The device
draws the pools, computes the posterior on them, and scores the candidates of large ones.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

HOST = torch.device("cpu")
# A block that suits a CPU's cache would leave a GPU waiting for the next launch.
_GPU_BLOCK_FACTOR = 16


def block_size(on_host: int, like: Tensor) -> int:
    """How many items to take at once on the device of `like`, given the number for a CPU."""
    return on_host if like.is_cpu else on_host * _GPU_BLOCK_FACTOR


def product_dtype(like: Tensor) -> torch.dtype:
    """The dtype in which a matrix product keeps all the digits of `like`.

    A program may let float32 products round their factors to three digits (TF32) or two. GPU
    scripts often do, and a few CPUs can.
    """
    backend = getattr(torch.backends.mkldnn, "matmul", None)
    setting = backend.fp32_precision if backend else torch.get_float32_matmul_precision()
    return like.dtype if like.is_cpu and setting in ("none", "ieee", "highest") else torch.float64


def to_device(record: T, device: torch.device) -> T:
    """`record` with its tensors on `device`, also those in dataclasses, lists, tuples and dicts.

    The host waits for each copy, so tensors of one dtype travel together, and shared ones once.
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
    """With `function` applied to each tensor. A part with no change stays the same object."""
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
