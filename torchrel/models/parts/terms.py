"""Terms of the trend whose coefficients have a normal prior.

Such terms are a covariance, Σ variance · column(a) · column(b). The model therefore stays a
Kriging, and the evidence can weigh them, which it could not under a flat prior.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchrel.models.gp import Features, Form, ParameterPrior, TrainingData
from torchrel.models.gp.likelihood import Equations, Sensitivities, Solution
from torchrel.models.gp.parts import Derivatives, KernelPart, Layout, Slot

# The log variances from which new terms start: they may explain some, most or all of g.
_STARTS = (-3.0, 3.0, 8.0, 13.0)


@dataclass(frozen=True)
class Terms(KernelPart):
    """`inputs` gives the columns. The parameters are the log variances of groups of them."""

    def groups(self, width: int) -> tuple[int, ...]:
        """The sizes of the groups, among `width` columns."""
        return (width,)

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        # The number of groups is the same at any width.
        return ParameterPrior.normal(len(self.groups(0)), (-14, 20), 0.0, 8.0)

    def _by_column(self, theta: Tensor, width: int) -> Tensor:
        pairs = zip(theta.exp(), self.groups(width), strict=True)
        return torch.cat([variance.expand(size) for variance, size in pairs])

    def covariance(self, theta: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return next(self.blocks(theta, a, b, max(a.shape[-2], 1)))

    def blocks(self, theta: Tensor, a: Tensor, b: Tensor, rows: int) -> Iterator[Tensor]:
        weighted = (b * self._by_column(theta, b.shape[-1])).mT
        return (block @ weighted for block in a.split(rows, -2))

    def variances(self, theta: Tensor, a: Tensor) -> Tensor:
        return a.square() @ self._by_column(theta, a.shape[-1])

    def random_features(self, theta: Tensor, count: int, like: Tensor) -> Features:
        deviations = self._by_column(theta, like.shape[-1]).sqrt()
        return lambda columns: columns * deviations.to(columns)

    # In a fit the columns stay the same, so each group's matrix of products is computed once.
    def prepare(self, form: Form, training: TrainingData) -> Tensor:
        columns = super().prepare(form, training)
        groups = columns.split(self.groups(columns.shape[1]), 1)
        return torch.stack([group @ group.T for group in groups])

    def contribute(self, theta: Tensor, prepared: Tensor, equations: Equations) -> None:
        assert equations.matrix is not None
        equations.matrix.view(-1).addmv_(prepared.flatten(1).T, theta.exp())

    def derivatives(self, theta: Tensor, prepared: Tensor, at: Sensitivities) -> Derivatives:
        variances = theta.exp()
        gradient = (prepared.flatten(1) @ at.weights.flatten()).mul_(variances).mul_(0.5)
        return gradient, (prepared @ at.alpha).mul_(variances.unsqueeze(1))


@dataclass(frozen=True)
class Linear(Terms):
    """A plane through the origin. Every form of the search has it."""

    slot = Slot.LINEAR

    def phrases(self) -> dict[str, str]:
        return {"trend": "linear trend"}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        return ParameterPrior.normal(1, (-12, 20), 0.0, 5.0)

    def inputs(self, z: Tensor) -> Tensor:
        return z / math.sqrt(z.shape[-1])

    def smooth_within(self, theta: Tensor) -> Tensor:
        return torch.full_like(theta, math.inf)


@dataclass(frozen=True)
class ShapedTerms(Terms):
    """Terms whose columns depend on a `shape`, which is fitted in turns with θ.

    The shape is a vector whose meaning is the subclass's own. It is no choice of the form: two
    forms that differ only in it are equal.
    """

    shape: Tensor = field(default=torch.empty(0, device="cpu"), compare=False, kw_only=True)

    def with_shape(self, shape: Tensor) -> Self:
        return replace(self, shape=shape)

    @abstractmethod
    def refitted(self, z: Tensor, fit: Solution) -> Self:
        """With the shape that best suits the values and the kernel of `fit`, at its points `z`."""

    def started(self, form: Form, neighbour: Solution) -> Self:
        """With a first shape for `form`, which has been made from the neighbour's form."""
        return self.updated(form, neighbour.training)

    def updated(self, form: Form, training: TrainingData) -> Self:
        """With its shape from an earlier step brought up to date with the present data."""
        return self

    def memberships(self, z: Tensor) -> Tensor:
        """If it `divides` the space: how far each of its K regions holds each point, n × K."""
        raise NotImplementedError

    def sparsest(self, z: Tensor) -> Tensor:
        """If it `divides` the space: the rows of the points in the region that has the fewest."""
        raise NotImplementedError

    def guesses(self, mean: Tensor, layout: Layout, training: TrainingData) -> list[Tensor]:
        guesses = [mean.clone() for _ in _STARTS]
        for guess, weight in zip(guesses, _STARTS, strict=True):
            guess[layout[self.slot]], guess[layout[Slot.LINEAR]] = weight, max(weight, 2.0)
        return guesses


def terms_of(form: Form) -> ShapedTerms | None:
    """The form's terms with a shape, if it has any."""
    extra = form[Slot.EXTRA]
    return extra if isinstance(extra, ShapedTerms) else None
