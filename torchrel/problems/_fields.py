"""Gaussian random fields on [0, 1], as Karhunen–Loève series."""

from functools import cache

import numpy as np
from scipy import optimize
from torch import Tensor

from torchrel.inputs import Normal


def field_inputs(count: int) -> dict[str, Normal]:
    return {f"u{i + 1}": Normal(mean=0, std=1) for i in range(count)}


def midpoints(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


def exponential_field(u: Tensor, length: float, cells: int) -> Tensor:
    """`n × cells` values at the cells' midpoints, from the `n × k` leading terms.

    The whole series has unit variance and the correlation exp(−|s − t| / length).
    """
    return u @ u.new_tensor(_terms(u.shape[-1], length, cells))


@cache
def _terms(count: int, length: float, cells: int) -> np.ndarray:
    """√λₖ φₖ(t), for φₖ ∝ cos(ωₖ (t − ½) − kπ/2) and ωₖ = kπ + 2 arctan(1 / (length ωₖ))."""

    def residual(omega: float, k: int) -> float:
        return omega - k * np.pi - 2 * np.arctan2(1, length * omega)

    roots = [optimize.brentq(residual, k * np.pi, (k + 1) * np.pi, (k,)) for k in range(count)]
    omega, order = np.array(roots)[:, None], np.arange(count)[:, None]
    variance = 2 * length / (1 + (length * omega) ** 2)
    shape = np.cos(omega * (midpoints(cells) - 0.5) - order * np.pi / 2)
    return np.sqrt(2 * variance / (1 + variance)) * shape
