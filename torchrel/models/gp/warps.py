"""Increasing maps of g that keep its sign, and so its failure region."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

WARPS = {
    "asinh": "asinh(g/c)",
    "log_above": "log(1 + g/c)",
    "log_below": "−log(1 − g/c)",
}
_SIDE = {"log_above": 1.0, "log_below": -1.0}


@dataclass(frozen=True)
class Warp:
    """The value that a surrogate models in place of g.

    "asinh" tames large values of either sign. "log_above" suits a g with a floor, such as a
    ratio minus one; "log_below" one with a ceiling, such as a limit minus a positive response.
    """

    name: str = "none"
    c: Any = 1.0
    """A number, or a tensor that broadcasts against the values."""
    edge: float = 0.0
    """What is subtracted from g first. It is not zero only if the values of g are rounded."""

    @staticmethod
    def least_c(name: str, y: Tensor) -> Tensor:
        """The bound (…) that c must exceed for the warp to be defined at all of `y` (… × n)."""
        return (-_SIDE.get(name, 0.0) * y).amax(-1).clamp(min=0)

    def __call__(self, y: Tensor) -> Tensor:
        t = (y - self.edge if self.edge else y) / self.c
        if self.name in _SIDE:
            side = _SIDE[self.name]
            # A new value may lie beyond the floor or ceiling that was fitted before it came.
            return side * torch.log1p((side * t).clamp(min=-1 + 1e-12))
        return torch.asinh(t) if self.name == "asinh" else t

    def of_number(self, y: float) -> float:
        return float(self(torch.tensor(y, dtype=torch.float64, device="cpu")))

    def inverse(self, value: Tensor) -> Tensor:
        if self.name in _SIDE:
            side = _SIDE[self.name]
            return self.edge + self.c * side * torch.expm1(side * value)
        return self.edge + self.c * (torch.sinh(value) if self.name == "asinh" else value)

    def log_slope(self, y: Tensor) -> Tensor:
        """log dT/dy at each y."""
        y = y - self.edge if self.edge else y
        if self.name == "asinh":
            return -0.5 * (y.square() + self.c**2).log()
        return -(self.c + _SIDE.get(self.name, 0.0) * y).log()

    def log_slope_in_c(self, y: Tensor) -> Tensor:
        """The derivative of `log_slope` in c."""
        slope = self.log_slope(y).exp()
        return -self.c * slope.square() if self.name == "asinh" else -slope


NO_WARP = Warp()


def typical_size(y: Tensor) -> float:
    """The median of |y|, since a steep g has a few values that dwarf the rest. It is never 0."""
    return float(y.abs().median()) or float(y.abs().max()) or 1.0
