"""Reads the option `bounds`, which limits the points at which g may be called."""

import math
from collections.abc import Mapping
from typing import Any

from torchrel._base import is_real
from torchrel.inputs import Inputs, Limits
from torchrel.records.points import median_point

GivenBounds = Mapping[str, tuple[float | None, float | None]] | None
_EXAMPLE = "bounds={'t': (0.001, None)}"


def read_bounds(bounds: Any, inputs: Inputs) -> dict[str, Limits]:
    """Check the option `bounds`.

    Args:
        bounds: The option as the user gave it.
        inputs: The study's inputs. The median of each must lie within its bounds.

    Returns:
        The lower and upper limit of each random input that has bounds. An open end is infinite.
    """
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a dict by input, as in {_EXAMPLE}, not {bounds!r:.80}.")
    if unknown := [name for name in bounds if name not in inputs.variables]:
        raise ValueError(f"bounds names {unknown}, but the inputs are {list(inputs.variables)}.")
    limits = {name: _pair(name, bounds[name]) for name in inputs.variables if name in bounds}
    medians = inputs.arguments(median_point(inputs))
    for name, (lower, upper) in limits.items():
        if isinstance(medians[name], str):
            raise ValueError(f"The states of {name!r} are words, so it cannot have bounds.")
        median = float(medians[name].mean() if hasattr(medians[name], "mean") else medians[name])
        if not lower <= median <= upper:
            raise ValueError(
                f"The bounds of {name!r}, {lower:g} to {upper:g}, leave out its median, "
                f"{median:g}. Check their units. bounds says where g may be called, and does not "
                "change a distribution: for that, use TruncatedNormal or Uniform."
            )
    return {name: pair for name, pair in limits.items() if not is_real(inputs.variables[name])}


def _pair(name: str, given: Any) -> Limits:
    """Check the bounds that were `given` for the input `name`, and convert them to floats."""
    ends = given.tolist() if hasattr(given, "tolist") else given
    is_pair = isinstance(ends, list | tuple) and len(ends) == 2
    if not is_pair or not all(end is None or is_real(end) for end in ends):
        raise TypeError(
            f"The bounds of {name!r} must be a pair (lower, upper), with None for an open end, as "
            f"in {_EXAMPLE}. Got {given!r:.80}."
        )
    lower = -math.inf if ends[0] is None else float(ends[0])
    upper = math.inf if ends[1] is None else float(ends[1])
    if not lower < upper:
        raise ValueError(f"The bounds of {name!r} must be (lower, upper), not {given!r}.")
    return lower, upper
