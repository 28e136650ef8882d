"""The report's section on the independent check that `verify` made of an answer."""

from collections.abc import Iterable
from operator import attrgetter

from torchrel.explain.tables import tables_of
from torchrel.report.markup import Html, paragraph, table
from torchrel.report.record import fingerprint_row
from torchrel.report.runs import run_parts
from torchrel.results import Result, Verification, record_of


def require_match(check: object, results: Iterable[Result]) -> None:
    """Raise an error unless `check` is a `Verification` of one of the `results`."""
    if not isinstance(check, Verification):
        raise TypeError(f"check must be what verify returned, not a {type(check).__name__}.")
    # Results are compared by their numbers, since either may have been pickled.
    numbers = attrgetter("pf", "interval", "n_calls")
    if numbers(check.result) not in map(numbers, results):
        raise ValueError(
            "This check was made of another answer. Call verify on this one, or write the "
            "check's own report with check.report(path)."
        )


def verification_parts(check: Verification) -> tuple[list[Html], list[Html]]:
    """Return the parts of two sections: the outcome of `check`, and the list of its runs."""
    final, record = record_of(check.result).final, record_of(check)
    assert final is not None  # `verify` refuses a result without a surrogate.
    names, margins = [each.name for each in final.fits.subsystems], record.runs.margins
    is_part = len(names) == 1 < len(margins) and names[0] in margins
    summary, notes = tables_of(check)
    return [
        paragraph(
            "Further runs of the model, by importance sampling. The surrogate only chose where to "
            "sample, so this estimate is unbiased however wrong the surrogate is. It can still "
            "miss a mode far from the known ones. It agrees if the two intervals overlap, and "
            "no failure that matters turns up where the surrogate expected none.",
            f"It is of the margin {names[0]} alone, and so is the outcome of its runs." * is_part,
            kind="lead",
        ),
        table([*summary.rows, ("Seed", str(check.seed)), fingerprint_row(check)]),
        table(*notes),
    ], run_parts(record, final.unsafe(record.runs).tolist(), final.decided(record.runs).tolist())
