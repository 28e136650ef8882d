"""Making sure that a study is resumed with the model that made its stored runs.

An equal fingerprint settles that at no cost, if it covers all of g. Otherwise g is run again at a
few stored points, and only different values there lead to a refusal.
"""

import contextlib
import os
from collections.abc import Iterator

from torchrel.evaluation.driver.failures import Rerun
from torchrel.evaluation.driver.reruns import ChangedError, compare_with_stored
from torchrel.evaluation.identity.fingerprint import Fingerprint
from torchrel.records.checkpoint import digest
from torchrel.records.ledger import ModelRecord, run_key
from torchrel.records.rows import Rows
from torchrel.study.coarse import Coarse
from torchrel.study.loop import Loop

# This entry in `ModelRecord.state` says that g changes its own variables or files by running.
_MUTATES = ("mutates",)
# How far a repeated run may differ from the stored one, as a fraction of the margin's typical size.
# The first moves Pf by well under 1 %, and leaves room for an iterative solver's tolerance. The
# second is for runs that were told by hand, which may have been rounded.
_TOLERANCE, _TOLERANCE_BY_HAND = 1e-4, 2e-2


@contextlib.contextmanager
def same_model(g: object, loop: Loop, rerun: Rerun, *, assume_unchanged: bool) -> Iterator[None]:
    """Check g against the stored runs on entry, and record what running it changed on exit.

    Raises:
        ValueError: g gives other values than the stored ones. Nothing has been written.
    """
    stored = loop.ledger.model
    state = stored.state if stored else ()
    before = Fingerprint(g, [entry[-1] for entry in state if entry[0] == "output"])
    differs = stored is None or stored.fingerprint != before.digest
    doubt = _doubt(stored, before)
    if doubt and any(run.origin == "stored" for run in loop.ledger.runs):
        if assume_unchanged:
            loop.notes.append(f"{doubt} On assume_unchanged=True, the runs were used unchecked.")
        else:
            tolerance = _TOLERANCE if stored else _TOLERANCE_BY_HAND
            loop.notes.append(f"{doubt} {compare_with_stored(loop, loop.ledger, rerun, tolerance)}")
            # The fingerprint of a g that changes itself differs without any edit.
            if stored and differs and _MUTATES not in state:
                _retry_if_mended(loop, rerun)
    if differs:
        state = tuple(entry for entry in state if entry[0] == "output")
        loop.record_model(ModelRecord(before.digest, state))
    try:
        yield
    finally:
        # A failure to write this must not hide the error that may be ending the analysis.
        with contextlib.suppress(OSError, RuntimeError):
            if loop.directory and (changes := _changes_by_running(g, before) - set(state)):
                loop.record_model(ModelRecord(before.digest, (*state, *sorted(changes))))


def adopt_coarse(
    coarse: Coarse | Rows, loop: Loop, rerun: Rerun, *, assume_unchanged: bool
) -> None:
    """Make `coarse` the study's coarse model, and keep the stored coarse runs only if it made them.

    Unlike a changed g, a changed coarse model is no reason to stop, since Pf is that of g alone.

    Args:
        coarse: The model, or the runs of an earlier revision of g.
        loop: The study.
        rerun: Calls the model as a check.
        assume_unchanged: Whether to keep a model's stored runs without that check.
    """
    ledger, stored = loop.coarse, loop.coarse.model
    if isinstance(coarse, Rows):
        runs = zip(coarse.x, coarse.outcomes, strict=True)
        model = ModelRecord(digest([run_key(x, each.values, each.kinds) for x, each in runs]))
        anew = model != stored or not ledger.runs
    else:
        now = Fingerprint(coarse.model, [])
        model = ModelRecord(now.digest, cost=coarse.cost)
        anew = stored is None or stored.cost is None
        if not (anew or assume_unchanged) and _doubt(stored, now):
            try:
                compare_with_stored(loop, ledger, rerun, _TOLERANCE)
            except ChangedError:
                anew = True
    if anew and ledger.runs:
        loop.notes.append(
            f"The coarse model has changed, so its {len(ledger.runs)} stored runs are not used. "
            "They stay in the journal."
        )
    if anew or model != stored:
        ledger.record_coarse_model(model, anew=anew)
    if anew and isinstance(coarse, Rows):
        ledger.tell(coarse, given=True)
    loop.runs_coarse = isinstance(coarse, Coarse)
    ledger.retry(ledger.halted_by)


def _doubt(stored: ModelRecord | None, now: Fingerprint) -> str | None:
    """Why the fingerprint cannot vouch for g, as a sentence; or None if it can."""
    if stored is None:
        return "The stored runs carry no fingerprint of their model."
    if now.opaque:
        return f"g depends on `{now.opaque}`, which its fingerprint cannot cover."
    if _MUTATES in stored.state:
        return "g changes its own variables or files by running, so its fingerprint is not enough."
    if stored.fingerprint != now.digest:
        return "The fingerprint of g's code, values and files differs from that of the stored runs."
    return None


def _changes_by_running(g: object, before: Fingerprint) -> set[tuple[str, ...]]:
    """The entries of `ModelRecord.state` for what the runs have changed since `before`.

    A solver's file that had no content before the runs is an output, and no part of g.
    """
    written = [path for path in before.unread_files if os.path.isfile(path)]
    changes: set[tuple[str, ...]] = {("output", path) for path in written if os.path.getsize(path)}
    mutates = not before.opaque and Fingerprint(g, written).digest != before.digest
    return changes | {_MUTATES} if mutates else changes


def _retry_if_mended(loop: Loop, rerun: Rerun) -> None:
    """The edit may have been the cure for the failed runs. If one succeeds, retry them all."""
    ledger = loop.ledger
    failed = {run.id: run.x for run in ledger.repeatable(failed=True) if run.id is not None}
    ids = list(failed)
    if ids and (attempt := rerun(failed[ids[0]])).outcome.error is None:
        ledger.retry(ids)
        ledger.answer(ids[:1], [attempt.outcome], attempt.seconds, None)
        loop.notes.append(
            f"g has changed, and now succeeds where it failed. Its {len(ids)} failed run(s) were "
            "tried again."
        )
