"""One Gaussian posterior made of several, of which one governs at each point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchrel.models.posteriors import Posterior


@dataclass(frozen=True)
class Governing:
    """At each of N points: the index of the part, and the mean and deviation that it gives."""

    part: Tensor
    loading: Tensor
    """N × r. Two points of one part have its covariance times the product of their loadings."""
    mean: Tensor
    std: Tensor


@dataclass(frozen=True)
class Governed(ABC):
    """The parts' errors are independent."""

    parts: Sequence[Posterior]

    @abstractmethod
    def governing(self, x: Tensor) -> Governing: ...

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        found = self.governing(x)
        return found.mean, found.std

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        across = self.governing(columns)
        members = {k: (across.part == k).nonzero()[:, 0] for k in across.part.unique().tolist()}
        covariances = {k: self.parts[k].covariance_with(columns[at]) for k, at in members.items()}

        def covariance(rows: Tensor) -> Tensor:
            down, matrix = self.governing(rows), rows.new_zeros(len(rows), len(columns))
            for k, at in members.items():
                if len(own := (down.part == k).nonzero()):
                    block = covariances[k](rows[own[:, 0]])
                    matrix[own, at] = block * (down.loading[own[:, 0]] @ across.loading[at].T)
            return matrix

        return covariance
