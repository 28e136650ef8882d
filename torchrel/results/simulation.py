"""The answer of `simulate`: a failure probability from samples of g itself."""

from dataclasses import dataclass
from typing import Any

from torchrel._base import Status
from torchrel.explain.tables import Tabulated, TextTable, json_ready, note_table
from torchrel.moments.estimate import Estimate
from torchrel.results.display import estimate_rows, status_row


@dataclass(frozen=True, repr=False, kw_only=True)
class Simulation(Tabulated, Estimate):
    """A failure probability by importance sampling, with no surrogate. The runs are not kept.

    Attributes:
        pf: The estimate of Pf.
        interval: Its 95 % interval.
        status: How it ended, as for a `Result`.
        n_calls: The number of points at which g was evaluated, those of the search included.
        n_failed: How many of them gave no value.
        notes: What else there is to know.
        seed: The seed that repeats the simulation.
    """

    status: str
    n_calls: int
    n_failed: int
    notes: tuple[str, ...]
    seed: int

    @property
    def converged(self) -> bool:
        """Whether the interval lies within ± `rtol` of Pf."""
        return self.status == Status.CONVERGED

    def to_dict(self) -> dict[str, Any]:
        """Convert the simulation to plain data.

        Returns:
            All attributes as strict JSON, with None for a number that is not finite.
        """
        return json_ready(self) | {"converged": self.converged}

    def _tables(self) -> list[TextTable]:
        lost = f", of which {self.n_failed:,} gave no value" if self.n_failed else ""
        rows = [*estimate_rows(self, self.status), ("Calls", f"{self.n_calls:,}{lost}")]
        return [TextTable([*rows, status_row(self.status)]), note_table(self.notes)]
