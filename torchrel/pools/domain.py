"""The space that a study's points are drawn in."""

from dataclasses import dataclass

from torch import Tensor

from torchrel.inputs import Inputs
from torchrel.pools.draws import Draws


@dataclass(frozen=True)
class Domain:
    inputs: Inputs
    draws: Draws

    def as_told(self, u: Tensor) -> Tensor:
        """Where points will be once they are evaluated: near a bound, float64 moves them."""
        return self.inputs.to_normal(self.inputs.to_physical(u))
