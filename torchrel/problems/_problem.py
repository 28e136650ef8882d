"""A reliability problem whose answer is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torchrel.inputs import Inputs


@dataclass(frozen=True)
class Problem:
    """A limit state, its inputs, and a reference failure probability with a standard error ≤ 0.2 %.

    Attributes:
        name: The name that `problems.get` takes.
        g: Maps `n × d` points in physical units, in the order of `inputs.names`, to `n` margins
            on the same device, or to `n × m` for a system. Failure is g ≤ 0.
        inputs: The random variables.
        pf: The reference failure probability.
        system: How the `m` margins of a system combine; None for a single margin.
    """

    name: str
    g: Callable[[Tensor], Tensor]
    inputs: Inputs
    pf: float
    system: Literal["series", "parallel"] | None = None
