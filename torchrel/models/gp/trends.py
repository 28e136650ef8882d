"""The regression bases f(x) of universal Kriging (Eq. 2), whose coefficients have a flat prior."""

import torch
from torch import Tensor

TRENDS = ("constant", "linear", "quadratic")
NO_TREND = "none"
"""For a process whose mean is given in full, by a GPyTorch module."""


def basis(trend: str, z: Tensor, data: Tensor) -> Tensor:
    """The … × n × p basis values at `z` (… × n × d), for a process with data at `data`."""
    ones = torch.ones_like(z[..., :1])
    if trend in (NO_TREND, "constant"):
        return ones[..., :0] if trend == NO_TREND else ones
    # Far from the origin, uncentred powers would be nearly proportional to one another.
    z = z - data.detach().flatten(0, -2).mean(0)
    if trend == "linear":
        return torch.cat([ones, z], -1)
    i, j = torch.triu_indices(z.shape[-1], z.shape[-1], device=z.device)
    return torch.cat([ones, z, z[..., i] * z[..., j]], -1)


def basis_size(trend: str, dim: int) -> int:
    """The number p of coefficients. A fit needs more points than that."""
    sizes = {NO_TREND: 0, "constant": 1, "linear": dim + 1, "quadratic": (dim + 1) * (dim + 2) // 2}
    return sizes[trend]


def check_determined(trend: str, x: Tensor) -> None:
    """Refuse points `x` (… × n × d) that leave a coefficient or the process variance open."""
    n, dim = x.shape[-2:]
    if n <= (size := basis_size(trend, dim)):
        raise ValueError(
            f"A {trend} trend in {dim} inputs needs more than {size} points, got {n}. Add points "
            "or choose a simpler trend."
        )
    z = x / deviations(x)
    if size > 1 and (torch.linalg.matrix_rank(basis(trend, z, z), rtol=1e-7) < size).any():
        raise ValueError(
            f"The points do not determine a {trend} trend: an input takes too few values, or "
            "follows from the others. Add other points or choose a simpler trend."
        )


def deviations(x: Tensor) -> Tensor:
    """The standard deviation of each column of `x` (… × n × d), or 1 where it is constant."""
    rows = x.detach().flatten(0, -2)
    return torch.where((rows != rows[0]).any(0), rows.std(0, correction=0), 1.0)
