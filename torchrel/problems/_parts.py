"""Building blocks that several problems share: inputs, rotations, fields and a solver's errors."""

from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchrel.inputs import Inputs, Normal

# The multiplier of the hash in `mesh_noise`. It is odd, has well-mixed bits, and is below 2³¹, so
# that its product with a 32-bit word does not overflow.
_MULTIPLIER, _WORD = 0x45D9F3B, 2**32


def inputs(correlation: Any = None, /, *, field_terms: Any = 0, **variables: Any) -> Inputs:
    """Declares the inputs of a problem by keyword.

    Args:
        correlation: As for `Inputs`.
        field_terms: The number of standard normal inputs u1, u2, … that follow the others, as the
            coefficients of an `exponential_field`.
        **variables: The distribution of each other input, in the order of g's columns.

    Returns:
        The inputs.
    """
    terms = {f"u{i + 1}": Normal(mean=0, std=1) for i in range(field_terms)}
    return Inputs(variables | terms, correlation)


def rotate(u: Tensor, seed: int) -> Tensor:
    """Returns n × d points after a random rotation, which `seed` selects.

    It hides a problem's structure from a surrogate that relies on the coordinate axes. Standard
    normal points stay standard normal, so Pf is unchanged.
    """
    return u @ u.new_tensor(_orthogonal_matrix(u.shape[-1], seed))


@cache
def _orthogonal_matrix(dim: int, seed: int) -> np.ndarray:
    # The stream of `RandomState` is the same in all NumPy releases, unlike that of `Generator`.
    q, r = np.linalg.qr(np.random.RandomState(seed).standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))


def midpoints(cells: int) -> np.ndarray:
    """Returns the midpoints of that many equal cells of the interval [0, 1]."""
    return (np.arange(cells) + 0.5) / cells


def exponential_field(u: Tensor, length: float, cells: int) -> Tensor:
    """Evaluates a Gaussian field on [0, 1] by the first k terms of its Karhunen–Loève series.

    Args:
        u: The standard normal coefficients of those terms, n × k.
        length: The correlation length. The whole series has unit variance, and the correlation
            exp(−|s − t| / length).
        cells: The number of equal cells.

    Returns:
        The field at the cells' midpoints, n × cells.
    """
    return u @ u.new_tensor(_terms(u.shape[-1], length, cells))


@cache
def _terms(count: int, length: float, cells: int) -> np.ndarray:
    """The modes √λₖ φₖ(t) of that series at the cells' midpoints, count × cells.

    The eigenfunctions are φₖ ∝ cos(ωₖ (t − ½) − kπ/2), where ωₖ = kπ + 2 arctan(1 / (length ωₖ)).
    """

    def residual(omega: float, k: int) -> float:
        return omega - k * np.pi - 2 * np.arctan2(1, length * omega)

    roots = [optimize.brentq(residual, k * np.pi, (k + 1) * np.pi, (k,)) for k in range(count)]
    omega, order = np.array(roots)[:, None], np.arange(count)[:, None]
    variance = 2 * length / (1 + (length * omega) ** 2)
    shape = np.cos(omega * (midpoints(cells) - 0.5) - order * np.pi / 2)
    return np.sqrt(2 * variance / (1 + variance)) * shape


def mesh_noise(x: Tensor) -> Tensor:
    """Returns a standard normal value for each of n × d points, from a hash of the point's bits.

    It imitates the error of a mesh that is generated anew for each run: the same point always gives
    the same value, and a neighbour, however close, gives an unrelated one.
    """
    state = torch.zeros_like(x[..., 0], dtype=torch.int64)
    for word in x.double().contiguous().view(torch.int32).unbind(-1):
        state = (state + word) % _WORD
        for _ in range(3):
            state = (state ^ (state >> 16)) * _MULTIPLIER % _WORD
    return torch.special.ndtri((state.double() + 0.5) / _WORD).to(x.dtype)


def printed(values: Tensor, digits: int) -> Tensor:
    """Returns the values rounded to that many significant digits, as a solver prints them."""
    exponent = values.abs().log10().floor().nan_to_num(neginf=0)
    scale = 10 ** (digits - 1 - exponent)
    return (values * scale).round() / scale
