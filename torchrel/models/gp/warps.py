"""Increasing maps of g that keep its sign, and so its failure region."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

WARPS = {
    "none": "g",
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
    """What is taken off g first, if its values are rounded."""

    @staticmethod
    def least_c(name: str, y: Tensor) -> Tensor:
        """The warp is defined at all of `y` (… × n) for any c above this (…)."""
        return (-_SIDE.get(name, 0.0) * y).amax(-1).clamp(min=0)

    def __call__(self, y: Tensor) -> Tensor:
        t = (y - self.edge) / self.c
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

    def log_slope(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """log dT/dy at each y, and its derivative in c."""
        y = y - self.edge
        if self.name == "asinh":
            square = y.square() + self.c**2
            return -0.5 * square.log(), -self.c / square
        distance = self.c + _SIDE.get(self.name, 0.0) * y
        return -distance.log(), -1 / distance


NO_WARP = Warp()
