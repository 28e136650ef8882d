"""What runs of a model have said about it: the one record between the journal and the fit."""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor


class Kind(IntEnum):
    """What a run's entry in `Observations.y` says about the true value."""

    VALUE = 0
    ABOVE = 1
    """The true value is greater than the entry."""
    AT_MOST = 2
    """The true value is less than the entry, or equal to it."""
    MISSING = 3
    """The run failed, and its entry means nothing."""


@dataclass(frozen=True)
class Observations:
    """Observations of one margin, or of several at the same points.

    A Gaussian likelihood and posterior take values alone. Bounds reach them as noisy values that
    stand in for them, as in the classifier.

    Attributes:
        x: The points, n × d.
        y: What was observed there: n entries, or n × m for m margins.
        noise: The known variance of each run's noise (n), or None if it is unknown or absent.
        kinds: The `Kind` of each run (n), or None if all are values.
    """

    x: Tensor
    y: Tensor
    noise: Tensor | None = None
    kinds: Tensor | None = None

    def __len__(self) -> int:
        return self.x.shape[-2]

    def __getitem__(self, rows: slice | Tensor) -> "Observations":
        parts = vars(self).items()
        return replace(self, **{name: part[rows] for name, part in parts if part is not None})

    def are(self, kind: Kind) -> Tensor:
        """A mask of the runs of that kind."""
        if self.kinds is None:
            return torch.full_like(self.x[:, 0], kind == Kind.VALUE, dtype=torch.bool)
        return self.kinds == kind

    def values(self) -> "Observations":
        """The runs that gave a value."""
        return self if self.kinds is None else replace(self[self.are(Kind.VALUE)], kinds=None)

    @staticmethod
    def of_signs(x: Tensor, positive: Tensor) -> "Observations":
        """Observations of a function of which only the sign is known: `positive` (n) or not."""
        kinds = torch.where(positive, Kind.ABOVE.value, Kind.AT_MOST.value)
        return Observations(x, torch.zeros_like(x[:, 0]), kinds=kinds)
