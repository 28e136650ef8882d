"""One Gaussian posterior made of several, of which one governs at each point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchrel.models.posteriors import Posterior

_KEPT_POINTS = 10_000


@dataclass(frozen=True)
class Governing:
    """At each of N points: which part governs, and the mean and deviation that it gives.

    Two points of one part have its covariance, times the product of their rows of `loadings`.
    """

    part: Tensor
    mean: Tensor
    std: Tensor
    row: Tensor
    loadings: Tensor


class Governed(ABC):
    """The errors of different `parts` are independent."""

    def __init__(self, parts: Sequence[Posterior]) -> None:
        self.parts = parts
        self._last: tuple[Tensor, Governing] | None = None

    @abstractmethod
    def governing(self, x: Tensor) -> Governing: ...

    def _at(self, x: Tensor) -> Governing:
        """A covariance and a deviation are often asked for at the same few points, in turn."""
        if self._last is not None and self._last[0] is x and not x.requires_grad:
            return self._last[1]
        found = self.governing(x)
        self._last = (x, found) if len(x) <= _KEPT_POINTS else None
        return found

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        found = self._at(x)
        return found.mean, found.std

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        across = self._at(columns)
        members = {k: (across.part == k).nonzero()[:, 0] for k in across.part.unique().tolist()}
        covariances = {k: self.parts[k].covariance_with(columns[at]) for k, at in members.items()}
        loadings = across.loadings[across.row]

        def covariance(rows: Tensor) -> Tensor:
            down, matrix = self._at(rows), rows.new_zeros(len(rows), len(columns))
            for k, at in members.items():
                if len(own := (down.part == k).nonzero()[:, 0]):
                    alike = down.loadings[down.row[own]] @ loadings[at].T
                    matrix[own.unsqueeze(1), at] = covariances[k](rows[own]) * alike
            return matrix

        return covariance
