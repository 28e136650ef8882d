"""Recognises points that occur more than once in a study.

A second run at the same point is one of three things. It is a copy if its values are the same, as
when a growing table is told again. It is a correction if the user tells other values. And it is a
check if the study itself asked for the point again, to test data that it was given.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csgraph

from torchrel.records.ledger import Ledger, Point, Run, run_key, stack_margins
from torchrel.records.outcomes import Outcome
from torchrel.records.points import Array
from torchrel.records.rows import Rows
from torchrel.records.sameness import close_pairs, same_values, value_error

# Two points that agree within rounding may still be distinct neighbours, as in a finite difference.
# So their values may differ, without one correcting the other, by their distance times this
# multiple of g's average slope.
_STEEPEST = 5.0


@dataclass(frozen=True)
class Classified:
    """The rows of a table that the study lacks, by their positions in the table.

    Attributes:
        new: All of them, in the table's order.
        replacements: The rows with a value for a run that had none, each with the id of its ask.
        unasked: The rows that answer no ask. Corrections are among them.
    """

    new: list[int]
    replacements: dict[int, int]
    unasked: list[int]


@dataclass(frozen=True)
class Repeats:
    """The runs that share their point with another, by their positions in the ledger.

    Attributes:
        corrected: For each run whose value is outdated, the later run that corrects it.
        checks: For each given run that the study has run again, that new run.
        offsets: For each of those given runs, how far rounding may have moved its point from that
            of the new run, in standard deviations of the inputs.
    """

    corrected: Mapping[int, int] = field(default_factory=dict)
    checks: Mapping[int, int] = field(default_factory=dict)
    offsets: Mapping[int, float] = field(default_factory=dict)


def classify_rows(ledger: Ledger, rows: Rows, *, given: bool = False) -> Classified:
    """Find what is new in a table that may have been told before, perhaps with other digits.

    Args:
        ledger: The study's record.
        rows: The table.
        given: Whether the table is the option `data`. Its rows never count as a second run, and
            never replace a failed run that the study made itself.

    Returns:
        The new rows. A run that the table holds twice needs two entries in the ledger to be known.
    """
    x, margins = rows.x, ledger.margins
    outcomes = [Outcome() if each.error else each.arranged(margins) for each in rows.outcomes]
    values = [each.values if each.margins else None for each in outcomes]
    runs, pending = dict(enumerate([*ledger.runs, *ledger.withdrawn])), dict(ledger.pending)

    def take(points: dict[int, Point], candidates: list[int]) -> dict[int, int]:
        """Match those rows to `points`. Return each row's key, and remove it from `points`."""
        matches = ledger.space.match(x[candidates], points)
        for key in matches.values():
            del points[key]
        return {candidates[k]: key for k, key in matches.items()}

    known = _take_equal(ledger, runs, x, values, [each.kinds for each in outcomes])
    rest = [row for row in range(len(x)) if row not in known]
    answers = take(pending, rest)
    # When the study checks a given point, the answer looks exactly like a row that it knows. Such
    # rows count as answers only if the table has no other known rows. A table that does is a
    # growing one, in which the answer would be a second copy of the row.
    if not given and len(again := take(pending, sorted(known))) == len(known):
        answers |= again
    rest = [row for row in rest if row not in answers]
    valued = {k: run.x for k, run in runs.items() if run.y is not None}
    failed = [run for k, run in runs.items() if run.y is None and k < len(ledger.runs)]
    failed = [run for run in failed if run.from_data or not given]
    crashed = {run.id: run.x for run in failed if run.id is not None}
    # A blank row at a point that has a value comes from an older copy of the table.
    outdated = take(valued, [row for row in rest if values[row] is None])
    replacements = take(crashed, [row for row in rest if values[row] is not None])
    unasked = [row for row in rest if row not in outdated and row not in replacements]
    return Classified(sorted([*answers, *replacements, *unasked]), replacements, unasked)


def find_corrections(ledger: Ledger) -> dict[Run, Run]:
    """Find the runs whose point was told again with another value, or with one after it failed.

    A row of the option `data` never corrects a run that the study asked for, since it may come
    from an older model.

    Args:
        ledger: The record of a study without declared noise.

    Returns:
        For each outdated run, the run that corrects it.
    """
    runs, space = [run for run in ledger.runs if run.y is not None], ledger.space
    if not (given := [run for run in runs if run.origin == "given"]):
        return {}
    # Points that agree within rounding, directly or through others, form one group.
    points, place = np.unique(ledger.array(run.x for run in runs), axis=0, return_inverse=True)
    pairs = close_pairs(space.scaled(points), space.rounding(points), space.scaled(points))
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    group = csgraph.connected_components(links, directed=False)[1][place.ravel()]
    # Each run is compared with the one that was told before it at the same point.
    order = group.argsort(kind="stable")
    follows = np.diff(group[order]) == 0
    earlier, later = order[:-1][follows], order[1:][follows]
    x, y = space.scaled(points)[place.ravel()], np.array([run.y for run in runs])
    # The ratio of the scatter of g to that of the points is a rough average of g's slope.
    slope = y.clip(-1e100, 1e100).std(axis=0) / max(np.sqrt(x.var(axis=0).mean()), 1e-12)
    slack = _STEEPEST * slope * np.linalg.norm(x[later] - x[earlier], axis=1, keepdims=True)
    same = same_values(y[earlier], y[later], slack)
    same &= _same_kinds([runs[k].kinds for k in earlier], [runs[k].kinds for k in later])
    differing = {*later[~same].tolist()}
    corrected = _corrected_failures(ledger, given)
    valid: dict[int, list[Run]] = defaultdict(list)  # By group, the runs that still count.
    for k, (run, point) in enumerate(zip(runs, group.tolist(), strict=True)):
        if k in differing and run.origin == "given":
            outdated = [old for old in valid[point] if _may_correct(run, old)]
            corrected |= dict.fromkeys(outdated, run)
            valid[point] = [old for old in valid[point] if old not in corrected]
        valid[point].append(run)
    return corrected


