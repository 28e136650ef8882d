"""The values, bounds and derivatives of a model's runs, in the form that surrogates fit."""

import math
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
    """Nothing is known of the true value, as when the run failed."""


@dataclass(frozen=True)
class Gradients:
    """The derivatives that n runs gave. Only margins that have any are stored, to save memory.

    Attributes:
        values: n × c × k, in the physical values of the k random inputs. NaN marks an unknown one.
        columns: The c margins that they belong to, in increasing order.
    """

    values: Tensor
    columns: Tensor

    def __getitem__(self, rows: slice | Tensor | list[int]) -> "Gradients":
        return replace(self, values=self.values[rows])

    def of(self, columns: Tensor) -> Tensor:
        """The derivatives of the m margins in `columns`, n × m × k, with NaN where unknown."""
        last = len(self.columns) - 1
        places = torch.searchsorted(self.columns, columns.contiguous()).clamp(max=last)
        is_absent = self.columns[places] != columns
        return self.values[:, places].masked_fill(is_absent[:, None], math.nan)

    def margins(self, columns: int | Tensor) -> "Gradients | None":
        """Select the margins in `columns`, renumbered from 0. None if none has a derivative."""
        columns = torch.as_tensor(columns, device=self.columns.device).view(-1)
        places = torch.isin(columns, self.columns).nonzero()[:, 0]
        return Gradients(self.of(columns[places]), places) if len(places) else None


@dataclass(frozen=True)
class Observations:
    """Observations of one margin, or of several at the same points.

    A Gaussian process can be conditioned only on values, so a fit replaces each bound by a noisy
    pseudo-observation.

    Attributes:
        x: The points, n × d.
        y: What was observed there: n entries, or n × m for m margins.
        noise: The known variance of each run's noise (n), or None if it is unknown or absent.
        kinds: The `Kind` of each entry of `y`, or None if all are values.
        gradients: The derivatives of those values, if any run gave some.
    """

    x: Tensor
    y: Tensor
    noise: Tensor | None = None
    kinds: Tensor | None = None
    gradients: Gradients | None = None

    def __len__(self) -> int:
        return self.x.shape[-2]

    def __getitem__(self, rows: slice | Tensor | list[int]) -> "Observations":
        parts = vars(self).items()
        return replace(self, **{name: part[rows] for name, part in parts if part is not None})

    def joined(self, other: "Observations") -> "Observations":
        """These observations, followed by `other`, which has no gradients."""
        both = self, other
        x, y = torch.cat([self.x, other.x]), torch.cat([self.y, other.y])
        noises = [each.noise for each in both if each.noise is not None]
        kinds = [
            torch.zeros_like(e.y, dtype=torch.int8) if e.kinds is None else e.kinds for e in both
        ]
        if (gradients := self.gradients) is not None:
            unknown = y.new_full((len(other), *gradients.values.shape[1:]), math.nan)
            gradients = replace(gradients, values=torch.cat([gradients.values, unknown]))
        noise = torch.cat(noises) if noises else None
        return Observations(x, y, noise, torch.cat(kinds), gradients)

    def are(self, kind: Kind) -> Tensor:
        """A mask of the entries of that kind."""
        if self.kinds is None:
            return torch.full_like(self.y, kind == Kind.VALUE, dtype=torch.bool)
        return self.kinds == kind

    def margins(self, columns: int | Tensor) -> "Observations":
        """Select the margins in `columns`. For a single index, `y` becomes a vector."""
        kinds = None if self.kinds is None else self.kinds[:, columns]
        kinds = kinds if kinds is not None and kinds.any() else None
        gradients = None if self.gradients is None else self.gradients.margins(columns)
        return replace(self, y=self.y[:, columns].contiguous(), kinds=kinds, gradients=gradients)

    @property
    def least(self) -> Tensor:
        """The least true value that each entry allows."""
        if self.kinds is None:
            return self.y
        above = self.y.nextafter(self.y.new_tensor(math.inf))
        least = torch.where(self.are(Kind.ABOVE), above, -math.inf)
        return torch.where(self.are(Kind.VALUE), self.y, least)

    @property
    def most(self) -> Tensor:
        """The largest true value that each entry allows."""
        if self.kinds is None:
            return self.y
        return self.y.masked_fill(self.are(Kind.ABOVE) | self.are(Kind.MISSING), math.inf)

    def signs(self) -> "Observations":
        """Only the signs of one margin. Where a bound leaves the sign open, it is missing."""
        safe = self.least > 0
        return Observations.of_signs(self.x, safe, ~safe & (self.most > 0))

    @staticmethod
    def of_signs(x: Tensor, positive: Tensor, missing: Tensor | None = None) -> "Observations":
        """Observations that a function is `positive` (n) or not, except the `missing` ones."""
        kinds = torch.where(positive, Kind.ABOVE.value, Kind.AT_MOST.value)
        kinds = kinds if missing is None else kinds.masked_fill(missing, Kind.MISSING)
        return Observations(x, torch.zeros_like(x[:, 0]), kinds=kinds)
