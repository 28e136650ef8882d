"""The state of a study's record: which points are pending, and what each finished run gave.

The state is only ever changed by applying an event. A new event is first written to the journal,
and a resumed study applies the journal's events again, so both go through the same code.
"""

import hashlib
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch

from torchrel._base import Gradients, Kind, finite
from torchrel.records import gradients, values
from torchrel.records.data import Evaluations, Origin
from torchrel.records.interrupts import uninterrupted
from torchrel.records.journal import Contents, Journal, Record, damaged, now, release
from torchrel.records.margins import SINGLE, Margins
from torchrel.records.outcomes import Outcome, RunGradient
from torchrel.records.points import Array, Space
from torchrel.records.rows import ROWS_LISTED, Rows

Point = tuple[float, ...]
Source = Literal["g", "coarse"]
"""The model that makes a run: g itself, or a coarse model of it."""


class Ask(NamedTuple):
    """A pending point, by the model that is to be run there and its id among that model's asks."""

    source: Source
    id: int


@dataclass(frozen=True, eq=False)
class Run:
    """One evaluation of g.

    Attributes:
        id: The id of the ask that it answers, or None.
        x: Its point, as it was told.
        y: Its margins, or None if it failed.
        kinds: The `Kind` of each entry of `y`, or None unless some are bounds.
        error: Why it failed, or None.
        origin: Whether it was asked for in this call or an earlier one, or given unasked.
        asked: The point as it was asked, which `x` may be a rounding of. Without an ask it is `x`.
        from_data: Whether it came by the option `data`.
        gradient: The derivatives of its margins, if it gave any.
    """

    id: int | None
    x: Point
    y: Array | None
    kinds: np.ndarray | None
    error: str | None
    origin: Origin
    asked: Point
    from_data: bool
    gradient: RunGradient | None = None

    @cached_property
    def key(self) -> str:
        """A digest of the run's point and margins."""
        return run_key(self.x, self.y, self.kinds)


def run_key(x: Point | Array, y: Array | None, kinds: np.ndarray | None) -> str:
    """Compute a digest of a run, which is equal for runs with exactly equal numbers.

    Args:
        x: The run's point.
        y: Its margins, or None if it failed.
        kinds: Which of them are bounds, or None.

    Returns:
        The digest, in hexadecimal.
    """
    parts = [part for part in (x, y, kinds) if part is not None]
    numbers = np.concatenate(parts) + 0.0  # That drops the sign of -0.0.
    return hashlib.sha256(numbers.tobytes()).hexdigest()


def stack_margins(values: Sequence[Array | None], width: int) -> Array:
    """Stack the `values` of n runs into an n × `width` array, with NaN for those that are None."""
    blank = np.full(width, np.nan)
    return np.reshape([blank if y is None else y for y in values], (-1, width))


@dataclass(frozen=True)
class ModelRecord:
    """What the journal knows about the g that made its runs.

    Attributes:
        fingerprint: The digest of g's code, values and files.
        state: What g was seen to change by running: ("mutates",) for its own variables, and
            ("output", path) for each file that its solver writes.
        cost: The cost of one run of a coarse model, in runs of g. It is None for g itself, and for
            coarse runs that were given as a table or result.
    """

    fingerprint: str
    state: tuple[tuple[str, ...], ...] = ()
    cost: float | None = None


