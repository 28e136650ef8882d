"""Terms of the trend whose shape is itself fitted to the data.

Each kind gives columns that are linear in its coefficients, so the model stays a Kriging, with a
normal prior on those coefficients. Between fits of the kernel, `refitted` moves the shape.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.gp.forms import DECAYS, LAGS, LEAST_SERIES
from torchrel.models.gp.likelihood import LikelihoodValue
from torchrel.models.gp.process import jittered_cholesky

Features = Callable[[Tensor], Tensor]

# A plane that matters lies about this many deviations out, so its intercept is this many slopes.
_INTERCEPT = 3.0
# Regressions that only suggest a direction are shrunk this much, as they may lack points.
_SHRINKAGE = 1e-4


@dataclass(frozen=True)
class Terms(ABC):
    shape: Tensor
    """A vector, whose meaning is the kind's own."""

    @abstractmethod
    def __call__(self, z: Tensor) -> Tensor:
        """The columns (… × n × T) at `z` (… × n × d), in the groups of `Form.term_sizes`."""

    @abstractmethod
    def refitted(self, z: Tensor, fit: LikelihoodValue) -> Self:
        """With the shape that best suits the values and the kernel of `fit`."""

    def sparsest(self, z: Tensor) -> Tensor | None:
        """If the terms divide the points, the rows of the part that has the fewest."""
        return None


@dataclass(frozen=True)
class WithTerms:
    """Features followed by the columns of `terms`."""

    features: Features
    terms: Terms

    def __call__(self, u: Tensor) -> Tensor:
        z = self.features(u)
        return torch.cat([z, self.terms(z)], -1)


def plane_basis(z: Tensor) -> Tensor:
    """… × n × (1 + d), scaled so that one prior variance suits all coefficients."""
    return torch.cat([torch.full_like(z[..., :1], _INTERCEPT), z / math.sqrt(z.shape[-1])], -1)


def slopes(z: Tensor, y: Tensor, others: Tensor | None = None) -> Tensor:
    """Of the least-squares plane through `y` (n, or n × m), beside any `others` columns."""
    columns = z if others is None else torch.cat([z, others], 1)
    columns = columns - columns.mean(0)
    gram = columns.T @ columns
    gram.diagonal().mul_(1 + _SHRINKAGE).add_(1e-12)
    return torch.linalg.solve(gram, columns.T @ y)[: z.shape[1]]


def whitener(covariance: Tensor) -> Tensor:
    """W such that |W r|² is the generalised misfit of r, after a constant has been fitted."""
    eye = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    root = torch.linalg.solve_triangular(jittered_cholesky(covariance), eye, upper=False)
    constant = normalize(root.sum(1), dim=0)
    return root - torch.outer(constant, constant @ root)


@dataclass(frozen=True)
class Polynomial(Terms):
    """Curvature that few parameters describe, however many the inputs.

    The groups are each input's square, the sum of the squares, the sums of cubes and of fourth
    powers, the products of neighbouring inputs, and the square and cube along the axis `shape`,
    which is that of the slope.
    """

    def __call__(self, z: Tensor) -> Tensor:
        squares, along = z.square(), (z @ self.shape.to(z)).unsqueeze(-1)
        # Hermite's polynomials, which under a normal distribution are no part plane.
        powers = [squares - 1, z * (squares - 3) / 2, (squares * (squares - 6) + 3) / 4]
        sums = torch.stack([power.sum(-1) for power in powers], -1)
        alike = torch.cat([powers[0], sums], -1) / math.sqrt(z.shape[-1])
        return torch.cat([alike, *_neighbours(z), along.square(), along**3 / 4], -1)

    def refitted(self, z: Tensor, fit: LikelihoodValue) -> "Polynomial":
        terms = self
        for _ in range(2):
            others = terms(z)[:, [z.shape[1], -2]]
            terms = Polynomial(normalize(slopes(z, fit.warped, others), dim=0))
        return terms


def _neighbours(z: Tensor) -> list[Tensor]:
    """Sums of zᵢ zᵢ₊ₖ for small k, with weights that die away along the inputs.

    A local response to a random field curves so in the terms of the field's series.
    """
    if (dim := z.shape[-1]) < LEAST_SERIES:
        return []
    place = torch.arange(dim, dtype=z.dtype, device=z.device).unsqueeze(1) / dim
    weights = normalize(1 / (1 + (place * z.new_tensor(DECAYS)).square()), dim=0)
    return [(z[..., : dim - k] * z[..., k:]) @ weights[: dim - k] / (1 + k) for k in range(LAGS)]
