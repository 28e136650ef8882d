"""The runs of a study as tensors, which is the form that the learner works with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchrel._base import Gradients, Kind, Observations
from torchrel.records.bounds import with_bounds
from torchrel.records.margins import SINGLE, Margins, Output

Origin = Literal["new", "stored", "given"]
"""Where a run comes from.

It is "new" if the study asked for it in this call, "stored" if it did so in an earlier call, and
"given" if the user supplied it without being asked.
"""


@dataclass(frozen=True)
class Evaluations:
    """The n runs of a study, in the order told: what each observed, and where it came from.

    `u`, `y`, `kinds` and `gradients` are the fields of the `Observations` that surrogates are
    fitted to. The other fields are what only results and reports need.

    Attributes:
        x: The points in physical units, n × d, constants included.
        u: The points in standard normal space, n × k.
        y: The margins, n × m, with a column for each member of each array. A bound has its
            number there. They are all NaN for a run that failed.
        kinds: The `Kind` of each entry of `y`. If no run has a bound, one column stands for all.
        margins: The names of the columns of `y`.
        errors: For each run, why it failed, or None.
        origins: For each run, its `Origin`. Resuming turns "new" into "stored", so the learner must
            treat those two alike. Otherwise a resumed study would choose other points.
        gradients: The derivatives of `y`, if any run gave some.
    """

    x: Tensor
    u: Tensor
    y: Tensor
    kinds: Tensor
    margins: Margins
    errors: tuple[str | None, ...]
    origins: tuple[Origin, ...]
    gradients: Gradients | None = None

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
        gradients = None if self.gradients is None else self.gradients[list(rows)]
        return replace(
            self, x=x, u=u, y=y, kinds=kinds, errors=errors, origins=origins, gradients=gradients
        )

    def of_outputs(self, outputs: Sequence[Output]) -> "Evaluations":
        """Return the runs with only these `outputs` of g, as if it had returned no others."""
        columns = torch.cat([self.y.new_tensor(each.columns).long() for each in outputs])
        return replace(
            self,
            y=self.y[:, columns],
            kinds=self.kinds if self.kinds.shape[1] == 1 else self.kinds[:, columns],
            margins=Margins.of((each.name, each.shape) for each in outputs),
            gradients=self.gradients and self.gradients.margins(columns),
        )

    def observations(self, noise: float | str | None = None) -> Observations:
        """Give the runs in the form that surrogates are fitted to.

        Args:
            noise: The study's option. Only a number gives the standard deviation of the noise.

        Returns:
            The observations, at the points in standard normal space.
        """
        variances = torch.full_like(self.y[:, 0], noise**2) if isinstance(noise, float) else None
        kinds = self.kinds.expand_as(self.y) if self.kinds.any() else None
        return Observations(self.u, self.y, variances, kinds, self.gradients)

    def without_values(self, reasons: Mapping[int, str]) -> "Evaluations":
        """Return the runs as if those in the rows of `reasons` had failed, for these reasons."""
        if not reasons:
            return self
        y, kinds = self.y.clone(), self.kinds.clone()
        y[list(reasons)], kinds[list(reasons)] = torch.nan, Kind.MISSING
        errors = tuple(reasons.get(row, error) for row, error in enumerate(self.errors))
        return replace(self, y=y, kinds=kinds, errors=errors)

    @cached_property
    def bounded(self) -> Tensor:
        """A mask of the runs that gave a bound."""
        return self.succeeded & self.kinds.any(1).bool()

    @property
    def entries(self) -> np.ndarray:
        """`y` as a NumPy array. If there are bounds, it holds objects, with a `Bound` for each."""
        y, kinds = (each.numpy(force=True) for each in (self.y, self.kinds.expand_as(self.y)))
        return with_bounds(y, kinds) if self.bounded.any() else y

    @property
    def values(self) -> Any:
        """`y` as `Study.tell` takes it: n values, or n rows under the name of each output.

        They are tensors, or lists if there are bounds.
        """
        y = self.entries if self.bounded.any() else self.y

        def plain(part: Any) -> Any:
            return part if isinstance(part, Tensor) else part.tolist()

        if self.margins == SINGLE:
            return plain(y[:, 0])
        if self.margins.is_vector:
            return dict(zip(self.margins, map(plain, y.T), strict=True))
        return {o.name: plain(y[:, o.span].reshape(-1, *o.shape)) for o in self.margins.outputs}

    @property
    def gradients_by_margin(self) -> dict[str, Tensor]:
        """The derivatives in the random inputs, n × k, by the name of each margin that has any."""
        if self.gradients is None:
            return {}
        names = (self.margins[column] for column in self.gradients.columns.tolist())
        return dict(zip(names, self.gradients.values.unbind(1), strict=True))

    @cached_property
    def succeeded(self) -> Tensor:
        """A mask of the runs that gave values."""
        return self.kinds[:, 0] != Kind.MISSING
