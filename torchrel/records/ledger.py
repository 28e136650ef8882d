"""Which points were asked and what was told, as the sum of the journal's events."""

import hashlib
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from torchrel.records import values
from torchrel.records.data import Evaluations, Origin
from torchrel.records.interrupts import uninterrupted
from torchrel.records.journal import Contents, Journal, Record, damaged, now, release
from torchrel.records.margins import SINGLE, Margins
from torchrel.records.outcomes import Outcome
from torchrel.records.points import Array, Space

Point = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Run:
    """One evaluation of g.

    Attributes:
        id: The id of the ask that it answers, or None.
        x: Its point, as it was told.
        y: Its margins, or None if it failed.
        error: Why it failed, or None.
        origin: Whether it was asked for in this call or an earlier one, or given unasked.
        asked: The point as it was asked, which `x` may be a rounding of. Without an ask it is `x`.
        from_data: Whether it came by the option `data`.
    """

    id: int | None
    x: Point
    y: Array | None
    error: str | None
    origin: Origin
    asked: Point
    from_data: bool

    @cached_property
    def key(self) -> str:
        return run_key(self.x, self.y)


def run_key(x: Point | Array, y: Array | None) -> str:
    """Return a digest of a run's point `x` and margins `y`, which is equal for equal numbers."""
    numbers = np.concatenate([x, [] if y is None else y]) + 0.0  # That drops the sign of -0.0.
    return hashlib.sha256(numbers.tobytes()).hexdigest()


@dataclass(frozen=True)
class ModelRecord:
    """The fingerprint of g, and the names of what it leaves out because g changes it itself."""

    fingerprint: str
    state: tuple[tuple[str, ...], ...] = ()


