"""The answer of `verify`: an independent estimate of a result's Pf."""

from dataclasses import dataclass
from typing import Any

from torchrel.explain.tables import TextTable, note_table
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.results.answer import Answer
from torchrel.results.display import calls_row, estimate_rows, interval_text, probability_text
from torchrel.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification(Answer):
    """A failure probability from runs of g alone, beside the result that it checks.

    Attributes:
        pf: The estimate by importance sampling, which is unbiased however wrong the surrogate is.
        interval: Its 95 % interval, from the scatter of these runs.
        agrees: Whether this interval overlaps the result's, and no run showed a failure mode that
            the result lacks. None if this interval is too wide to tell, as when many runs gave no
            value.
        result: The `Result` that was checked.

    The other attributes are those of `Result`, for these runs.
    """

    pf: float
    interval: tuple[float, float]
    agrees: bool | None
    result: Result

    @property
    def beta(self) -> float:
        """The reliability index, −Φ⁻¹(pf)."""
        return reliability_index(self.pf)

    def _numbers(self) -> dict[str, Any]:
        return self._attributes("pf", "beta", "interval", "agrees")

    def _tables(self) -> list[TextTable]:
        theirs = Estimate(self.result.pf, self.result.interval)
        verdict = {True: "agrees with", False: "CONTRADICTS", None: "cannot judge"}[self.agrees]
        stated = f"{verdict} the result's {probability_text(theirs.pf)} ({interval_text(theirs)})"
        rows = [("Independent check", stated), *estimate_rows(Estimate(self.pf, self.interval), "")]
        return [TextTable([*rows, calls_row(self)]), note_table(self.notes)]
