"""A plane whose height and slopes vary with a periodic input, as a short Fourier series."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrel.models.gp import Form, ParameterPrior, TrainingData
from torchrel.models.gp.likelihood import Solution
from torchrel.models.gp.parts import Effort, KernelPart, Slot
from torchrel.models.parts.terms import Linear, Terms

# The usual radius of an angle's circle. Dividing by it gives harmonics of size one.
_RADIUS = 2.0


@dataclass(frozen=True)
class Harmonics(Terms):
    """It takes the place of the linear trend, and so goes with any other structure.

    The groups are the plane; the second harmonic of each angle; and the products of the other
    inputs with the first harmonics, and with the second. A load that is resolved along an axis, or
    has a directional coefficient, is such a product.
    """

    sines: tuple[int, ...]
    """The column of each angle's sine. The cosines are the last columns, in the same order."""
    slot = Slot.LINEAR

    def phrases(self) -> dict[str, str]:
        return {"trend": "linear trend", "angles": "angular terms"}

    @classmethod
    def restored(cls, choices: tuple[Any, ...], rivals: tuple[KernelPart, ...]) -> "Harmonics":
        return cls(tuple(choices[0]))

    def groups(self, width: int) -> tuple[int, ...]:
        pairs = 2 * len(self.sines)
        others = (width - 2 * pairs) // (1 + 2 * pairs)
        return others + pairs, pairs, others * pairs, others * pairs

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        return ParameterPrior.normal(4, (-12, 20), 0.0, 2.0, 5.0)

    def inputs(self, z: Tensor) -> Tensor:
        dim, count = z.shape[-1], len(self.sines)
        sines, cosines = z[..., list(self.sines)] / _RADIUS, z[..., dim - count :] / _RADIUS
        others = z[..., [j for j in range(dim - count) if j not in self.sines]]
        first = torch.cat([sines, cosines], -1)
        second = torch.cat([2 * sines * cosines, cosines**2 - sines**2], -1)
        products = [
            (each.unsqueeze(-1) * others.unsqueeze(-2)).flatten(-2) for each in (first, second)
        ]
        return torch.cat([z, second, *products], -1) / math.sqrt(dim)

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        if isinstance(form[Slot.LINEAR], Harmonics):
            yield form.with_parts(Linear())
        elif training.angles:
            yield form.with_parts(Harmonics(training.angles))

    def effort(self, neighbour: Form) -> Effort:
        return Effort.NONE if neighbour[self.slot] == self else Effort.MORE_STEPS

    def borrowed(self, default: Tensor, form: Form, neighbour: Solution) -> Tensor:
        return neighbour.theta_of(self.slot).expand(len(default))
