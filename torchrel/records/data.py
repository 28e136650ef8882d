"""The runs of a study as tensors, which is the form that the learner works with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from torchrel._base.observations import Kind, Observations
from torchrel.records.margins import Margins, Output

Origin = Literal["new", "stored", "given"]
"""Where a run comes from.

It is "new" if the study asked for it in this call, "stored" if it did so in an earlier call, and
"given" if the user supplied it without being asked.
"""


@dataclass(frozen=True)
class Evaluations:
    """The n runs of a study, in the order told. A run that failed has NaN for all its margins."""

    x: Tensor
    """n × d, in physical units, constants included."""
    u: Tensor
    """n × k, in standard normal space."""
    y: Tensor
    """n × m, with a column for each member of each array."""
    margins: Margins
    errors: tuple[str | None, ...]
    origins: tuple[Origin, ...]
    """Resuming turns "new" into "stored". The learner must treat those two alike, or a resumed
    study would take another path."""

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Sequence[int]) -> "Evaluations":
        """The runs at these positions, which must be in increasing order."""
        if len(rows) == len(self):
            return self
        errors = tuple(self.errors[row] for row in rows)
        origins = tuple(self.origins[row] for row in rows)
        x, u, y = (part[list(rows)] for part in (self.x, self.u, self.y))
        return replace(self, x=x, u=u, y=y, errors=errors, origins=origins)

    def observations(self, noise: float | None) -> Observations:
        """What the runs say, in standard normal space. `noise` is its known standard deviation."""
        kinds = torch.where(self.succeeded, Kind.VALUE.value, Kind.MISSING.value)
        variances = None if noise is None else torch.full_like(self.y[:, 0], noise**2)
        return Observations(self.u, self.y, variances, kinds)

    @property
    def outputs(self) -> tuple[Output, ...]:
        """The numbers and arrays that g returns."""
        return self.margins.outputs

    @cached_property
    def succeeded(self) -> Tensor:
        """Whether each run gave values."""
        return self.y[:, 0].isfinite()
