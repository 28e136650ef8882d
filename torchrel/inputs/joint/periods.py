"""Periodic inputs, such as a heading: checks their periods, and moves values by whole turns."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base import is_real
from torchrel._base.arrays import on_host

if TYPE_CHECKING:
    from torchrel.inputs.joint.transform import Joint

# A full turn and a half turn, the periods of a direction and of an axis.
DEGREES, RADIANS = (360.0, 180.0), (2 * math.pi, math.pi)
# A number this close to one of those is taken for it, as 6.28 is for 2π.
_TYPED_RTOL = 3e-3
# An input's bulk lies between these normal scores, which leave out 0.05 % of it.
BULK = np.array([-3.5, 3.5])
# If the period is in radians and the values span more turns than this, they are in degrees.
_MOST_TURNS = 8
# A value moves to another turn only if the log density is higher there by this much. A normal
# density falls so far at 9 deviations, so the points that a study asks for stay as they are.
_FAR_LIKELIER = 40.5


def typed_for(value: float, exact: tuple[float, ...]) -> float | None:
    """The one of the `exact` numbers that `value` is a rounded copy of, if any."""
    return next((each for each in exact if math.isclose(value, each, rel_tol=_TYPED_RTOL)), None)


def read_periods(given: Any, joint: "Joint") -> dict[str, float]:
    """Checks the argument `periodic` of `Inputs`, and returns it in the order of the inputs."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            "periodic must be a dict of periods by input, as in {'heading': 360}, "
            f"not {given!r:.80}."
        )
    for name, period in given.items():
        if name not in joint.keywords:
            raise ValueError(f"periodic names {name!r}, but the inputs are {list(joint.keywords)}.")
        if not (is_real(period) and 0 < period < math.inf):
            raise ValueError(
                f"The period of {name!r} must be a positive number in that input's units, such as "
                f"360 or 2 * math.pi, not {period!r:.80}."
            )
        if name in joint.constants or name in joint.fields:
            kind = "a constant" if name in joint.constants else "a random field"
            raise ValueError(
                f"{name!r} is {kind}, and only a random number can be periodic. Leave it out of "
                "periodic."
            )
        if any(states.name == name and states.law.has_words for states in joint.discrete):
            raise ValueError(
                f"The states of {name!r} are words, so it cannot be periodic. Give them as angles, "
                "as in Discrete({0: 0.4, 90: 0.1, 180: 0.2, 270: 0.3})."
            )
        _check_units(name, float(period), *joint.along(name, on_host(BULK))[0].tolist())
    return {name: float(given[name]) for name in joint.keywords if name in given}


def may_be_radians(period: float, low: float, high: float) -> bool:
    """Whether the period is in degrees, but values from `low` to `high` look like radians."""
    size = max(abs(low + high) / 2, high - low)
    return period in DEGREES and size <= RADIANS[0] * (1 + _TYPED_RTOL)


def check_moves(name: str, period: float, told: np.ndarray, moved: np.ndarray) -> None:
    """Refuses values in degrees for an input in radians, before wrapping hides the mistake."""
    far = told[np.isfinite(told) & ~np.isclose(told, moved, rtol=0, atol=_MOST_TURNS * RADIANS[0])]
    if typed_for(period, RADIANS) and len(far):
        raise ValueError(
            f"{name} = {far[0]:g} looks like degrees, but that input has a period of {period:.4g}. "
            "Convert the column to radians, or reduce it by whole periods."
        )


def _check_units(name: str, period: float, low: float, high: float) -> None:
    """Refuses a period in degrees if values from `low` to `high` are radians, and the reverse."""
    if may_be_radians(period, low, high) and (turn := typed_for(high - low, RADIANS)):
        unit, cure = "radians", "2 * math.pi" if turn == RADIANS[0] else "math.pi or 2 * math.pi"
    elif typed_for(period, RADIANS) and high - low > _MOST_TURNS * RADIANS[0]:
        unit, cure = "degrees", "360"
    else:
        return
    raise ValueError(
        f"{name!r} ranges from about {low:.3g} to {high:.3g}, which looks like {unit}, but its "
        f"period is {period:.4g}. Give the period in the input's own units: {cure}."
    )


def likeliest_turn(
    x: Tensor, period: float, median: Tensor, log_density: Callable[[Tensor], Tensor]
) -> Tensor:
    """Shifts values by whole periods, from outside an input's likely range into it.

    Args:
        x: Values of the input.
        period: Its period.
        median: Its median, which for a conditional input differs from value to value.
        log_density: Its log density, as a function of values like `x`.

    Returns:
        Values like `x`. One stays as it is unless another turn is far likelier.
    """
    nearest = ((median - x) / period).round()
    # A skewed input may take a value only in the turn beside the one nearest to its median.
    turns = torch.stack([x + period * (nearest + step) for step in (0, -1, 1)])
    densities = torch.stack([log_density(each) for each in turns])
    best, turn = densities.nan_to_num(-math.inf, math.inf, -math.inf).max(0, keepdim=True)
    return torch.where(best[0] > log_density(x) + _FAR_LIKELIER, turns.gather(0, turn)[0], x)
