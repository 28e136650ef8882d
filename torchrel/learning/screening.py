"""The first stage of a step, which decides what counts of all that g has returned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from msgspec import structs

from torchrel._base import Note
from torchrel.learning.coarse.runs import CoarseRuns
from torchrel.learning.setup import Setup
from torchrel.learning.sources import Sources, row_words
from torchrel.learning.state import LearnerState
from torchrel.moments.systems import undecided
from torchrel.records.data import Evaluations
from torchrel.records.retold import Repeats

# A g whose bounds have never shown whether a run failed is refused after this many runs. One or two
# such runs can be bad luck, but more would only waste the budget.
_MOST_UNDECIDED = 5
# Gradients count as absent once g has given this many different values without one. Equal values do
# not count, since a run on a plateau may return a constant, which has no gradient.
_VALUES_WITHOUT_GRADIENT = 3


@dataclass(frozen=True)
class Screened:
    """The runs of g, sorted out. A row is a position among all runs.

    Attributes:
        sources: All runs, and why some of them are left out.
        runs: All runs, without the outputs that are evidence. Undecided ones have no value here.
        distinct: The rows that count. Without noise, a point that was run twice is listed once.
        usable: Those of them that have a value.
        valued: The runs in these last rows.
        notes: Remarks on gradients that are unused or missing.
    """

    sources: Sources
    runs: Evaluations
    distinct: list[int]
    usable: list[int]
    valued: Evaluations
    notes: list[Note]


def screen(
    setup: Setup, told: Evaluations, repeats: Repeats, last: LearnerState, coarse: CoarseRuns | None
) -> tuple[Screened, LearnerState]:
    """Set aside the runs that were corrected or contradicted, and gradients that cannot be used.

    Args:
        setup: The study's settings.
        told: All runs, as g returned them.
        repeats: Which of them correct or check another.
        last: The state that the last step handed on.
        coarse: The runs of a coarse model, if the study has one.

    Returns:
        The runs, and as much of the last state as is still valid for them.
    """
    option, notes = setup.options.gradient, []
    if told.gradients and (option is False or setup.gradient_obstacle):
        told = replace(told, gradients=None)
        if option is None:
            notes.append(Note(f"The gradients are not used. {setup.gradient_obstacle}"))
    margins = setup.options.given.without_evidence(told)
    unsure = _undecided(setup, margins, repeats)
    runs = margins.without_values(dict.fromkeys(unsure, "its bound leaves open whether it fails"))

    checked = [old for old, new in repeats.checks.items() if runs.errors[new] is None]
    contradicted = tuple(sorted({*checked} & {*last.contradicted}))
    set_aside = tuple(sorted({*repeats.corrected, *_distrusted(runs, repeats, contradicted)}))
    sources = Sources(margins, set_aside, repeats.corrected, contradicted, checked, unsure)
    sources = replace(sources, coarse=coarse, given=setup.options.given, returned=told)
    duplicates = {max(row, repeats.checks[row]) for row in {*checked} - {*set_aside}}
    distinct = [row for row in sources.believed if setup.noise or row not in duplicates]
    usable = [row for row in distinct if runs.errors[row] is None]
    valued = runs.take(usable)
    notes += _on_missing_gradients(valued, option)

    # The fits, their past errors and the stopping rule's checks are void if other runs count now.
    state = last if set_aside == last.set_aside else LearnerState(set_aside=set_aside)
    # After a round of coarse runs, the new estimate replaces the last, which had as many runs of g.
    history = tuple(each for each in last.history if each.n_calls != len(told))
    state = structs.replace(state, contradicted=contradicted, history=history)
    return Screened(sources, runs, distinct, usable, valued, notes), state


def _undecided(setup: Setup, told: Evaluations, repeats: Repeats) -> list[int]:
    """List the runs whose bounds leave open whether they failed.

    They count as runs without a value. A surrogate could only extrapolate to a limit state that
    such runs hide, and no run would ever contradict it.
    """
    if not told.bounded.any() or setup.question.levels(None):
        return []
    subsystems, system = setup.divided(told.margins)
    is_open = told.bounded & undecided(system, subsystems, told.observations())
    rows = [row for row in is_open.nonzero()[:, 0].tolist() if row not in repeats.corrected]
    counted, never = setup.options.on_error == "failure", is_open.sum() == told.succeeded.sum()
    if rows and (counted or (never and len(rows) >= _MOST_UNDECIDED)):
        cure = "on_error='failure' cannot count such a run, so pass on_error='skip'."
        raise ValueError(
            f"The bounds in {row_words(rows)} (counted from 0) leave open whether g fails "
            "there. Failure is g <= 0, so AtLeast needs 0 or more, and AtMost 0 or less. "
            f"{cure if counted else 'Let those runs go on for longer.'} All runs are kept."
        )
    return rows


def _distrusted(told: Evaluations, repeats: Repeats, contradicted: Sequence[int]) -> list[int]:
    """List the given rows to leave out, now that reruns have `contradicted` some of them.

    If only one point was contradicted, these are its rows, since that may be a typing error. If
    more were, the data come from another model. All given rows are then left out, except those of
    tables that were told after these reruns.
    """
    if len({repeats.checks[row] for row in contradicted}) < 2:
        return list(contradicted)
    last = max(max(row, repeats.checks[row]) for row in contradicted)
    end = next((row for row in range(last, len(told)) if told.origins[row] != "given"), len(told))
    return [row for row in range(end) if told.origins[row] == "given"]


def _on_missing_gradients(valued: Evaluations, option: object) -> Iterator[Note]:
    """Warn if gradients were announced and no run has one. Raise if autograd never found any."""
    if not option or valued.gradients:
        return
    own = [row for row, origin in enumerate(valued.origins) if origin != "given"]
    if len(valued.y[own, 0].unique()) < _VALUES_WITHOUT_GRADIENT:
        return
    if option == "autograd":
        raise ValueError(
            "g returns nothing that torch can differentiate. Compute it from the tensors that it "
            "gets, without float(), .item(), .detach(), math or NumPy; or leave out gradient=. The "
            "runs so far are kept."
        )
    yield Note("No run gave a gradient. With gradient=True, return the pair (value, gradient).")
