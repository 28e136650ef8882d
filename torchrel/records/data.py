"""The evaluations of a study, as its numerics see them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from torch import Tensor

from torchrel.records.margins import Margins, Output

Origin = Literal["new", "stored", "given"]
"""Asked for and told in this call; the same in an earlier one; or told without being asked for."""


@dataclass(frozen=True)
class Evaluations:
    """Rows are in the order told. A run that failed has NaN for all its margins."""

    x: Tensor
    """n × d, in physical units, constants included."""
    u: Tensor
    """n × k, in standard normal space."""
    y: Tensor
    """n × m, with a column for each member of each array."""
    margins: Margins
    errors: tuple[str | None, ...]
    origins: tuple[Origin, ...]
    """A resume turns "new" into "stored", so only a report may tell those two apart."""

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Sequence[int]) -> "Evaluations":
        """Those runs, whose places must rise."""
        if len(rows) == len(self):
            return self
        errors = tuple(self.errors[row] for row in rows)
        origins = tuple(self.origins[row] for row in rows)
        x, u, y = (part[list(rows)] for part in (self.x, self.u, self.y))
        return replace(self, x=x, u=u, y=y, errors=errors, origins=origins)

    @property
    def outputs(self) -> tuple[Output, ...]:
        """The numbers and arrays that g returns."""
        return self.margins.outputs

    @cached_property
    def succeeded(self) -> Tensor:
        return self.y[:, 0].isfinite()
