"""What is checked by hand at a design point: signed α, design values and partial factors."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchrel._base import finite
from torchrel.inputs import Inputs, joint_of, moments

# A design point this close to the origin is the inputs' medians, and has no direction.
AT_ORIGIN = 1e-3
# A mean of less than this many standard deviations is zero, apart from the error of quadrature.
_ZERO_MEAN = 1e-9
# The sign of a smaller α is accidental, so its input is neither a load nor a resistance.
_IDLE = 0.005


def design_values(
    inputs: Inputs, z: Tensor, beta: float, point: Mapping[str, Any]
) -> tuple[dict[str, float], dict[str, float]]:
    """Compute each random input's α = −z/β and its design value.

    z is the input's own normal score, so the design value is F⁻¹(Φ(−αβ)) whatever the dependence.
    For a random field, |z| is the norm of its terms' scores. Its sign and the design value are
    those of the point at which the field lies farthest from its median.

    Args:
        inputs: The random variables.
        z: The design point's normal scores (k).
        beta: Its distance from the origin of standard normal space.
        point: The same point, as the keywords of g.

    Returns:
        The α and the design values, by input. The design value of a word or an angle is NaN, since
        it has no ratio to another.
    """
    joint = joint_of(inputs)
    scores = dict(zip(joint.random_names, z.tolist(), strict=True))
    alpha, values = {}, {}
    for name in dict.fromkeys(joint.owners):
        if name in joint.fields:
            terms = np.array([scores[term] for term in joint.terms[name]])
            local = joint.fields[name].modes @ terms
            farthest = np.abs(local).argmax()
            own = math.copysign(np.linalg.norm(terms), local[farthest])
            value = point[name][farthest]
        else:
            own, value = scores[name], point[name]
        # Adding zero turns -0.0 into 0.0.
        alpha[name] = -own / beta + 0.0 if beta >= AT_ORIGIN else math.nan
        values[name] = math.nan if isinstance(value, str) or name in joint.periods else float(value)
    return alpha, values


def ratios_to_means(inputs: Inputs, values: Mapping[str, float]) -> dict[str, float]:
    """Divide each of the `values` by its input's mean. A zero or missing mean gives NaN."""
    ratios = {}
    for name, value in values.items():
        mean, std = moments(inputs, name)
        is_zero = abs(mean) <= (_ZERO_MEAN * std if math.isfinite(std) else 0)
        ratios[name] = value / mean if math.isfinite(mean) and not is_zero else math.nan
    return ratios


def partial_factor(alpha: float, value: float, characteristic: float) -> float:
    """Return x_k/x_d for a resistance and x_d/x_k for a load, or NaN if there is no such factor.

    x_d is the design `value` and x_k the `characteristic` one. An input counts as a load if it is
    unsafe when large in size, so a negative load is one that is unsafe when low.
    """
    ratio = value / characteristic
    if not (abs(alpha) >= _IDLE and ratio > 0):
        return math.nan
    return 1 / ratio if alpha * characteristic > 0 else ratio


def read_characteristic(given: Any, names: Collection[str]) -> dict[str, float]:
    """Check and return the `given` characteristic values, for some of the random inputs `names`."""
    if not isinstance(given, Mapping):
        raise TypeError(
            "characteristic must be a dict of values by input, as in {'R': 250, 'S': 200}, "
            f"not {given!r}."
        )
    values = {}
    for name, value in given.items():
        if name not in names:
            raise ValueError(
                f"characteristic names {name!r}, which is not a random input. Those are "
                f"{', '.join(map(repr, names))}."
            )
        values[name] = finite(value, f"The characteristic value of {name!r}")
        if not values[name]:
            raise ValueError(
                f"The characteristic value of {name!r} is 0, so nothing has a ratio to it. "
                "Leave it out."
            )
    return values
