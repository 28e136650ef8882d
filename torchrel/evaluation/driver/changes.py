"""Making sure that a study is resumed with the model that made its runs."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from scipy import stats

from torchrel.evaluation.driver.failures import Attempt, Rerun
from torchrel.evaluation.identity.fingerprint import Fingerprint
from torchrel.records.ledger import ModelRecord, Run
from torchrel.records.points import Array
from torchrel.study.loop import Loop

# A change of this share of a margin's usual size moves Pf by well under 1 %. It leaves room for
# sums in another order, and for an iterative solver's tolerance.
_SAME_MODEL = 1e-4
# Stands for the size of a margin that is always zero, which is divided by.
_LEAST_SIZE = 1e-100
# The chance of refusing an unchanged g because of its noise.
_FALSE_ALARM = 1e-4
# For noise of unknown size: the most runs of one point, and the gap in their deviations that is
# accepted before that many. Four runs in five need no third.
_MOST_REPEATS, _PLAUSIBLE_GAP = 6, 4.0


@contextlib.contextmanager
def same_model(g: object, loop: Loop, rerun: Rerun) -> Iterator[None]:
    """Refuse a g that gives other values than the stored ones, and record the one that goes on."""
    ledger = loop.ledger
    before, stored = Fingerprint.of(g), ledger.model
    if stored is None or stored.fingerprint != before.digest(stored.state):
        if stored is not None:
            _compare(loop, rerun)
            _retry_if_mended(loop, rerun)
        elif any(run.origin == "stored" for run in ledger.runs):
            loop.notes.append(
                "The stored runs carry no fingerprint of their model, so they are taken to come "
                "from this g. From now on a change of g is noticed."
            )
        stored = ModelRecord(before.digest())
        loop.record_model(stored)
    try:
        yield
    finally:
        state = tuple(sorted({*stored.state, *before.state(Fingerprint.of(g))}))
        # Failing to record this costs a check on resuming, and must not hide another error.
        with contextlib.suppress(OSError, RuntimeError):
            if state != stored.state:
                loop.record_model(ModelRecord(before.digest(state), state))


def _compare(loop: Loop, rerun: Rerun) -> None:
    runs = [run for run in loop.ledger.repeatable() if run.origin != "given"]
    if not runs:
        return
    y = np.stack([run.y for run in runs if run.y is not None])
    usual = np.quantile(np.abs(y), 0.75, axis=0).clip(min=_LEAST_SIZE)
    attempts: list[Attempt] = []
    agreed = False
    for row in _rows_to_repeat(loop, runs, y):
        repeats = _repeat(loop, rerun, runs[row], usual)
        attempts += repeats
        agreed |= repeats[-1].outcome.error is None
        if agreed and len(repeats) > 1:
            break  # Noise has made one point cost as much as two.
    if not agreed:
        raise attempts[-1].error("g has changed, and now fails where it succeeded before")
    loop.notes.append(
        f"g's code, values or files have changed since the stored runs. {len(attempts)} run(s) "
        "at stored points, which are not counted as calls, showed no change in its values."
    )


def _repeat(loop: Loop, rerun: Rerun, run: Run, usual: Array) -> list[Attempt]:
    """Run a stored point until it agrees or g fails. Raises ValueError if it does not agree."""
    assert run.y is not None and loop.ledger.margins is not None
    attempts = [rerun(run.x)]
    while attempts[-1].outcome.error is None:
        values = np.stack([_arranged(loop, each) for each in attempts])
        if agrees := _agrees(run.y, values, usual, loop.options.noise):
            break
        if agrees is not None:
            column = int(np.argmax(np.abs(values.mean(0) - run.y) / usual))
            change = f"was {run.y[column]:.6g} and is now {values[0, column]:.6g}"
            raise _changed(loop, f"At {attempts[0].point}, {loop.ledger.margins[column]} {change}.")
        attempts.append(rerun(run.x))
    return attempts


def _rows_to_repeat(loop: Loop, runs: list[Run], y: Array) -> list[int]:
    """The likeliest run near the limit state, and the one near it that is farthest from that."""
    assert loop.ledger.margins is not None
    least = np.stack([y[:, each.span].min(1) for each in loop.ledger.margins.outputs], axis=1)
    sizes = np.abs(least).max(0).clip(min=_LEAST_SIZE)
    nearest = np.argsort((np.abs(least) / sizes).min(1), kind="stable")
    near = np.sort(nearest[: max(2, len(runs) // 3)])  # `runs` has the likeliest first.
    u = loop.ledger.space.to_normal(loop.ledger.array(runs[k].x for k in near)).numpy()
    return list(dict.fromkeys([near[0], near[np.linalg.norm(u - u[0], axis=1).argmax()]]))


def _agrees(stored: Array, repeats: Array, usual: Array, noise: float | str | None) -> bool | None:
    """Whether k × m new values of a point match its stored ones; None if it takes another run."""
    k, m = repeats.shape
    gap, allowed = np.abs(repeats.mean(0) - stored), _SAME_MODEL * usual
    if noise and not isinstance(noise, str):
        allowed = allowed + math.sqrt(2) * noise * stats.norm.isf(_FALSE_ALARM / (2 * m))
    if (gap <= allowed).all():
        return True
    if k == 1:
        return None  # g may have more noise than was declared, which only a repeat can show.
    scatter = repeats.std(0, ddof=1)
    if not (scatter > _SAME_MODEL * usual).any():
        return False
    ratio = float(np.linalg.norm(gap / usual) / np.linalg.norm(scatter / usual))
    if k < _MOST_REPEATS:
        return True if ratio <= _PLAUSIBLE_GAP else None
    return bool(ratio <= stats.t.isf(_FALSE_ALARM / 2, k - 1) * math.sqrt(1 + 1 / k))


def _arranged(loop: Loop, attempt: Attempt) -> Array:
    try:
        return attempt.outcome.arranged(loop.ledger.margins).values
    except ValueError:
        was, now = loop.ledger.margins, attempt.outcome.margins
        raise _changed(loop, f"Its margins were {was}, and are now {now}.") from None


def _changed(loop: Loop, evidence: str) -> ValueError:
    return ValueError(
        f"g has changed since it made the runs in {loop.directory}. {evidence} The stored runs are "
        "untouched. Give the changed model a new directory, or restore the old one. If the change "
        "is too small to matter, take the runs along to a new directory: "
        "data=Study.load(old_directory).data."
    )


def _retry_if_mended(loop: Loop, rerun: Rerun) -> None:
    """A change may be the cure for the failed runs. Running one of them again shows that."""
    ledger = loop.ledger
    failed = [run for run in ledger.repeatable(failed=True) if run.id is not None]
    if failed and (attempt := rerun(failed[0].x)).outcome.error is None:
        ids = [run.id for run in failed if run.id is not None]
        ledger.retry(ids)
        ledger.answer(ids[:1], [attempt.outcome], attempt.seconds, None)
        loop.notes.append(
            f"g has changed, and now succeeds where it failed. Its {len(ids)} failed run(s) were "
            "tried again."
        )