class Ledger:
    """The pending points and finished runs of one of a study's models.

    Args:
        space: The study's inputs and bounds.
        source: The model. The ledgers of a study share its journal, and each reads its own events.

    Attributes:
        journal: Where each event is written before it is applied, or None for a study in memory.
        runs: The finished runs, failed ones included, in the order in which the learner sees them.
        pending: The points that were asked and not yet told, by the ids of their asks.
        margins: The names of g's margins. They are known from the first run that succeeds.
        halted_by: The ids of the failed runs that stopped the last analysis, for the next to retry.
        withdrawn: Given runs that had no value and were retried. They are remembered so that the
            same table does not add them again.
        model: The record of g, if torchrel has called it.
        revision: A counter that increases whenever `runs` changes.
    """

    def __init__(self, space: Space, source: Source = "g") -> None:
        self.space, self.source, self.revision, self._next_id = space, source, 0, 0
        self.journal: Journal | None = None
        self.runs: list[Run] = []
        self.pending: dict[int, Point] = {}
        self.margins: Margins | None = None
        self.halted_by: list[int] = []
        self.withdrawn: list[Run] = []
        self.model: ModelRecord | None = None

    def replay(self, contents: Contents, directory: Path) -> None:
        """Apply the events of a stored journal. Nothing is written.

        Args:
            contents: The journal.
            directory: Its folder, for error messages.

        Raises:
            ValueError: An event is incomplete or impossible. The message gives its line.
        """
        points = {}
        for line, event in contents.events.items():
            if (source := event.get("source", "g")) not in get_args(Source):
                raise damaged(directory, line, f"{source!r} is not a source of runs")
            if source != self.source:
                continue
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
        """Write events to the journal, if there is one, and then apply them.

        Args:
            events: The events. Either all of them take effect or none does, even after a Ctrl-C.
        """
        if self.source != "g":
            events = [event | {"source": self.source} for event in events]
        with uninterrupted():
            if self.journal is not None and events:
                self.journal.append(events)
            for event in events:
                self._apply(event, "new")

    def ask(self, x: Array) -> list[int]:
        """Record points as pending.

        Args:
            x: The points in physical units, n × d. They must lie within the bounds.

        Returns:
            The ids of their asks.
        """
        if not all(map(self.space.may_run, x)):
            raise RuntimeError("A point could not be brought within `bounds`. Widen them a little.")
        events = self._ask_events(x)
        self.record(events)
        return [event["id"] for event in events]

    def record_coarse_model(self, model: ModelRecord, *, anew: bool) -> None:
        """Record which coarse model makes the runs from now on.

        Args:
            model: The model.
            anew: Whether it differs from the previous model. If so, that model's runs and pending
                points are dropped from the ledger.
        """
        event = {"event": "model", "fingerprint": model.fingerprint, "cost": model.cost}
        self.record([event | {"anew": anew, "time": now()}])

    def halt(self, ids: Collection[int]) -> None:
        """Mark failed runs that the next analysis is to retry, in place of those marked before.

        Args:
            ids: The ids of their asks.
        """
        self.record([{"event": "halt", "ids": list(ids)}])

    def retry(self, ids: Collection[int]) -> None:
        """Take failed runs out of the data, and make their points pending again.

        Args:
            ids: The ids of their asks.
        """
        if ids:
            self.record([{"event": "retry", "ids": list(ids)}])

    def retry_all(self) -> None:
        """Retry every failed run. One that was given without an ask gets an ask now."""
        failed = [run for run in self.runs if run.y is None]
        event = {"event": "retry", "ids": [run.id for run in failed if run.id is not None]}
        if asks := self._ask_events(self.array(run.x for run in failed if run.id is None)):
            self.record([*asks, event | {"unasked": True}])
        elif failed:
            self.record([event])

    def repeatable(self, *, failed: bool = False) -> list[Run]:
        """List the runs whose points lie within the bounds, so that g may be run there again.

        Args:
            failed: Whether to list the runs that failed, and not those that succeeded.

        Returns:
            The runs, starting with the one nearest to the origin of standard normal space.
        """
        runs = [run for run in self.runs if (run.y is None) == failed]
        runs = [run for run in runs if self.space.may_run(run.x)]
        radii = self.space.to_normal(self.array(run.x for run in runs)).norm(dim=1)
        return [runs[k] for k in radii.argsort(stable=True).tolist()]

    def tell(self, rows: Rows, *, given: bool, replacing: Collection[int] = ()) -> None:
        """Record runs at any points, all or none. Points that were asked stop being pending.

        Args:
            rows: The points and their outcomes.
            given: Whether they come by the option `data`, even where they answer an ask.
            replacing: The ids of failed runs to remove, because `rows` has values for their points.

        Raises:
            ValueError: The inputs cannot produce some of the points, or the margins differ from
                those of earlier runs.
        """
        asked = self.pending | {run.id: run.x for run in self.runs if run.id in replacing}
        x, ids = rows.x.copy(), self.space.match(rows.x, asked)
        for row, ask_id in ids.items():
            x[row] = self.space.mend(x[row], np.array(asked[ask_id]))
        if faults := [f"row {rows.numbers[k]}: {text}" for k, text in self.space.faults(x).items()]:
            raise ValueError(
                f"The inputs cannot produce {len(faults)} of the {len(x)} points of "
                f"{rows.file or 'X, whose rows count from 0'} ({'; '.join(faults[:ROWS_LISTED])}). "
                "None was recorded. Correct or remove those rows, or give them more digits."
            )
        mark, outcomes = {"given": True} if given else {}, self._arranged(rows.outcomes)
        tells = [self._tell_event(ids.get(k), x[k], each) | mark for k, each in enumerate(outcomes)]
        self.record([{"event": "retry", "ids": list(replacing)}, *tells] if replacing else tells)

    def answer(
        self, ids: Sequence[int], outcomes: Sequence[Outcome], seconds: float, settled: int | None
    ) -> None:
        """Record what one call of g gave at pending points.

        Args:
            ids: The ids of the points' asks.
            outcomes: The outcome at each of them.
            seconds: How long the call took, or NaN if that is unknown.
            settled: None to add the runs at the end. Otherwise, the number of runs that must keep
                their places. Those after them are sorted by id, so that a round gives the same data
                whichever worker finishes first.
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
        """Convert all runs to tensors.

        Args:
            device: Where to put the tensors.

        Returns:
            The runs, in the order of `runs`.
        """
        margins = self.margins or SINGLE
        x = self.array(run.x for run in self.runs)
        y = stack_margins([run.y for run in self.runs], len(margins))
        width = len(margins) if any(run.kinds is not None for run in self.runs) else 1
        kinds = np.zeros((len(self.runs), width), dtype=np.int8)
        for row, run in enumerate(self.runs):
            if run.y is None:
                kinds[row] = Kind.MISSING
            elif run.kinds is not None:
                kinds[row] = run.kinds
        return Evaluations(
            x=torch.tensor(x, device=device),
            u=self.space.to_normal(x).to(device),
            y=torch.from_numpy(y).to(device),
            kinds=torch.from_numpy(kinds).to(device),
            margins=margins,
            errors=tuple(run.error for run in self.runs),
            origins=tuple(run.origin for run in self.runs),
            gradients=self._gradients(device),
        )

    def _gradients(self, device: torch.device) -> Gradients | None:
        known = {row: run.gradient for row, run in enumerate(self.runs) if run.gradient}
        if not known:
            return None
        columns = np.unique(np.concatenate([each.columns for each in known.values()]))
        stacked = np.full((len(self.runs), len(columns), self.space.inputs.dim), np.nan)
        for row, each in known.items():
            stacked[row, columns.searchsorted(each.columns)] = each.rows
        return Gradients(*(torch.from_numpy(part).to(device) for part in (stacked, columns)))

    def array(self, points: Iterable[Point]) -> Array:
        """Stack n `points` into an n × d array, which has d columns even if n is 0."""
        return np.array(list(points), dtype=np.float64).reshape(-1, len(self.space.names))

    def _arranged(self, outcomes: Sequence[Outcome]) -> list[Outcome]:
        """Order each outcome's values as the study's margins, which the first success may set."""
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
        event |= gradients.to_field(outcome, self.space.inputs.random_names)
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
                if g := event.get("model"):
                    self.model = ModelRecord(g["fingerprint"], tuple(map(tuple, g["state"])))
            case "model" if self.source == "coarse":
                self.model = ModelRecord(event["fingerprint"], cost=event["cost"])
                if event["anew"]:
                    self.runs, self.pending, self.halted_by, self.margins = [], {}, [], None
                self.revision += 1
            case other:
                raise ValueError(f"{other!r} is not a kind of event")

    def _add_run(self, event: Record, origin: Origin) -> None:
        ask_id, error, y, kinds, gradient = event["id"], event["error"], None, None, None
        if error is None:
            outcome = values.from_fields(event)
            self.margins = self.margins or outcome.margins
            try:
                outcome = outcome.arranged(self.margins)
            except ValueError:
                reason = f"its margins ({outcome.margins}) are not the study's ({self.margins})"
                raise ValueError(reason) from None
            y, kinds = outcome.values, outcome.kinds
            if field := event.get("gradients"):
                assert self.margins is not None
                gradient = gradients.from_field(field, self.margins, self.space.inputs.random_names)
        asked = x = self._point(event)
        if (from_data := bool(event.get("given"))) or ask_id is None:
            origin = "given"
        if ask_id is not None:
            self._next_id = max(self._next_id, ask_id + 1)
            asked = self.pending.pop(ask_id, x)
        error = None if error is None else str(error)
        run = Run(ask_id, x, y, kinds, error, origin, asked, from_data, gradient)
        self.runs.insert(event.get("row", len(self.runs)), run)
        self.revision += 1

    def _reopen(self, ids: Collection[int], unasked: bool) -> None:
        """Apply a `retry` event. With `unasked`, the failed runs without an id are removed too."""
        for run in list(self.runs):
            if run.y is None and (unasked if run.id is None else run.id in ids):
                self.runs.remove(run)
                self.revision += 1
                if run.id is not None:
                    self._make_pending(run.id, run.x)
                if run.origin == "given":
                    self.withdrawn.append(run)
        self.halted_by = [each for each in self.halted_by if each not in ids]

    def _make_pending(self, ask_id: int, point: Point) -> None:
        if self.space.may_run(point):  # It may have been asked before the study had its bounds.
            self.pending[ask_id] = point

    def _point(self, event: Record) -> Point:
        return tuple(finite(event["x"][name], name) for name in self.space.names)

    def _named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.space.names, point.tolist(), strict=True))
