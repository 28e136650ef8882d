"""Carries gradients from a prediction back through the inputs' transform, to physical units.

Autograd cannot follow the transform of every distribution: SciPy's and the conditional ones are
computed in NumPy. So the transform's Jacobian is taken by central differences, for all alike.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel.inputs import Inputs, joint_of

# The step in standard normal space. Its error is about 1e-9 of the derivative.
_STEP = 1e-4
# The Jacobians are computed in blocks of about this many entries.
_BLOCK_ENTRIES = 2**20


def with_autograd(u: Tensor, X: Any, inputs: Inputs) -> Tensor:
    """Make points of standard normal space depend on the tensors that they were computed from.

    Args:
        u: n × k points.
        X: The same points as the user gave them, in physical units.
        inputs: The random variables.

    Returns:
        `u`, which requires gradients if `X` does. `X` may be a tensor, or a list or dict of
        tensors.
    """
    if len(u) and isinstance(X, list | tuple) and all(isinstance(row, Tensor) for row in X):
        X = torch.stack(X)
    if len(u) and isinstance(X, Tensor):
        rows = X.reshape(len(u), -1).T
        labels = inputs.random_names if len(rows) == inputs.dim else inputs.names
        X = dict(zip(labels, rows, strict=True))
    named = X if isinstance(X, Mapping) else {}
    names = [name for name in inputs.names if getattr(named.get(name), "requires_grad", False)]
    if not names:
        return u
    x = torch.stack([named[name].to(u).flatten().expand(len(u)) for name in names], 1)
    return _Transform.apply(x, u, names, inputs)


class _Transform(torch.autograd.Function):
    """The map from the columns `x`, which have these `names`, to its known value `u`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, u: Tensor, names: list[str], inputs: Inputs) -> Tensor:
        ctx.arguments = u, names, inputs
        return u.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        u, names, inputs = ctx.arguments
        discrete = [states.name for states in joint_of(inputs).discrete]
        smooth = [name for name in inputs.random_names if name not in discrete]
        if fixed := [name for name in names if name not in smooth]:
            raise ValueError(
                f"A prediction has no derivative in {fixed[0]!r}, which is constant or discrete. "
                "Pass X as a dict in which only the continuous inputs require gradients."
            )
        if torch.is_grad_enabled():
            raise ValueError("A prediction has first derivatives only. Leave out create_graph.")
        of_u, of_x = ([*map(each.index, smooth)] for each in (inputs.random_names, inputs.names))
        steps, parts = _STEP * torch.eye(inputs.dim, dtype=u.dtype, device=u.device)[of_u], []
        size = 1 + _BLOCK_ENTRIES // inputs.dim**2
        for block, by_u in zip(u[:, None].split(size), gradient[:, of_u].split(size), strict=True):
            # Entry (j, i) is dxᵢ/duⱼ, so the chain rule is a linear system for the gradient in x.
            rises = inputs.to_physical(block + steps) - inputs.to_physical(block - steps)
            parts.append(torch.linalg.solve_ex(rises[..., of_x] / (2 * _STEP), by_u)[0])
        if not (by_x := torch.cat(parts)).isfinite().all() and gradient.isfinite().all():
            raise ValueError("A prediction has no derivative on a bound of an input's support.")
        return by_x[:, [*map(smooth.index, names)]], None, None, None
