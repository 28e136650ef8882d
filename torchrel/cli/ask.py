"""The command `torchrel ask`, which writes the next points to run as CSV."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchrel.cli.console import Exit, command, counted, remark
from torchrel.cli.numbered import RUN
from torchrel.cli.status import next_step
from torchrel.cli.tell import holds_nothing_new
from torchrel.inputs import joint_of
from torchrel.records.points import Array
from torchrel.study.loop import Loop
from torchrel.study.stored import look_at, reopen
from torchrel.tables.cells import fold
from torchrel.tables.writing import csv_text


def ask(args: Namespace) -> Exit:
    """`torchrel ask`: write new points, or with `--pending` those that are not yet told."""
    if args.pending:
        loop = look_at(args.directory)
        _check_output(loop, args)
        _write(loop, list(loop.ledger.pending), args)
        if loop.ledger.pending:
            return Exit.OK
        remark("No point is pending.")
        return Exit.NOTHING_TO_ASK
    with reopen(args.directory, args.wait) as loop:
        if loop.done:
            if args.output is None:
                _write(loop, [], args)
            remark(next_step(loop, args.directory))
            return Exit.NOTHING_TO_ASK
        _check_output(loop, args)
        again, waiting = command("ask", args.directory, "--pending"), len(loop.ledger.pending)
        if loop.unasked < 1:
            raise RuntimeError(next_step(loop, args.directory))
        wanted = args.n or max(loop.assess().design_remaining - waiting, loop.options.batch_size)
        ids = loop.ask(wanted)
    try:
        _write(loop, ids, args)
    except OSError as error:
        error.add_note(f"The points are pending, and {again} writes them again.")
        raise
    if len(ids) < wanted:
        remark(f"The budget leaves only {counted(len(ids), 'point')}.")
    if waiting:
        remark(f"{counted(waiting, 'earlier point')} still pending: {again} writes all again.")
    return Exit.OK


def _check_output(loop: Loop, args: Namespace) -> None:
    """Refuse an output that cannot be written, or a file that holds runs which were not told.

    This comes before any point is asked, so that a refusal changes nothing.
    """
    if args.number and RUN in map(fold, loop.inputs.names):
        raise ValueError(f"An input is called {RUN}, as the column of --number is. Leave that out.")
    if args.output is None:
        return
    path = Path(args.output)
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"ask writes CSV, so name the file {path.with_suffix('.csv')}.")
    if not path.resolve().parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")
    if path.is_file() and path.stat().st_size and not holds_nothing_new(loop, path, args.decimal):
        raise FileExistsError(
            f"{path} exists, and is not a table of runs that were all told. Tell it first, or "
            "name another file."
        )


def _write(loop: Loop, ids: list[int], args: Namespace) -> None:
    x = loop.ledger.array(loop.ledger.pending[i] for i in ids)
    numbers = [(RUN, [i + 1 for i in ids])] if args.number else []
    names, columns = zip(*numbers, *_columns(loop, x), strict=True)
    text = csv_text([names, *zip(*columns, strict=True)], args.decimal or ".")
    # Excel needs a byte-order mark to read UTF-8, but many other programs misread that mark.
    for_excel = (args.output is not None or args.decimal == ",") and not text.isascii()
    content = text.encode("utf-8-sig" if for_excel else "utf-8")
    if args.output is None:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
    else:
        Path(args.output).write_bytes(content)
        remark(f"Wrote {counted(len(x), 'point')} to {args.output}.")


def _columns(loop: Loop, x: Array) -> Iterator[tuple[str, list[str | float]]]:
    """The heading and cells of each column: the inputs, then each field's values at its points."""
    joint = joint_of(loop.inputs)
    words = {states.name: states.law for states in joint.discrete if states.law.has_words}
    for name, column in zip(joint.names, x.T, strict=True):
        cells = words[name].labels_at(column).astype(str) if name in words else column
        yield name, cells.tolist()
    for name, field in joint.fields.items():
        values = joint.arguments(x)[name] if len(x) else np.empty((0, len(field.modes)))
        for k, column in enumerate(values.T):
            yield f"{name}[{k}]", column.tolist()
