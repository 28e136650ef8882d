"""What a solver does to a smooth response: mesh noise, and few printed digits."""

import torch
from torch import Tensor

# Odd, with well-mixed bits, and below 2³¹ so that no product with 32 bits overflows.
_MULTIPLIER = 0x45D9F3B
_WORD = 2**32


def mesh_noise(x: Tensor) -> Tensor:
    """A standard normal value for each of `n × d` points, hashed from the point's bits.

    The same point gives the same value, and a neighbour, however close, an unrelated one.
    """
    state = torch.zeros_like(x[..., 0], dtype=torch.int64)
    for word in x.double().contiguous().view(torch.int32).unbind(-1):
        state = (state + word) % _WORD
        for _ in range(3):
            state = (state ^ (state >> 16)) * _MULTIPLIER % _WORD
    return torch.special.ndtri((state.double() + 0.5) / _WORD).to(x.dtype)


def printed(values: Tensor, digits: int) -> Tensor:
    """Rounded to that many significant digits."""
    exponent = values.abs().log10().floor().nan_to_num(neginf=0)
    scale = 10 ** (digits - 1 - exponent)
    return (values * scale).round() / scale
