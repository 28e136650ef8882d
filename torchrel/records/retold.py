"""What is new in a table that may have been told before, and saved with fewer digits since."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from torchrel.records.ledger import Ledger, Run
from torchrel.records.outcomes import Outcome
from torchrel.records.points import HALF_DIGIT, LAST_BITS, Array


@dataclass(frozen=True)
class Classified:
    """The rows of a table, by their positions.

    Attributes:
        answers: Those at a pending point, each with the id of its ask.
        replacements: Those with a value for a run that had none, each with the id of its ask.
        unasked: All others that the ledger lacks.
    """

    answers: dict[int, int]
    replacements: dict[int, int]
    unasked: list[int]

    @property
    def new(self) -> list[int]:
        return sorted([*self.answers, *self.replacements, *self.unasked])


def classify_rows(ledger: Ledger, x: Array, outcomes: list[Outcome]) -> Classified:
    values = [None if each.error else each.arranged(ledger.margins).values for each in outcomes]
    runs, pending = dict(enumerate(ledger.runs)), dict(ledger.pending)
    known = _take_equal(ledger, runs, x, values)
    rest = [row for row in range(len(x)) if row not in known]
    answers = _take(ledger, pending, x, rest)
    # A study may ask for a point again, as a check. A table with older rows would hold it twice.
    if len(again := _take(ledger, pending, x, sorted(known))) == len(known):
        answers |= again
    rest = [row for row in rest if row not in answers]
    replacements, unasked = {}, []
    earlier = _take(ledger, {k: run.x for k, run in runs.items()}, x, rest)
    for row in rest:
        run = runs[earlier[row]] if row in earlier else None
        if run is not None and values[row] is None:
            continue  # From an older copy of the table, in which this run was still open.
        if run is not None and run.y is None and run.id is not None:
            replacements[row] = run.id
        else:
            unasked.append(row)
    return Classified(answers, replacements, unasked)


def _take(
    ledger: Ledger, points: dict[int, tuple[float, ...]], x: Array, rows: list[int]
) -> dict[int, int]:
    """For those `rows` that are one of the `points` its key, which is removed."""
    keys = list(points)
    pairs = ledger.space.match(x[rows], ledger.array(points.values()))
    for position in pairs.values():
        del points[keys[position]]
    return {rows[k]: keys[position] for k, position in pairs.items()}


def _take_equal(
    ledger: Ledger, runs: dict[int, Run], x: Array, values: list[Array | None]
) -> set[int]:
    """The rows that are one of the `runs` in point and values. Those runs are removed."""
    points, free, known = ledger.array(run.x for run in runs.values()), list(runs), set()
    for row, told in enumerate(values):
        candidates = free.copy()
        while pair := ledger.space.match(x[[row]], points[candidates]):
            if _agree(told, runs[nearest := candidates.pop(pair[0])].y):
                known.add(row)
                free.remove(nearest)
                del runs[nearest]
                break
    return known


def _agree(first: Array | None, second: Array | None) -> bool:
    """Whether each margin of one run could be a print of the other's."""
    if first is None or second is None:
        return first is second
    differing = np.flatnonzero(~np.isclose(first, second, rtol=LAST_BITS, atol=0))
    pairs = zip(first[differing].tolist(), second[differing].tolist(), strict=True)
    return all(abs(a - b) <= HALF_DIGIT * max(_last_digit(a), _last_digit(b)) for a, b in pairs)


def _last_digit(value: float) -> float:
    """Of 1200 it is 1, but of 1.23e+07, as a narrow column shows it, 1e5."""
    _, digits, exponent = Decimal(repr(value)).normalize().as_tuple()
    return 10.0 ** (int(exponent) if len(digits) > 2 else min(int(exponent), 0))
