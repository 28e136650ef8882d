"""Which points were asked and what was told, as the sum of the journal's events."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchrel.records.data import Evaluations
from torchrel.records.interrupts import uninterrupted
from torchrel.records.journal import Contents, Journal, Record, damaged
from torchrel.records.outcomes import Outcome
from torchrel.records.points import Array, Space

Point = tuple[float, ...]


class Run(NamedTuple):
    id: int | None  # Of the ask that it answers.
    x: Point
    y: dict[str, float] | None
    error: str | None


class Ledger:
    """Every change is an event that reaches the journal, if there is one, before it counts."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.journal: Journal | None = None
        self.runs: list[Run] = []
        self.pending: dict[int, Point] = {}
        self.margins: tuple[str, ...] | None = None  # Known from the first run that succeeds.
        self.halted_by: list[int] = []
        self.revision = 0  # Counts the changes of `runs`.
        self._next_id = 0

    def replay(self, contents: Contents, journal: Journal) -> None:
        points = {}
        for line, event in contents.events.items():
            try:
                self._apply(event)
                if event["event"] == "tell":
                    points[line] = self._point(event)
            except KeyError as error:
                raise damaged(journal.directory, line, f"it lacks {error}") from None
            except (TypeError, ValueError, AttributeError) as error:
                raise damaged(journal.directory, line, str(error)) from None
        for row, fault in self.space.faults(self.array(points.values())).items():
            raise damaged(journal.directory, list(points)[row], fault)

    def record(self, events: Sequence[Record]) -> None:
        with uninterrupted():
            if self.journal is not None and events:
                self.journal.append(events)
            for event in events:
                self._apply(event)

    def ask(self, x: Array) -> list[int]:
        ids = list(range(self._next_id, self._next_id + len(x)))
        pairs = zip(ids, x, strict=True)
        self.record([{"event": "ask", "id": i, "x": self._named(row)} for i, row in pairs])
        return ids

    def tell(self, x: Array, outcomes: Sequence[Outcome], *, skip_known: bool) -> None:
        """Record any points, all or none; those that were asked stop being pending."""
        ids, asked = list(self.pending), self.array(self.pending.values())
        matches = self.space.match(x, asked)
        x = x.copy()
        for row, candidate in matches.items():
            x[row] = self.space.mend(x[row], asked[candidate])
        if faults := self.space.faults(x):
            listed = "; ".join(f"row {row}: {fault}" for row, fault in list(faults.items())[:10])
            raise ValueError(
                f"The inputs cannot produce {len(faults)} of the {len(x)} points ({listed}). "
                "Nothing was recorded. Correct or leave out those rows, which count from 0."
            )
        answers = [ids[matches[row]] if row in matches else None for row in range(len(x))]
        events = self._tell_events(answers, x, outcomes)
        self.record(self._unknown(events) if skip_known else events)

    def answer(self, ids: Sequence[int], outcomes: Sequence[Outcome], settled: int | None) -> None:
        """Record the outcomes of pending points.

        With `settled`, the runs after that many are kept in the order of asking, so that a round
        gives the same data whichever worker finishes first.
        """
        events = self._tell_events(ids, self.array(self.pending[i] for i in ids), outcomes)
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

    def contradictions(self, start: int) -> list[dict[str, float]]:
        """The points of runs from `start` on that an earlier run gave clearly other values."""
        first: dict[Point, dict[str, float]] = {}
        found = []
        for row, run in enumerate(self.runs):
            if run.y is not None:
                other = first.setdefault(run.x, run.y)
                same = all(math.isclose(other[k], v, rel_tol=1e-5) for k, v in run.y.items())
                if row >= start and not same:
                    found.append(self._named(np.array(run.x)))
        return found

    def evaluations(self, device: torch.device) -> Evaluations:
        margins = self.margins or ("g",)
        x = self.array(run.x for run in self.runs)
        y = [[run.y[name] if run.y else math.nan for name in margins] for run in self.runs]
        return Evaluations(
            x=torch.tensor(x, device=device),
            u=self.space.to_normal(x).to(device),
            y=torch.tensor(y, dtype=torch.float64, device=device).reshape(-1, len(margins)),
            margins=margins,
            errors=tuple(run.error for run in self.runs),
        )

    def array(self, points: Iterable[Point]) -> Array:
        return np.array(list(points), dtype=np.float64).reshape(-1, len(self.space.names))

    def _tell_events(
        self, ids: Sequence[int | None], x: Array, outcomes: Sequence[Outcome]
    ) -> list[Record]:
        events, margins = [], self.margins
        for ask_id, point, outcome in zip(ids, x, outcomes, strict=True):
            y = outcome.by_name(margins)
            if outcome.error is None:
                margins = margins or tuple(y)
            event = {"event": "tell", "id": ask_id, "x": self._named(point)}
            events.append(event | {"y": y, "error": outcome.error})
        return events

    def _unknown(self, events: Sequence[Record]) -> list[Record]:
        """The tell events that the ledger lacks; a run that is given twice needs two entries."""
        known = Counter((run.x, frozenset((run.y or {}).items())) for run in self.runs)
        unknown = []
        for event in events:
            key = self._point(event), frozenset(() if event["error"] else event["y"].items())
            known[key] -= 1
            if known[key] < 0:
                unknown.append(event)
        return unknown

    def _apply(self, event: Record) -> None:
        match event["event"]:
            case "ask":
                self._next_id = max(self._next_id, event["id"] + 1)
                self.pending[event["id"]] = self._point(event)
            case "tell":
                self._add_run(event)
            case "halt":
                self.halted_by = list(event["ids"])
            case "retry":
                self._reopen(event["ids"])
            case "options":
                pass
            case other:
                raise ValueError(f"{other!r} is not a kind of event")

    def _add_run(self, event: Record) -> None:
        ask_id, error, y = event["id"], event["error"], None
        if error is None:
            y = {name: _finite(name, value) for name, value in event["y"].items()}
            self.margins = self.margins or tuple(y)
            if not y or y.keys() != set(self.margins):
                raise ValueError(f"its margins {tuple(y)} are not the study's, {self.margins}")
        if ask_id is not None:
            self._next_id = max(self._next_id, ask_id + 1)
            self.pending.pop(ask_id, None)
        run = Run(ask_id, self._point(event), y, None if error is None else str(error))
        self.runs.insert(event.get("row", len(self.runs)), run)
        self.revision += 1

    def _reopen(self, ids: Collection[int]) -> None:
        for run in list(self.runs):
            if run.id is not None and run.id in ids and run.y is None:
                self.runs.remove(run)
                self.pending[run.id] = run.x
                self.revision += 1
        self.halted_by = []

    def _point(self, event: Record) -> Point:
        return tuple(_finite(name, event["x"][name]) for name in self.space.names)

    def _named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.space.names, point.tolist(), strict=True))


def _finite(name: str, value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}, not a finite number")
    return float(value)
