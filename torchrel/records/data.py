"""The evaluations of a study, as its numerics see them."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor


@dataclass(frozen=True)
class Evaluations:
    """Rows are in the order told. A run that failed has NaN for all its margins."""

    x: Tensor
    """n × d, in physical units, constants included."""
    u: Tensor
    """n × k, in standard normal space."""
    y: Tensor
    """n × m."""
    margins: tuple[str, ...]
    errors: tuple[str | None, ...]

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def succeeded(self) -> Tensor:
        return self.y.isfinite().all(1)