class Ledger:
    """Every change is an event that reaches the journal, if there is one, before it counts."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.journal: Journal | None = None
        self.runs: list[Run] = []
        self.pending: dict[int, Point] = {}
        self.margins: Margins | None = None  # Known from the first run that succeeds.
        self.halted_by: list[int] = []
        self.model: ModelRecord | None = None
        self.revision = 0  # Counts the changes of `runs`.
        self._next_id = 0
        self.withdrawn: list[Run] = []  # Given runs that failed, and were retried.

    def replay(self, contents: Contents, directory: Path) -> None:
        points = {}
        for line, event in contents.events.items():
            try:
                self._apply(event, "stored")
                if event["event"] == "tell":
                    points[line] = self._point(event)
            except KeyError as error:
                raise damaged(directory, line, f"it lacks {error}") from None
            except (TypeError, ValueError, AttributeError) as error:
                raise damaged(directory, line, str(error)) from None
        for row, fault in self.space.faults(self.array(points.values())).items():
            raise damaged(directory, list(points)[row], fault)

    def record(self, events: Sequence[Record]) -> None:
        with uninterrupted():
            if self.journal is not None and events:
                self.journal.append(events)
            for event in events:
                self._apply(event, "new")

    def ask(self, x: Array) -> list[int]:
        if not all(map(self.space.may_run, x)):
            raise RuntimeError("A point could not be brought within `bounds`. Widen them a little.")
        events = self._ask_events(x)
        self.record(events)
        return [event["id"] for event in events]

    def halt(self, ids: Collection[int]) -> None:
        """Mark failed runs for `retry` by the next analysis, in place of those marked before."""
        self.record([{"event": "halt", "ids": list(ids)}])

    def retry(self, ids: Collection[int]) -> None:
        """Take these failed runs out of the data, and make their points pending again."""
        if ids:
            self.record([{"event": "retry", "ids": list(ids)}])

    def retry_all(self) -> None:
        failed = [run for run in self.runs if run.y is None]
        event = {"event": "retry", "ids": [run.id for run in failed if run.id is not None]}
        if asks := self._ask_events(self.array(run.x for run in failed if run.id is None)):
            self.record([*asks, event | {"unasked": True}])
        elif failed:
            self.record([event])

    def repeatable(self, *, failed: bool = False) -> list[Run]:
        """The runs within bounds that succeeded, or else failed; the likeliest points first."""
        runs = [run for run in self.runs if (run.y is None) == failed]
        runs = [run for run in runs if self.space.may_run(run.x)]
        radii = self.space.to_normal(self.array(run.x for run in runs)).norm(dim=1)
        return [runs[k] for k in radii.argsort(stable=True).tolist()]

    def tell(
        self, x: Array, outcomes: Sequence[Outcome], rows: Sequence[int], *, given: bool
    ) -> None:
        """Record runs at any points, all or none. Points that were asked stop being pending.

        Args:
            x: The points, n × d. A ValueError names those that the inputs cannot produce.
            outcomes: Their n outcomes.
            rows: Which of them to record.
            given: Whether they come by the option `data`, even where they answer an ask.
        """
        ids, asked = list(self.pending), self.array(self.pending.values())
        matches = {rows[k]: j for k, j in self.space.match(x[list(rows)], asked).items()}
        x = x.copy()
        for row, candidate in matches.items():
            x[row] = self.space.mend(x[row], asked[candidate])
        if faults := {rows[k]: text for k, text in self.space.faults(x[list(rows)]).items()}:
            listed = "; ".join(f"row {row}: {fault}" for row, fault in list(faults.items())[:10])
            raise ValueError(
                f"The inputs cannot produce {len(faults)} of the {len(x)} points ({listed}). "
                "Nothing was recorded. Correct or leave out those rows, which count from 0."
            )
        answers = [ids[matches[row]] if row in matches else None for row in range(len(x))]
        outcomes = self._arranged(outcomes)
        mark = {"given": True} if given else {}
        self.record([self._tell_event(answers[k], x[k], outcomes[k]) | mark for k in rows])

    def answer(
        self, ids: Sequence[int], outcomes: Sequence[Outcome], seconds: float, settled: int | None
    ) -> None:
        """Record the outcomes of pending points, which one call of g gave in so many `seconds`.

        With `settled`, the runs after that many are kept in the order of asking, so that a round
        gives the same data whichever worker finishes first.
        """
        duration = {"seconds": round(seconds, 6) if math.isfinite(seconds) else None}
        events: list[Record] = [
            self._tell_event(i, np.array(self.pending[i]), outcome) | duration
            for i, outcome in zip(ids, self._arranged(outcomes), strict=True)
        ]
        if settled is not None:
            order = [run.id for run in self.runs]
            for event in events:
                row = len(order)
                while row > settled and (order[row - 1] or 0) > event["id"]:
                    row -= 1
                if row < len(order):
                    event["row"] = row
                order.insert(row, event["id"])
        self.record(events)

    def evaluations(self, device: torch.device) -> Evaluations:
        margins = self.margins or SINGLE
        x = self.array(run.x for run in self.runs)
        y = np.empty((len(x), len(margins)))
        for row, run in zip(y, self.runs, strict=True):
            row[:] = np.nan if run.y is None else run.y
        return Evaluations(
            x=torch.tensor(x, device=device),
            u=self.space.to_normal(x).to(device),
            y=torch.from_numpy(y).to(device),
            margins=margins,
            errors=tuple(run.error for run in self.runs),
            origins=tuple(run.origin for run in self.runs),
        )

    def array(self, points: Iterable[Point]) -> Array:
        return np.array(list(points), dtype=np.float64).reshape(-1, len(self.space.names))

    def _arranged(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        arranged, margins = [], self.margins
        for outcome in outcomes:
            arranged.append(outcome.arranged(margins))
            if outcome.error is None:
                margins = margins or outcome.margins
        return arranged

    def _ask_events(self, x: Array) -> list[Record]:
        numbered, time = enumerate(map(self._named, x), start=self._next_id), now()
        return [{"event": "ask", "id": i, "x": point, "time": time} for i, point in numbered]

    def _tell_event(self, ask_id: int | None, x: Array, outcome: Outcome) -> Record:
        event = {"event": "tell", "id": ask_id, "x": self._named(x)} | values.to_fields(outcome)
        return event | {"error": outcome.error, "time": now(), "torchrel": release()}

    def _apply(self, event: Record, origin: Origin) -> None:
        match event["event"]:
            case "ask":
                self._next_id = max(self._next_id, event["id"] + 1)
                self._make_pending(event["id"], self._point(event))
            case "tell":
                self._add_run(event, origin)
            case "halt":
                self.halted_by = list(event["ids"])
            case "retry":
                self._reopen(set(event["ids"]), bool(event.get("unasked")))
            case "options":
                if model := event.get("model"):
                    state = tuple(map(tuple, model["state"]))
                    self.model = ModelRecord(model["fingerprint"], state)
            case other:
                raise ValueError(f"{other!r} is not a kind of event")

    def _add_run(self, event: Record, origin: Origin) -> None:
        ask_id, error, y = event["id"], event["error"], None
        if error is None:
            outcome = values.from_fields(event)
            self.margins = self.margins or outcome.margins
            try:
                y = outcome.arranged(self.margins).values
            except ValueError:
                reason = f"its margins ({outcome.margins}) are not the study's ({self.margins})"
                raise ValueError(reason) from None
        asked = x = self._point(event)
        if (from_data := bool(event.get("given"))) or ask_id is None:
            origin = "given"
        if ask_id is not None:
            self._next_id = max(self._next_id, ask_id + 1)
            asked = self.pending.pop(ask_id, x)
        run = Run(ask_id, x, y, None if error is None else str(error), origin, asked, from_data)
        self.runs.insert(event.get("row", len(self.runs)), run)
        self.revision += 1

    def _reopen(self, ids: Collection[int], unasked: bool) -> None:
        for run in list(self.runs):
            if run.y is None and (unasked if run.id is None else run.id in ids):
                self.runs.remove(run)
                self.revision += 1
                if run.id is not None:
                    self._make_pending(run.id, run.x)
                if run.origin == "given":
                    self.withdrawn.append(run)
        self.halted_by = []

    def _make_pending(self, ask_id: int, point: Point) -> None:
        if self.space.may_run(point):  # It may have been asked before the study had its bounds.
            self.pending[ask_id] = point

    def _point(self, event: Record) -> Point:
        return tuple(values.finite(name, event["x"][name]) for name in self.space.names)

    def _named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.space.names, point.tolist(), strict=True))
