"""The runs of a study as tensors, which is the form that the learner works with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from torchrel._base import Kind, Observations
from torchrel.records.margins import SINGLE, Margins

Origin = Literal["new", "stored", "given"]
"""Where a run comes from.

It is "new" if the study asked for it in this call, "stored" if it did so in an earlier call, and
"given" if the user supplied it without being asked.
"""


@dataclass(frozen=True)
class Evaluations:
    """The n runs of a study, in the order told: what each observed, and where it came from.

    `u`, `y` and `kinds` are the fields of the `Observations` that surrogates are fitted to. The
    other fields are what only results and reports need.

    Attributes:
        x: The points in physical units, n × d, constants included.
        u: The points in standard normal space, n × k.
        y: The margins, n × m, with a column for each member of each array. They are all NaN for a
            run that failed.
        kinds: The `Kind` of each entry of `y`. If no run has a bound, one column stands for all.
        margins: The names of the columns of `y`.
        errors: For each run, why it failed, or None.
        origins: For each run, its `Origin`. Resuming turns "new" into "stored", so the learner must
            treat those two alike. Otherwise a resumed study would choose other points.
    """

    x: Tensor
    u: Tensor
    y: Tensor
    kinds: Tensor
    margins: Margins
    errors: tuple[str | None, ...]
    origins: tuple[Origin, ...]

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Sequence[int]) -> "Evaluations":
        """Select some of the runs.

        Args:
            rows: Their positions, in increasing order.

        Returns:
            Those runs. If that is all of them, nothing is copied.
        """
        if len(rows) == len(self):
            return self
        errors = tuple(self.errors[row] for row in rows)
        origins = tuple(self.origins[row] for row in rows)
        x, u, y, kinds = (part[list(rows)] for part in (self.x, self.u, self.y, self.kinds))
        return replace(self, x=x, u=u, y=y, kinds=kinds, errors=errors, origins=origins)

    def observations(self, noise: float | str | None = None) -> Observations:
        """Give the runs in the form that surrogates are fitted to.

        Args:
            noise: The study's option. Only a number gives the standard deviation of the noise.

        Returns:
            The observations, at the points in standard normal space.
        """
        variances = torch.full_like(self.y[:, 0], noise**2) if isinstance(noise, float) else None
        kinds = self.kinds.expand_as(self.y) if self.kinds.any() else None
        return Observations(self.u, self.y, variances, kinds)

    @property
    def values(self) -> Tensor | dict[str, Tensor]:
        """`y` as `Study.tell` takes it: n values, or n rows under the name of each output."""
        if self.margins == SINGLE:
            return self.y[:, 0]
        if self.margins.is_vector:
            return dict(zip(self.margins, self.y.unbind(dim=1), strict=True))
        return {o.name: self.y[:, o.span].reshape(-1, *o.shape) for o in self.margins.outputs}

    @cached_property
    def succeeded(self) -> Tensor:
        """A mask of the runs that gave values."""
        return self.kinds[:, 0] != Kind.MISSING