def find_repeats(ledger: Ledger, corrections: Mapping[Run, Run]) -> Repeats:
    """Pair the given runs with the runs that the study asked for at the same points.

    Args:
        ledger: The study's record.
        corrections: What `find_corrections` returned. Outdated runs are not paired.

    Returns:
        The pairs and the corrections, by position.
    """
    rows, space = {run: row for row, run in enumerate(ledger.runs)}, ledger.space
    valid = [run for run in ledger.runs if run not in corrections]
    asked = {run.asked: run for run in valid if run.origin != "given"}
    checks, offsets = {}, {}
    for run in valid:
        new = asked.get(run.x) if run.origin == "given" and run.y is not None else None
        # What a user tells again after a run is a replicate or a correction, and no earlier data.
        if new is not None and (run.from_data or rows[run] < rows[new]):
            point, repeat = np.array(run.x), np.array(new.x)
            moved = space.rounding(point) + np.abs(space.scaled(point) - space.scaled(repeat))
            checks[rows[run]], offsets[rows[run]] = rows[new], float(np.linalg.norm(moved))
    return Repeats({rows[old]: rows[new] for old, new in corrections.items()}, checks, offsets)


def _may_correct(new: Run, old: Run) -> bool:
    return old.origin == "given" or not new.from_data


def _corrected_failures(ledger: Ledger, given: list[Run]) -> dict[Run, Run]:
    """Map each failed run to a later one of the `given` runs that has a value at its point."""
    space, position = ledger.space, {run: row for row, run in enumerate(ledger.runs)}
    failed = [run for run in ledger.runs if run.y is None]
    x, others = (ledger.array(run.x for run in runs) for runs in (given, failed))
    close = close_pairs(space.scaled(x), space.rounding(x), space.scaled(others))
    pairs = ((failed[j], given[i]) for i, j in close.tolist())
    later = ((old, new) for old, new in pairs if position[old] < position[new])
    return {old: new for old, new in later if _may_correct(new, old)}


def _same_kinds(first: Sequence[Any], second: Sequence[Any]) -> np.ndarray:
    """For each pair of runs, given their `kinds`: whether the same margins are the same bounds."""
    return np.array(list(map(np.array_equal, first, second)), dtype=bool)


def _take_equal(
    ledger: Ledger,
    runs: dict[int, Run],
    x: Array,
    values: Sequence[Array | None],
    kinds: Sequence[np.ndarray | None],
) -> set[int]:
    """Return the rows that equal one of `runs` in point and values, and remove those runs."""
    # Exact copies are found first, by their digests. In the search for rounded copies below, n
    # copies of one run would give n² pairs.
    copies, known = defaultdict(list), set()
    for k, run in runs.items():
        copies[run.key].append(k)
    for row, key in enumerate(map(run_key, x, values, kinds)):
        if copies.get(key):
            known.add(row)
            del runs[copies[key].pop()]
    if not runs or len(known) == len(x):
        return known
    space, keys, stored = ledger.space, list(runs), [run.y for run in runs.values()]
    width = next((len(y) for y in (*stored, *values) if y is not None), 1)
    new_y, old_y = stack_margins(values, width), stack_margins(stored, width)

    def searchable(points: Array, y: Array) -> tuple[Array, Array]:
        """Return the coordinates to search by, and the rounding error of each.

        The first margin is one of them, so that noisy replicates of a point give few pairs.
        """
        first = np.nan_to_num(y[:, :1]).clip(-1e99, 1e99)
        where = np.hstack([space.scaled(points), first])
        return where, np.hstack([space.rounding(points), value_error(first)])

    new, old = searchable(x, new_y), searchable(ledger.array(run.x for run in runs.values()), old_y)
    # The search runs both ways, since the table may have fewer digits than before, or more.
    rows, places = np.concatenate([close_pairs(*new, old[0]), close_pairs(*old, new[0])[:, ::-1]]).T
    same = same_values(old_y[places], new_y[rows])
    same &= _same_kinds([runs[keys[k]].kinds for k in places], [kinds[k] for k in rows])
    for row, place in zip(rows[same].tolist(), places[same].tolist(), strict=True):
        if row not in known and keys[place] in runs:
            known.add(row)
            del runs[keys[place]]
    return known
