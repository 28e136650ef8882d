"""Checks of the numbers that users pass as arguments."""

import math
import numbers
from typing import Any

import numpy as np
from torch import Tensor


def is_real(value: Any) -> bool:
    """Returns whether this is a single real number of Python, NumPy or torch. A bool is not."""
    if isinstance(value, np.ndarray | Tensor) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def finite(value: Any, what: str) -> float:
    """Checks that an argument is a finite real number.

    Args:
        value: The argument.
        what: How the error message begins, such as "The mean of a Normal".

    Returns:
        The number as a float.
    """
    if not is_real(value):
        raise TypeError(f"{what} must be a number, not {value!r}.")
    number = float(value.item() if isinstance(value, Tensor) else value)
    if not math.isfinite(number):
        raise ValueError(f"{what} must be finite, not {number}.")
    return number + 0.0  # Turns -0.0 into 0.0, so that equal inputs are written alike.


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raises an error, which calls the argument `name`, unless `value` is an integer ≥ `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def float_array(values: Any, what: str) -> np.ndarray:
    """Converts an argument to an array, or raises a TypeError if it holds anything but numbers.

    Args:
        values: A number, sequence, array, tensor or pandas object. Masked entries become NaN.
        what: How the error message begins, such as "The points of a RandomField".

    Returns:
        A float64 copy.
    """
    try:
        if isinstance(values, Tensor):
            values = values.detach().cpu().tolist()
        elif isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), math.nan)
        if np.iscomplexobj(values):
            raise TypeError("these are complex")
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be numbers only: {error}.") from None
