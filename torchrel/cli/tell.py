"""The command `torchrel tell`, which records the runs in tables."""

import sys
import tempfile
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from torchrel._base import ReliabilityWarning
from torchrel.cli.console import counted, remark, say
from torchrel.cli.numbered import is_numbered, read_numbered
from torchrel.cli.status import answer_tables, next_step
from torchrel.explain.tables import as_text
from torchrel.records.retold import classify_rows
from torchrel.records.rows import Rows
from torchrel.study.loop import Loop
from torchrel.study.stored import reopen
from torchrel.tables.limits import LIMITS
from torchrel.tables.table import DecimalMarkError


def tell(args: Namespace) -> None:
    """`torchrel tell`: record each table in turn, and say where the study stands."""
    with tempfile.TemporaryDirectory() as scratch:
        # The pipe is read before the lock is taken, since an `ask` at its other end needs the lock.
        if "-" in args.tables:
            piped = Path(scratch, "standard input")
            piped.write_bytes(sys.stdin.buffer.read(LIMITS["bytes"] + 1))
        with reopen(args.directory, args.wait) as loop:
            for name in args.tables:
                _tell_table(loop, piped if name == "-" else Path(name), args)
            if loop.done:
                print(f"\n{as_text(answer_tables(loop.result()))}\n")
            say(next_step(loop, args.directory))


def holds_nothing_new(loop: Loop, path: Path, decimal: str | None) -> bool:
    """Whether a file is a table of runs that were all told, so that it may be overwritten."""
    try:
        rows = _read(loop, path, decimal)
        return not rows.has_other_rows and not classify_rows(loop.ledger, rows).new
    except (ValueError, ImportError):
        return False


def _tell_table(loop: Loop, path: Path, args: Namespace) -> None:
    rows = _read(loop, path, args.decimal, sheet=args.sheet, encoding=args.encoding)
    total = len(rows.x)
    if args.partial:
        rows = rows.take([k for k, outcome in enumerate(rows.outcomes) if not outcome.error])
    found = classify_rows(loop.ledger, rows)
    new = rows.take(found.new)
    with warnings.catch_warnings(action="always", category=ReliabilityWarning):
        loop.warn_about(new, refuse=True, blanks=False)
    loop.tell(new, replacing=found.replacements.values())

    counts = {
        "in place of one without a value": len(found.replacements),
        "told before": len(rows.x) - len(found.new),
        "still without a value": total - len(rows.x),
    }
    others = "".join(f", {count} {what}" for what, count in counts.items() if count)
    say(f"{path.name}: {counted(len(found.new) - len(found.replacements), 'new run')}{others}.")
    if found.unasked and loop.ledger.pending:
        remark(
            f"Recorded, but not among the points that were asked: {rows.listed(found.unasked)}. "
            "If they were meant to be, the table shows too few digits or has other units."
        )
    if new.without_value:
        _report_blanks(loop, new.listed(new.without_value))


def _report_blanks(loop: Loop, listed: str) -> None:
    if loop.options.on_error == "raise":
        raise RuntimeError(f"There is no value in {listed}, and on_error is 'raise'. All is kept.")
    meaning = "failures of the structure" if loop.options.on_error == "failure" else "crashed runs"
    remark(
        f"There is no value in {listed}, and such rows count as {meaning}. A value that you tell "
        "later takes their place. With --partial, rows without a value stay pending."
    )


def _read(loop: Loop, path: Path, decimal: str | None, **reading: Any) -> Rows:
    """Read a table. If 1,234 could be either number, the reading that fits known points wins."""
    # Nothing could confirm a guess of the margins' columns here, so a table without g is refused.
    read, ledger = partial(loop.read, path, assume=False, **reading), loop.ledger
    try:
        try:
            return read(decimal=decimal)
        except ValueError:
            if not is_numbered(loop, path, **reading):
                raise
        read = partial(read_numbered, loop, path, **reading)
        return read(decimal=decimal)
    except DecimalMarkError as error:
        points = dict(enumerate([*ledger.pending.values(), *(run.x for run in ledger.runs)]))
        both = [read(decimal=mark) for mark in ".,"]
        fits = [len(ledger.space.match(rows.x, points)) for rows in both]
        if fits[0] != fits[1]:
            return both[fits.index(max(fits))]
        error.add_note("Or say which it is, with --decimal comma or --decimal point.")
        raise
