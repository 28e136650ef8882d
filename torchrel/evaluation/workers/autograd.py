"""Calls a g that is written in torch, and differentiates it. This runs beside g, in its worker.

Like `worker`, this module is pickled by value, so that a worker need not import torchrel.
"""

import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
import torch
from torch import Tensor

from torchrel.records.gradients import FEWEST_KEPT

# The members of an array are differentiated this many at a time, which bounds the memory.
_BATCH = 64


def by_keyword(
    g: Callable[..., Any], values: Mapping[str, Any], names: Mapping[str, str], device: torch.device
) -> tuple[Any, Any]:
    """Call g at one point.

    Args:
        g: The user's model.
        values: Its arguments, by keyword.
        names: The input's name for each keyword that is to be a tensor.
        device: Where those tensors are put.

    Returns:
        What g returns, and its gradient as a dict by input, or by margin and input.
    """
    with torch.inference_mode(False), torch.enable_grad():
        leaves = {key: _leaf(values[key], device) for key in names}

        def gradient(margins: Any) -> Any:
            found = _jacobians(margins, list(leaves.values()), 1)
            return found and {name: found[k][0] for k, name in enumerate(names.values())}

        return _differentiated(g(**{**values, **leaves}), gradient)


def vectorized(g: Callable[..., Any], x: Any, device: torch.device) -> tuple[Any, Any]:
    """Call g at the points `x` (n × d), and return its output and gradient.

    Each row of the output must depend only on the same row of `x`.
    """
    with torch.inference_mode(False), torch.enable_grad():
        leaf = _leaf(x, device)

        def gradient(margins: Any) -> Any:
            found = _jacobians(margins, [leaf], len(x))
            return found and found[0]

        return _differentiated(g(leaf), gradient)


def _leaf(value: Any, device: torch.device) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device=device, requires_grad=True)


def _differentiated(output: Any, gradient: Callable[[Any], Any]) -> tuple[Any, Any]:
    named = output._asdict() if hasattr(output, "_asdict") else output
    if isinstance(named, Mapping):
        return _detached(dict(named)), {name: gradient(part) for name, part in named.items()}
    return _detached(output), gradient(output)


def _detached(value: Any) -> Any:
    """The output of g, detached and on the CPU, so that a worker can send it."""
    if isinstance(value, dict):
        return {name: _detached(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(_detached, value))
    return value.detach().cpu() if isinstance(value, Tensor) else value


def _jacobians(y: Any, leaves: list[Tensor], n: int) -> list[Tensor] | None:
    """For each leaf, the derivatives of the m margins `y` at n points, as n × m × its size.

    Each margin costs a backward pass, unless a pass for each input is cheaper. So of a large array
    in many inputs only the least members are differentiated, and the others get NaN. The result is
    None if autograd has not followed `y`.
    """
    if isinstance(y, list | tuple) and (like := next(filter(torch.is_tensor, y), None)) is not None:
        # A bound or a plain number among tensors has no derivative.
        parts = [part if torch.is_tensor(part) else like.detach() * math.nan for part in y]
        y = torch.stack([part.reshape(like.shape) for part in parts])
    if not (isinstance(y, Tensor) and y.requires_grad) or y.numel() % n:
        return None
    y = y.reshape(n, -1)
    size = sum(leaf.numel() for leaf in leaves) // n
    if 2 * size < y.shape[1] and size <= FEWEST_KEPT and (found := _by_input(y, leaves)):
        return found
    least = y.detach().topk(min(y.shape[1], FEWEST_KEPT), largest=False).indices
    rows = torch.arange(n, device=y.device)
    found = [leaf.new_full((*y.shape, leaf.numel() // n), math.nan) for leaf in leaves]
    for columns in least.T.split(_BATCH):
        seeds = y.new_zeros(len(columns), *y.shape).scatter_(2, columns.unsqueeze(2), 1.0)
        for whole, part in zip(found, _backward(y, leaves, seeds), strict=True):
            whole[rows, columns] = part.reshape(len(columns), n, -1)
    return [whole.masked_fill(y.isnan().unsqueeze(2), math.nan).cpu() for whole in found]


def _by_input(y: Tensor, leaves: list[Tensor]) -> list[Tensor] | None:
    """As `_jacobians`, but with one pass for each input in place of one for each margin.

    A backward pass gives Jᵀv for a seed v. That is linear in v, so differentiating it in v gives
    the columns of the Jacobian J.

    The result is None if g has an operation whose backward pass cannot be differentiated.
    """
    seed = torch.ones_like(y).cumsum(1).sin().requires_grad_()
    try:
        parts = torch.autograd.grad(y, leaves, seed, create_graph=True, materialize_grads=True)
        pulled = torch.cat([part.reshape(len(y), -1) for part in parts], 1)
        units = torch.ones_like(pulled[0]).diag().unsqueeze(1).expand(-1, len(y), -1)
        rows = [_backward(pulled, [seed], block)[0] for block in units.split(_BATCH)]
    except RuntimeError:
        return None
    whole = torch.cat(rows).permute(1, 2, 0)
    terms = whole * seed.detach().unsqueeze(2)
    # A custom backward pass may give wrong second derivatives, so J must reproduce Jᵀv.
    if not ((terms.sum(1) - pulled).abs() <= 1e-5 * terms.abs().sum(1)).all():
        return None
    return list(whole.cpu().split([leaf.numel() // len(y) for leaf in leaves], 2))


def _backward(y: Tensor, leaves: list[Tensor], seeds: Tensor) -> list[Tensor]:
    """The gradients of `y` times each of the `seeds`. An input that g does not use gets 0."""

    def grad(seed: Tensor, batched: bool) -> list[Tensor]:
        parts = torch.autograd.grad(
            y, leaves, seed, retain_graph=True, allow_unused=True, is_grads_batched=batched
        )
        pairs = zip(leaves, parts, strict=True)
        return [x.new_zeros(seed.shape[:-2] + x.shape) if p is None else p for x, p in pairs]

    if len(seeds) > 1:
        try:
            return grad(seeds, True)
        except RuntimeError:  # Some operations, such as a user's own adjoint, take no batch.
            pass
    by_seed = [grad(seed, False) for seed in seeds]
    return [torch.stack(parts) for parts in zip(*by_seed, strict=True)]


cloudpickle.register_pickle_by_value(sys.modules[__name__])
