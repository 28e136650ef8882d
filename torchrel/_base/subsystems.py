"""The margins that one surrogate stands for."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Subsystem:
    """It fails where the least of its `columns` does, or with a `sign` of −1 the greatest."""

    name: str
    columns: Tensor
    sign: int = 1

    def values(self, y: Tensor) -> Tensor:
        """From all margins' values (n × m), n that have its sign."""
        return self.sign * (self.sign * y[:, self.columns]).amin(1)
