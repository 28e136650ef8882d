"""A warp of the values, whose constant c is fitted with the kernel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchrel.models.gp import Form, ParameterPrior, TrainingData
from torchrel.models.gp.likelihood import Equations, Sensitivities
from torchrel.models.gp.parts import Derivatives, Effort, Part, Slot
from torchrel.models.gp.warps import BASIC_WARPS, WARPS, Warp, typical_size

# Log prior odds against a warp, and against one of the powers. Those suit fewer models, and their
# inverses are less reliable far from the runs.
_PENALTY, _PENALTY_OF_POWER = 1.0, 3.0


class _Values(NamedTuple):
    y: Tensor
    values: Tensor
    """`y` without its bounds. Only a value has a density, which the warp's slope changes."""
    least_c: float
    typical: float


@dataclass(frozen=True)
class Warping(Part):
    """The `Warp` of that name. Its parameter is log((c − the least c) / the typical |g|)."""

    name: str
    slot = Slot.WARP

    def phrases(self) -> dict[str, str]:
        return {"values": WARPS[self.name]}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        return ParameterPrior.normal(1, (-14, 5), 0.0, 2.5)

    def prepare(self, form: Form, training: TrainingData) -> _Values:
        y = form.values(training)
        values = y[training.valued]
        return _Values(y, values, float(Warp.least_c(self.name, y)), typical_size(values))

    def contribute(self, theta: Tensor, prepared: _Values, equations: Equations) -> None:
        c = prepared.least_c + prepared.typical * math.exp(theta)
        equations.warp = warp = Warp(self.name, c)
        equations.values = warp(prepared.y)
        equations.log_slope = float(warp.log_slope(prepared.values).mean())

    def derivatives(self, theta: Tensor, prepared: _Values, at: Sensitivities) -> Derivatives:
        warp, y = at.solution.equations.warp, prepared.y
        c_change = warp.c - prepared.least_c
        # Each warp is a function of y / c, so ∂T/∂c = −T′(y) y / c.
        factor = -c_change / warp.c / math.sqrt(at.solution.variance)
        change = y * warp.log_slope(y).exp() * factor
        of_slope = c_change * at.freedom * warp.log_slope_in_c(prepared.values).mean()
        gradient = at.alpha @ change - of_slope
        return gradient.view(1), -math.sqrt(2) * change.unsqueeze(0)

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        # Noise that has a known size in g has no known size in a warp of g.
        if training.observed.noise is None:
            yield form.without(cls.slot)
            # Each warp costs a fit, so the powers are tried only once some warp has won. They are
            # not tried for a range of levels, some of which may lie far from the runs.
            is_warped = form[cls.slot] is not None and training.levels is None
            yield from map(form.with_parts, map(Warping, WARPS if is_warped else BASIC_WARPS))

    def penalty(self, training: TrainingData) -> float:
        return _PENALTY if self.name in BASIC_WARPS else _PENALTY_OF_POWER

    def effort(self, neighbour: Form) -> Effort:
        return Effort.NONE
