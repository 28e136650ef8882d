"""The regression bases f(x) of universal Kriging (Eq. 2)."""

import torch
from torch import Tensor

TRENDS = ("constant", "linear", "quadratic")


def basis(trend: str, z: Tensor) -> Tensor:
    """… × n × p basis values at `z` (… × n × d)."""
    columns = [torch.ones_like(z[..., :1])]
    if trend != "constant":
        columns.append(z)
    if trend == "quadratic":
        i, j = torch.triu_indices(z.shape[-1], z.shape[-1], device=z.device)
        columns.append(z[..., i] * z[..., j])
    return torch.cat(columns, -1)


def basis_size(trend: str, dim: int) -> int:
    """The number p of coefficients. A fit needs more points than that."""
    sizes = {"constant": 1, "linear": dim + 1, "quadratic": (dim + 1) * (dim + 2) // 2}
    return sizes[trend]


def check_determined(trend: str, z: Tensor) -> None:
    """Refuse scaled points `z` (n × d) that leave a coefficient or the variance open."""
    n, dim = z.shape
    if n <= (size := basis_size(trend, dim)):
        raise ValueError(
            f"A {trend} trend in {dim} inputs needs more than {size} points, got {n}. Add points "
            "or choose a simpler trend."
        )
    if torch.linalg.matrix_rank(basis(trend, z), rtol=1e-7) < size:
        raise ValueError(
            f"The points do not determine a {trend} trend: an input takes too few values, or "
            "follows from the others. Add other points or choose a simpler trend."
        )
