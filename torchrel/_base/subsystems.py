"""A subsystem: the margins of a system that one surrogate models together."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Subsystem:
    """One margin, or a group of margins in series or in parallel.

    Attributes:
        name: Its name in results and messages.
        columns: The indices of its margins among all that g returns.
        sign: 1 if it fails when any of those margins does (series), or −1 if only when all do.
    """

    name: str
    columns: Tensor
    sign: int = 1

    def values(self, y: Tensor) -> Tensor:
        """Combines the margins of n runs into the subsystem's own.

        Args:
            y: The values of all m margins, n × m.

        Returns:
            For each run, the least of its margins if they are in series, or else the greatest.
        """
        return self.sign * (self.sign * y[:, self.columns]).amin(1)
