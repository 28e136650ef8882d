"""The independent check that `verify` made of an answer."""

from collections.abc import Iterable

from torchrel.explain.tables import TextTable
from torchrel.moments.systems import fails
from torchrel.report.markup import Html, paragraph, table
from torchrel.report.record import fingerprint_row
from torchrel.results.result import Result
from torchrel.results.verification import Verification


def require_match(check: object, results: Iterable[Result]) -> None:
    if not isinstance(check, Verification):
        raise TypeError(f"check must be what verify returned, not a {type(check).__name__}.")
    theirs = check.result
    # By their numbers, since either may have been pickled.
    if not any(
        (own.pf, own.interval, own.n_calls) == (theirs.pf, theirs.interval, theirs.n_calls)
        for own in results
    ):
        raise ValueError(
            "This check was made of another answer. Call verify on this one, or write the "
            "check's own report with check.report(path)."
        )


def verification_parts(check: Verification) -> list[Html]:
    assert check.result._final is not None
    names = [each.name for each in check.result._final.subsystems]
    is_part = len(names) == 1 < len(check._told.margins) and names[0] in check._told.margins
    record = [("Seed", str(check.seed)), fingerprint_row(check)]
    summary, *rest = check._tables()
    return [
        paragraph(
            "Further runs of the model, by importance sampling. The surrogate only chose where to "
            "sample, so this estimate is unbiased however wrong the surrogate is. It can still "
            "miss a mode far from the known ones. It agrees if the two intervals overlap, and "
            "no failure that matters turns up where the surrogate expected none.",
            f"It is of the margin {names[0]} alone, and so is the outcome of its runs." * is_part,
            kind="lead",
        ),
        table(TextTable([*summary.rows, *record])),
        *map(table, rest),
    ]


def unsafe_runs(check: Verification) -> list[bool] | None:
    final, told = check.result._final, check._told
    if final is None or not len(told):
        return None
    y = told.y[:, final.data.margins.positions_in(told.margins)].cpu()
    return fails(final.system, final.subsystems, y).tolist()
