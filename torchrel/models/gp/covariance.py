"""A prior covariance: the sum of kernel parts at given parameters."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchrel.models.gp.parts import KernelPart, Slot

PartInputs = list[Tensor]
"""What each part reads at some points. It is computed once, and used for many covariances."""


@dataclass(frozen=True)
class Covariance:
    """Relative to the process variance. Each of `terms` is a part and its parameters."""

    terms: tuple[tuple[KernelPart, Tensor], ...]

    def without(self, slot: Slot) -> "Covariance":
        return Covariance(tuple(term for term in self.terms if term[0].slot != slot))

    def inputs(self, z: Tensor) -> PartInputs:
        """The parts' inputs at the coordinates `z` (… × n × d)."""
        return [part.inputs(z) for part, _ in self.terms]

    def between(self, a: PartInputs, b: PartInputs) -> Tensor:
        """The … × n × m matrix for the inputs at n points and at m points."""
        triples = zip(self.terms, a, b, strict=True)
        return _sum(part.covariance(theta, left, right) for (part, theta), left, right in triples)

    def matrix(self, z: Tensor) -> Tensor:
        """The … × n × n matrix among the coordinates `z`."""
        inputs = self.inputs(z)
        return self.between(inputs, inputs)

    def blocks(self, a: PartInputs, b: PartInputs, rows: int) -> Iterator[Tensor]:
        """The matrix of `between`, `rows` rows at a time."""
        triples = zip(self.terms, a, b, strict=True)
        each = [part.blocks(theta, left, right, rows) for (part, theta), left, right in triples]
        return map(_sum, zip(*each, strict=True))

    def variances(self, a: PartInputs) -> Tensor:
        """The prior variance at each point."""
        pairs = zip(self.terms, a, strict=True)
        return _sum(part.variances(theta, inputs) for (part, theta), inputs in pairs)

    def smooth_within(self) -> Tensor | None:
        """The distances (d) over which a polynomial of low order reproduces all parts, if any."""
        distances = [part.smooth_within(theta) for part, theta in self.terms]
        known = [each for each in distances if each is not None]
        return reduce(torch.minimum, known) if len(known) == len(distances) else None


def _sum(matrices: Iterable[Tensor]) -> Tensor:
    """The sum is formed in place, unless autograd may need the terms again."""
    return reduce(lambda a, b: a + b if a.requires_grad else a.add_(b), matrices)
