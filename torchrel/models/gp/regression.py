"""Small least-squares tools, from which several parts take their starting values."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.gp.process import jittered_cholesky

# A limit state that matters lies about three deviations from the origin, so the intercept of its
# plane is about three times its slope.
_INTERCEPT = 3.0
# A regression may have fewer points than inputs. This relative ridge penalty keeps it solvable.
_SHRINKAGE = 1e-4


def plane_basis(z: Tensor) -> Tensor:
    """The basis of a plane, … × n × (1 + d), scaled so that one prior variance suits all of it."""
    return torch.cat([torch.full_like(z[..., :1], _INTERCEPT), z / math.sqrt(z.shape[-1])], -1)


def slopes(z: Tensor, y: Tensor, others: Tensor | None = None) -> Tensor:
    """The slopes of the least-squares plane through `y` (n, or n × m) at `z` (n × d).

    The columns `others` are further regressors, whose coefficients are not returned.
    """
    columns = z if others is None else torch.cat([z, others], 1)
    columns = columns - columns.mean(0)
    gram = columns.T @ columns
    gram.diagonal().mul_(1 + _SHRINKAGE).add_(1e-12)
    return torch.linalg.solve(gram, columns.T @ y)[: z.shape[1]]


def pairwise_slopes(u: Tensor, y: Tensor) -> Tensor:
    """|Δy| / |Δu| between any two of the points, n × n."""
    return (y - y.unsqueeze(1)).abs() / torch.cdist(u, u).clamp(min=1e-6)


def spread(y: Tensor) -> Tensor:
    """The mean absolute deviation of each row, which is the unit in which margins are compared."""
    return (y - y.mean(-1, True)).abs().mean(-1) + 1e-9 * y.abs().amax(-1)


def whitener(covariance: Tensor) -> Tensor:
    """W such that |W r|² is the generalised sum of squares of r, after a constant is fitted."""
    eye = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    root = torch.linalg.solve_triangular(jittered_cholesky(covariance), eye, upper=False)
    constant = normalize(root.sum(1), dim=0)
    return root - torch.outer(constant, constant @ root)
