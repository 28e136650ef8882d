"""Which runs an answer rests on, and the notes that tell the user about runs that were left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torchrel._base import Note
from torchrel.learning.coarse.runs import CoarseRuns
from torchrel.learning.estimands.given import Given
from torchrel.records.data import Evaluations

# A note lists at most this many row numbers, so that it stays readable.
_LISTED = 10


@dataclass(frozen=True)
class Sources:
    """All runs of a study, and what became of them. Rows are positions in `told`.

    Attributes:
        told: All runs.
        set_aside: The rows that do not count: corrected ones, and given ones that are not believed.
        corrected: For each row whose value is outdated, the later row that corrects it.
        contradicted: The given rows that had another value when they were run again.
        checked: The given rows that were run again, and had a value.
        undecided: The rows whose bounds leave open whether they failed, and which are not used.
        coarse: The runs of a coarse model, if the study has one.
        fitted: The rows with values that the surrogates are fitted to.
        order: The rows in the order that the surrogates have them, with crashes taken as bounds.
        outliers: The fitted rows that were badly predicted, or that form a small piece of g.
        collapses: The rows without a value that the surrogates take as the bound g ≤ 0.
        given: The evidence on some outputs of g. `told` does not have those outputs.
        returned: The runs with those outputs too. None stands for `told`.
    """

    told: Evaluations
    set_aside: Sequence[int] = ()
    corrected: Mapping[int, int] = field(default_factory=dict)
    contradicted: Sequence[int] = ()
    checked: Sequence[int] = ()
    undecided: Sequence[int] = ()
    coarse: CoarseRuns | None = None
    fitted: Sequence[int] = ()
    order: Sequence[int] = ()
    outliers: Sequence[int] = ()
    collapses: Sequence[int] = ()
    given: Given = field(default_factory=lambda: Given({}))
    returned: Evaluations | None = None

    @property
    def believed(self) -> list[int]:
        """The rows that are not set aside."""
        return sorted({*range(len(self.told))} - {*self.set_aside})

    @property
    def usable(self) -> int:
        """How many runs have values that count."""
        unused = list({*self.set_aside, *self.undecided})
        return int(self.told.succeeded.sum() - self.told.succeeded[unused].sum())

    @property
    def distrusted(self) -> list[int]:
        """The given rows that are left out because new runs contradict them."""
        return [row for row in self.set_aside if row not in self.corrected]

    def notes(self) -> list[Note]:
        """Return the notes on runs that were unchecked, corrected, contradicted or not fitted."""
        origins, notes = self.told.origins, []
        if set(origins) == {"given"}:
            text = (
                f"No run was new: all {len(origins):,} were given as data, and nothing has "
                "checked that g still gives those values."
            )
            notes.append(Note(text, warns=False))
        if self.corrected:  # A warning was issued when they were told.
            text = (
                f"Points were told again with other values, and the later values count: the result "
                f"takes {row_words(sorted({*self.corrected.values()}))} as a correction of "
                f"{row_words(sorted(self.corrected))} (counted from 0), which it leaves out."
            )
            notes.append(Note(text, warns=False))
        if self.contradicted:
            whole = len(self.distrusted) > len(self.contradicted)
            text = (
                f"New runs contradict the given data: run again, {row_words(self.contradicted)} "
                "gave values that differ by enough to change Pf. The result leaves out "
                f"{'all given runs, ' * whole}{row_words(self.distrusted)} "
                "(counted from 0). Check their units, and that they came from this model. If g is "
                "noisy, pass noise='estimate'. Runs of another revision of g still save calls if "
                "you pass them as coarse= in place of data=."
            )
            notes.append(Note(text))
        if self.coarse and self.coarse.is_followed is False:
            text = (
                "The answer does not use the coarse runs, since the runs of g are explained better "
                "without them. If the two models should be alike, check their inputs and units."
            )
            notes.append(Note(text, warns=False))
        # A repeat that agrees adds nothing to a fit, so its absence is not worth a note.
        if 0 < len(self.fitted) < self.usable - len(self.checked):
            chosen = f"the {len(self.fitted):,} most informative of {self.usable:,} runs"
            notes.append(Note(f"The surrogate is fitted to {chosen}.", warns=False))
        return notes


def row_words(rows: Sequence[int]) -> str:
    """Name some `rows`, in increasing order, for a note."""
    if len(rows) == 1:
        return f"row {rows[0]}"
    if len(rows) > 2 and rows[-1] - rows[0] == len(rows) - 1:
        return f"rows {rows[0]} to {rows[-1]}"
    return "rows " + ", ".join(map(str, rows[:_LISTED])) + ", …" * (len(rows) > _LISTED)
