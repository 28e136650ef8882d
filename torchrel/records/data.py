"""The evaluations of a study, as its numerics see them."""

from dataclasses import dataclass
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

    @property
    def outputs(self) -> tuple[Output, ...]:
        """The numbers and arrays that g returns."""
        return self.margins.outputs

    @cached_property
    def succeeded(self) -> Tensor:
        return self.y[:, 0].isfinite()
