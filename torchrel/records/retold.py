"""Runs that are told more than once: as copies, as corrections, or as checks of given data."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import coo_array, csgraph

from torchrel.records.ledger import Ledger, Run, run_key
from torchrel.records.outcomes import Outcome
from torchrel.records.points import Array
from torchrel.records.sameness import close_pairs, same_values, value_error

# Two points that are prints of one another can also be neighbours, as in a finite difference.
# Their values may then differ by this many times the mean slope of g times their distance.
_STEEPEST = 5.0


@dataclass(frozen=True)
class Classified:
    """The rows of a table that the study lacks, by their positions in the table.

    Attributes:
        answers: The rows at a pending point, each with the id of its ask.
        replacements: The rows with a value for a run that had none, each with the id of its ask.
        unasked: All other new rows. Corrections are among them.
    """

    answers: dict[int, int]
    replacements: dict[int, int]
    unasked: list[int]

    @property
    def new(self) -> list[int]:
        return sorted([*self.answers, *self.replacements, *self.unasked])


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


def classify_rows(
    ledger: Ledger, x: Array, outcomes: list[Outcome], *, given: bool = False
) -> Classified:
    """Find what is new in a table that may have been told before, perhaps with other digits.

    Args:
        ledger: The study's record.
        x: The table's points, n × d.
        outcomes: Their n outcomes.
        given: Whether the table is the option `data`. Its rows never count as a second run.

    Returns:
        The new rows. A run that the table holds twice needs two entries in the ledger to be known.
    """
    values = [None if each.error else each.arranged(ledger.margins).values for each in outcomes]
    runs, pending = dict(enumerate([*ledger.runs, *ledger.withdrawn])), dict(ledger.pending)
    known = _take_equal(ledger, runs, x, values)
    rest = [row for row in range(len(x)) if row not in known]
    answers = _take(ledger, pending, x, rest)
    # The study asks for a given point again to check it. A known row answers that only if the
    # table has no other known rows: a growing table would hold the point twice.
    if not given and len(again := _take(ledger, pending, x, sorted(known))) == len(known):
        answers |= again
    rest = [row for row in rest if row not in answers]
    valued = {k: run.x for k, run in runs.items() if run.y is not None}
    crashed = {run.id: run.x for run in runs.values() if run.y is None and run.id is not None}
    # A blank row at a point that has a value comes from an older copy of the table.
    outdated = _take(ledger, valued, x, [row for row in rest if values[row] is None])
    replacements = _take(ledger, crashed, x, [row for row in rest if values[row] is not None])
    unasked = [row for row in rest if row not in outdated and row not in replacements]
    return Classified(answers, replacements, unasked)


def find_corrections(ledger: Ledger) -> dict[Run, Run]:
    """Find the runs whose point was told again with another value.

    A row of the option `data` never corrects a run that the study asked for, since it may come
    from an older model.

    Args:
        ledger: The record of a study without declared noise.

    Returns:
        For each outdated run, the run that corrects it.
    """
    runs, space = [run for run in ledger.runs if run.y is not None], ledger.space
    if not any(run.origin == "given" for run in runs):
        return {}
    points, place = np.unique(ledger.array(run.x for run in runs), axis=0, return_inverse=True)
    pairs = close_pairs(space.scaled(points), space.rounding(points), space.scaled(points))
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    group = csgraph.connected_components(links, directed=False)[1][place.ravel()]
    # Each run is compared with the one that was told before it at the same point.
    order = group.argsort(kind="stable")
    follows = np.diff(group[order]) == 0
    earlier, later = order[:-1][follows], order[1:][follows]
    x, y = space.scaled(points)[place.ravel()], np.array([run.y for run in runs])
    slope = y.clip(-1e100, 1e100).std(axis=0) / max(np.sqrt(x.var(axis=0).mean()), 1e-12)
    slack = _STEEPEST * slope * np.linalg.norm(x[later] - x[earlier], axis=1, keepdims=True)
    differing = {*later[~same_values(y[earlier], y[later], slack)].tolist()}
    corrected: dict[Run, Run] = {}
    standing: dict[int, list[Run]] = defaultdict(list)  # By group, the runs that still count.
    for k, (run, point) in enumerate(zip(runs, group.tolist(), strict=True)):
        if k in differing and run.origin == "given":
            outdated = [
                old for old in standing[point] if old.origin == "given" or not run.from_data
            ]
            corrected |= dict.fromkeys(outdated, run)
            standing[point] = [old for old in standing[point] if old not in corrected]
        standing[point].append(run)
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
    standing = [run for run in ledger.runs if run not in corrections]
    asked = {run.asked: run for run in standing if run.origin != "given"}
    checks, offsets = {}, {}
    for run in standing:
        new = asked.get(run.x) if run.origin == "given" and run.y is not None else None
        # What a user tells again after a run is a replicate or a correction, and no earlier data.
        if new is not None and (run.from_data or rows[run] < rows[new]):
            point = np.array(run.x)
            moved = space.rounding(point) + space.scaled(np.abs(point - new.x))
            checks[rows[run]], offsets[rows[run]] = rows[new], float(np.linalg.norm(moved))
    return Repeats({rows[old]: rows[new] for old, new in corrections.items()}, checks, offsets)


def _take(
    ledger: Ledger, points: dict[int, tuple[float, ...]], x: Array, rows: list[int]
) -> dict[int, int]:
    """Match `rows` of `x` to `points`. Returns each row's key there, and removes those keys."""
    keys = list(points)
    pairs = ledger.space.match(x[rows], ledger.array(points.values()))
    for position in pairs.values():
        del points[keys[position]]
    return {rows[k]: keys[position] for k, position in pairs.items()}


def _take_equal(
    ledger: Ledger, runs: dict[int, Run], x: Array, values: Sequence[Array | None]
) -> set[int]:
    """Return the rows that equal one of `runs` in point and values, and remove those runs."""
    # Exact copies go first, by their digests. Many copies of one run would give too many pairs.
    copies, known = defaultdict(list), set()
    for k, run in runs.items():
        copies[run.key].append(k)
    for row, key in enumerate(map(run_key, x, values)):
        if copies.get(key):
            known.add(row)
            del runs[copies[key].pop()]
    if not runs or len(known) == len(x):
        return known
    space, keys, stored = ledger.space, list(runs), [run.y for run in runs.values()]
    blank = np.full(next((len(y) for y in (*stored, *values) if y is not None), 1), np.nan)
    new_y, old_y = (
        np.reshape([blank if y is None else y for y in ys], (-1, len(blank)))
        for ys in (values, stored)
    )

    def searchable(points: Array, y: Array) -> tuple[Array, Array]:
        # With the first margin as a coordinate, many replicates of one point give few pairs.
        first = np.nan_to_num(y[:, :1]).clip(-1e99, 1e99)
        where = np.hstack([space.scaled(points), first])
        return where, np.hstack([space.rounding(points), value_error(first)])

    new, old = searchable(x, new_y), searchable(ledger.array(run.x for run in runs.values()), old_y)
    # The table may have fewer digits than before, or more.
    rows, places = np.concatenate([close_pairs(*new, old[0]), close_pairs(*old, new[0])[:, ::-1]]).T
    same = same_values(old_y[places], new_y[rows])
    for row, place in zip(rows[same].tolist(), places[same].tolist(), strict=True):
        if row not in known and keys[place] in runs:
            known.add(row)
            del runs[keys[place]]
    return known
