"""Which runs a result rests on, and the notes on them."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchrel.records.data import Evaluations
from torchrel.results.advice import Note

_LISTED = 10


@dataclass(frozen=True)
class Sources:
    """All that was `told`, and some of its rows by their places."""

    told: Evaluations
    fitted: Sequence[int] = ()
    set_aside: Sequence[int] = ()
    contradicted: Sequence[int] = ()
    """Given rows that were run again, with another value."""
    doubted: int | None = None
    """A given row that is still to be run again."""

    def notes(self) -> list[Note]:
        origins, notes = self.told.origins, []
        if set(origins) == {"given"}:
            notes.append(
                Note(
                    f"No run was new: all {len(origins):,} were given as data, and nothing has "
                    "checked that g still gives those values. Raise max_calls to let it run.",
                    warns=False,
                )
            )
        if self.contradicted:
            whole = len(self.set_aside) > len(self.contradicted)
            notes.append(
                Note(
                    f"New runs contradict the given data: run again, {_rows(self.contradicted)} "
                    "gave other values. The result leaves out "
                    f"{'all given runs, ' * whole}{_rows(self.set_aside)} (counted from 0). Check "
                    "their units, and that they came from this model."
                )
            )
        elif self.doubted is not None:
            notes.append(
                Note(
                    "Some runs do not go with the others, and the given data may be at fault. "
                    f"The interval rests on those data. Raise max_calls, so that row "
                    f"{self.doubted} (counted from 0) is run again."
                )
            )
        usable = int(self.told.succeeded.sum()) - len(self.set_aside)
        if 0 < len(self.fitted) < usable:
            chosen = f"the {len(self.fitted):,} most informative of {usable:,} runs"
            notes.append(Note(f"The surrogate is fitted to {chosen}.", warns=False))
        return notes


def _rows(rows: Sequence[int]) -> str:
    if len(rows) == 1:
        return f"row {rows[0]}"
    if len(rows) > 2 and rows[-1] - rows[0] == len(rows) - 1:
        return f"rows {rows[0]} to {rows[-1]}"
    return "rows " + ", ".join(map(str, rows[:_LISTED])) + ", …" * (len(rows) > _LISTED)
