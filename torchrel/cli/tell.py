"""The command `torchrel tell`, which records the runs in tables."""

import sys
import tempfile
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from torchrel._base.warning import ReliabilityWarning
from torchrel.cli.access import writing
from torchrel.cli.console import Exit, counted, remark, say
from torchrel.cli.status import next_step, show
from torchrel.records.retold import Classified, classify_rows
from torchrel.records.run_table import Runs, read_runs
from torchrel.study.loop import Loop
from torchrel.study.rows import Rows
from torchrel.tables.limits import LIMITS
from torchrel.tables.table import DecimalMarkError

_FAULTS_LISTED = 10


def tell(args: Namespace) -> Exit:
    """Records each table in turn, and says where the study stands."""
    with tempfile.TemporaryDirectory() as scratch:
        # The pipe is read before the lock is taken, since an `ask` at its other end needs the lock.
        if "-" in args.tables:
            piped = Path(scratch, "standard input")
            piped.write_bytes(sys.stdin.buffer.read(LIMITS["bytes"] + 1))
        with writing(args) as loop:
            for name in args.tables:
                _tell_table(loop, piped if name == "-" else Path(name), args)
            if loop.done:
                print(f"\n{show(loop)}\n")
            say(next_step(loop, args.directory))
    return Exit.OK


def holds_nothing_new(loop: Loop, path: Path, decimal: str | None) -> bool:
    """Whether a file is a table of runs that were all told, so that it may be overwritten."""
    try:
        rows, runs = _read(loop, path, decimal)
        return not runs.has_other_rows and not classify_rows(loop.ledger, rows.x, rows.outcomes).new
    except (ValueError, ImportError):
        return False


def _tell_table(loop: Loop, path: Path, args: Namespace) -> None:
    ledger = loop.ledger
    rows, runs = _read(loop, path, args.decimal, args.sheet, args.encoding)
    if runs.left_out:
        remark(f"Warning: {runs.left_out}")
    total = len(rows.x)
    if args.partial:
        rows = rows.take([k for k, outcome in enumerate(rows.outcomes) if not outcome.error])
    found = classify_rows(ledger, rows.x, rows.outcomes)
    _check_points(loop, rows, found, path)
    new = rows.take(found.new)
    if found.new:
        with warnings.catch_warnings(action="always", category=ReliabilityWarning):
            loop.doubt(new, refuse=True, blanks=False)
        ledger.retry(found.replacements.values())
        loop.tell(new, skip_known=False, given=False)

    counts = {
        "in place of one without a value": len(found.replacements),
        "told before": len(rows.x) - len(found.new),
        "still without a value": total - len(rows.x),
    }
    others = "".join(f", {count} {what}" for what, count in counts.items() if count)
    say(f"{path.name}: {counted(len(found.new) - len(found.replacements), 'new run')}{others}.")
    if found.unasked and ledger.pending:
        remark(
            f"Recorded, but not among the points that were asked: {rows.listed(found.unasked)}. "
            "If they were meant to be, the table shows too few digits or has other units."
        )
    if blank := [k for k, outcome in enumerate(new.outcomes) if outcome.error]:
        _report_blanks(loop, new.listed(blank))


def _report_blanks(loop: Loop, listed: str) -> None:
    if loop.options.on_error == "raise":
        raise RuntimeError(f"There is no value in {listed}, and on_error is 'raise'. All is kept.")
    meaning = "failures of the structure" if loop.options.on_error == "failure" else "crashed runs"
    remark(
        f"There is no value in {listed}, and such rows count as {meaning}. A value that you tell "
        "later takes their place. With --partial, rows without a value stay pending."
    )


def _read(
    loop: Loop,
    path: Path,
    decimal: str | None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> tuple[Rows, Runs]:
    """Reads a table. If 1,234 could be either number, the reading that fits known points wins."""
    ledger = loop.ledger
    margins = None if ledger.margins is None else list(ledger.margins)
    system = loop.options.system is not None

    def read_with(mark: str | None) -> tuple[Rows, Runs]:
        runs = read_runs(
            path, loop.inputs, margins, system=system, decimal=mark, sheet=sheet, encoding=encoding
        )
        return replace(loop.read(runs.X, runs.y), in_file=runs.rows), runs

    try:
        return read_with(decimal)
    except DecimalMarkError as error:
        points = ledger.array([*ledger.pending.values(), *(run.x for run in ledger.runs)])
        both = [read_with(mark) for mark in ".,"]
        fits = [len(ledger.space.match(rows.x, points)) for rows, _ in both]
        if fits[0] != fits[1]:
            return both[fits.index(max(fits))]
        error.add_note("Or say which it is, with --decimal comma or --decimal point.")
        raise


def _check_points(loop: Loop, rows: Rows, found: Classified, path: Path) -> None:
    """Refuses impossible points by their rows in the file, before anything is recorded."""
    if not found.unasked or not (faults := loop.ledger.space.faults(rows.x[found.unasked])):
        return
    assert rows.in_file is not None
    listed = [f"row {rows.in_file[found.unasked[k]]}: {fault}" for k, fault in faults.items()]
    raise ValueError(
        f"The inputs cannot produce {counted(len(faults), 'point')} of {path.name} "
        f"({'; '.join(listed[:_FAULTS_LISTED])}). Nothing of it was recorded. Correct or remove "
        "those rows, or save the table with more digits."
    )
