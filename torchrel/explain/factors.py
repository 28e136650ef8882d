"""What is checked by hand at a design point: signed α, design values and partial factors."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchrel._base.checks import finite
from torchrel.inputs import Inputs
from torchrel.inputs.derived.perturb import moments
from torchrel.inputs.joint.inputs import joint_of

# A design point this near the origin is the inputs' medians, and has no direction.
AT_ORIGIN = 1e-3
# In deviations. A mean this small is a zero that came out of quadrature.
_ZERO_MEAN = 1e-9
# An α this small has its sign by chance, so the input is neither a load nor a resistance.
_IDLE = 0.005


def design_values(
    inputs: Inputs, u: Tensor, point: Mapping[str, Any]
) -> tuple[dict[str, float], dict[str, float]]:
    """Each random input's α = −z/β and design value, at `u` (k), which g gets as `point`.

    z is the input's own normal score, so the design value is F⁻¹(Φ(−αβ)) whatever the dependence.
    A field has the length of its terms' z, with the sign and the value of the point at which it
    lies farthest from its median. A word has the value NaN.
    """
    joint, beta = joint_of(inputs), float(u.norm())
    scores = dict(zip(joint.random_names, joint.dependence.scores(u).tolist(), strict=True))
    alpha, values = {}, {}
    for name in dict.fromkeys(joint.owners):
        if name in joint.fields:
            terms = np.array([scores[term] for term in joint.terms[name]])
            local = joint.fields[name].modes @ terms
            farthest = np.abs(local).argmax()
            z, value = math.copysign(np.linalg.norm(terms), local[farthest]), point[name][farthest]
        else:
            z, value = scores[name], point[name]
        # Adding zero turns -0.0 into 0.0.
        alpha[name] = -z / beta + 0.0 if beta >= AT_ORIGIN else math.nan
        values[name] = math.nan if isinstance(value, str) else float(value)
    return alpha, values


def ratios_to_means(inputs: Inputs, values: Mapping[str, float]) -> dict[str, float]:
    """NaN where the mean is zero or there is none."""
    ratios = {}
    for name, value in values.items():
        mean, std = moments(inputs, name)
        is_zero = abs(mean) <= (_ZERO_MEAN * std if math.isfinite(std) else 0)
        ratios[name] = value / mean if math.isfinite(mean) and not is_zero else math.nan
    return ratios


def partial_factor(alpha: float, value: float, characteristic: float) -> float:
    """x_k/x_d for a resistance and x_d/x_k for a load. A negative load is unsafe when low."""
    ratio = value / characteristic
    if not (abs(alpha) >= _IDLE and ratio > 0):
        return math.nan
    return 1 / ratio if alpha * characteristic > 0 else ratio


def read_characteristic(given: Any, names: Collection[str]) -> dict[str, float]:
    """Checked values, for some of the random inputs `names`."""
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
