"""Increasing maps of g that keep its sign, and so its failure region."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

BASIC_WARPS = {
    "asinh": "asinh(g/c)",
    "log_above": "log(1 + g/c)",
    "log_below": "−log(1 − g/c)",
}
WARPS = BASIC_WARPS | {
    "square_above": "((1 + g/c)² − 1)/2",
    "root_below": "2 − 2 √(1 − g/c)",
    "reciprocal_below": "g/(c − g)",
}
# All but asinh are Box–Cox transforms of 1 + side · g/c. These are their sides and powers.
_BOX_COX = {
    "log_above": (1.0, 0.0),
    "log_below": (-1.0, 0.0),
    "square_above": (1.0, 2.0),
    "root_below": (-1.0, 0.5),
    "reciprocal_below": (-1.0, -1.0),
}
# A power maps g onto a half-line, and a Gaussian prediction can fall outside it. The inverse is
# then taken at this distance from the half-line's end, which keeps it finite.
_INSIDE_RANGE = 1e-3


@dataclass(frozen=True)
class Warp:
    """The value that a surrogate models in place of g.

    "asinh" tames large values of either sign. "log_above" suits a g with a floor, such as a
    ratio minus one; "log_below" one with a ceiling, such as a limit minus a positive response.
    "square_above" straightens a g that falls like a square root as a collapse comes near.
    "root_below" suits a response that grows from nothing like a square, as an overflow does, and
    "reciprocal_below" one that runs away once the structure has failed.
    """

    name: str = "none"
    c: Any = 1.0
    """A number, or a tensor that broadcasts against the values."""
    edge: float = 0.0
    """What is subtracted from g first. It is not zero only if the values of g are rounded."""

    @staticmethod
    def least_c(name: str, y: Tensor) -> Tensor:
        """The bound (…) that c must exceed for the warp to be defined at all of `y` (… × n)."""
        side, _ = _BOX_COX.get(name, (0.0, 0.0))
        return (-side * y).amax(-1).clamp(min=0)

    def __call__(self, y: Tensor) -> Tensor:
        t = (y - self.edge if self.edge else y) / self.c
        if self.name in _BOX_COX:
            side, power = _BOX_COX[self.name]
            # A new value may lie beyond the floor or ceiling that was fitted before it came.
            log = torch.log1p((side * t).clamp(min=-1 + 1e-12))
            return side * (torch.expm1(power * log) / power if power else log)
        return torch.asinh(t) if self.name == "asinh" else t

    def of_number(self, y: float) -> float:
        return float(self(torch.tensor(y, dtype=torch.float64, device="cpu")))

    def inverse(self, value: Tensor) -> Tensor:
        if self.name in _BOX_COX:
            side, power = _BOX_COX[self.name]
            log = side * value
            if power:
                log = torch.log1p((power * log).clamp(min=_INSIDE_RANGE - 1)) / power
            return self.edge + self.c * side * torch.expm1(log)
        return self.edge + self.c * (torch.sinh(value) if self.name == "asinh" else value)

    def log_slope(self, y: Tensor) -> Tensor:
        """log dT/dy at each y."""
        y = y - self.edge if self.edge else y
        if self.name == "asinh":
            return -0.5 * (y.square() + self.c**2).log()
        side, power = _BOX_COX.get(self.name, (0.0, 0.0))
        shifted = self.c + side * y
        return power * (shifted / self.c).log() - shifted.log() if power else -shifted.log()

    def log_slope_in_c(self, y: Tensor) -> Tensor:
        """The derivative of `log_slope` in c."""
        y = y - self.edge if self.edge else y
        if self.name == "asinh":
            return -self.c / (y.square() + self.c**2)
        side, power = _BOX_COX.get(self.name, (0.0, 0.0))
        return (power - 1) / (self.c + side * y) - power / self.c


NO_WARP = Warp()


def typical_size(y: Tensor) -> float:
    """The median of |y|, since a steep g has a few values that dwarf the rest. It is never 0."""
    return float(y.abs().median()) or float(y.abs().max()) or 1.0
