"""Running a study's pending points, and recording each run as soon as it finishes."""

import contextlib
import logging
import math
import re
from collections import deque
from collections.abc import Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import torch

from torchrel.evaluation.driver.failures import Attempt, FailurePolicy
from torchrel.evaluation.driver.model import Model
from torchrel.evaluation.driver.progress import Progress
from torchrel.evaluation.workers.executors import Inline
from torchrel.records.interrupts import uninterrupted
from torchrel.records.ledger import Ask, Point, Source
from torchrel.study.loop import Loop

_log = logging.getLogger("torchrel")

# The wait for runs is interrupted this often, so that the new workers of a growing cluster get
# points, and so that Ctrl-C is noticed on Windows.
_WAKE_SECONDS = 1.0


class Dispatcher(contextlib.AbstractContextManager):
    """Gives queued points to workers, and records their values in the study.

    As a context manager, it saves what runs it can after an exception, and then frees the workers.

    Args:
        loop: The study.
        models: Its g, and any coarse model.
        place: Where they run.
        progress: Whether to show the progress line, or None for only in a terminal or notebook.
        in_rounds: Keep the data in the order of asking, and give a vectorized g many points a call.

    Attributes:
        queue: The pending points that wait for a worker.
        unrecorded: The points and outputs of runs of g that could not be recorded.
    """

    def __init__(
        self,
        loop: Loop,
        models: Mapping[Source, Model],
        place: Inline,
        progress: bool | None,
        *,
        in_rounds: bool,
    ) -> None:
        self._loop, self._models, self._place, self._in_rounds = loop, models, place, in_rounds
        self._ledgers = {ledger.source: ledger for ledger in (loop.ledger, loop.coarse)}
        self._progress = Progress(progress, loop.options.max_calls)
        # A failed coarse run says nothing about g, so it is always skipped.
        self._policies = {
            source: FailurePolicy(self._ledgers[source], self._on_error(source))
            for source in models
        }
        self._running: dict[Future[Any], list[Ask]] = {}
        self._reruns: list[Future[Any]] = []
        # If a worker that held several runs dies, any of them may be the cause. Each is then run
        # again alone, and counts as failed only if its worker dies then too.
        self._overlapping: set[Future[Any]] = set()
        self._to_run_alone: set[Ask] = set()
        self.queue: deque[Ask] = deque()
        self.unrecorded: list[tuple[torch.Tensor, Any]] = []

    def __exit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        try:
            if error is not None:
                self._save_runs_in_flight(error)
        finally:
            with uninterrupted():
                self._place.close([*self._running, *self._reruns])
            # The progress line ends here, so that a warning about the result starts a new line.
            self._progress.close()

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def vacancies(self) -> int:
        """The number of workers that have neither a run nor a queued point."""
        if self._to_run_alone:
            return 0
        return self._place.capacity() - len(self._running) - len(self.queue)

    def advance(self) -> None:
        """Give queued points to the free workers, and record the next runs that finish."""
        self._launch()
        self._collect()
        if any(policy.alarmed for policy in self._policies.values()):
            self.drain()

    def finish_round(self) -> None:
        """Run and record all queued points."""
        while self.queue or self._running:
            self.advance()

    def drain(self) -> None:
        """Record the runs in flight, and start no more."""
        while self._running:
            self._collect()

    def rerun(self, point: Point, source: Source = "g") -> Attempt:
        """Call a model as a check, outside the data. Runs that finish meanwhile are recorded."""
        future = self._submit(source, [point])
        self._reruns = [future]
        while not future.done():
            self._record_finished()
        self._reruns = []
        return self._attempts(source, [point], *self._output(future))[0]

    def conclude(self) -> None:
        """At the end of the analysis, raise if its last failed runs are due to an outage."""
        self._loop.assess()  # The last progress line shows the final estimate.
        self._policies["g"].check(self.rerun, idle=True, finished=True)
        self.show(is_step=True)

    def show(self, *, is_step: bool = False) -> None:
        """Update the progress line. A log gets a new line only if this `is_step`."""
        runs, running = self._loop.ledger.runs, sum(map(len, self._running.values()))
        failed = sum(run.error is not None for run in runs)
        coarse, summary = len(self._loop.coarse.runs), self._loop.checkpoint.summary
        if self._loop.checkpoint.count < len(runs):
            # The count in "initial design, 10 to go" is that of the last step, and is out of date.
            summary = re.sub(r", \d+ to go$", "", summary)
        self._progress.show(len(runs), failed, running, summary, coarse, is_step=is_step)

    def _on_error(self, source: Source) -> Any:
        return self._loop.options.on_error if source == "g" else "skip"

    def _save_runs_in_flight(self, error: BaseException) -> None:
        """After an error, await and record the runs in flight; after Ctrl-C, the finished ones."""
        try:
            if isinstance(error, Exception) and self._running:
                _log.warning(
                    "Stopping after %r. Waiting for %d run(s) in flight; Ctrl-C abandons them.",
                    error,
                    len(self._running),
                )
                while self._running:
                    with contextlib.suppress(Exception):
                        self._record_finished()
        finally:
            for future in [each for each in self._running if each.done()]:
                # A run that failed just now was probably ended by the interrupt itself.
                with contextlib.suppress(Exception, KeyboardInterrupt):
                    self._record(future, successes_only=True)

    def _launch(self) -> None:
        self.show(is_step=True)
        for free in range(self._place.capacity() - len(self._running), 0, -1):
            if not self.queue or (self._to_run_alone and self._running):
                break
            source, alike = next(groupby(self.queue, attrgetter("source")))
            as_batch = self._models[source].vectorized and self._in_rounds
            count = math.ceil(len(list(alike)) / free) if as_batch and not self._to_run_alone else 1
            asks, pending = (
                [self.queue.popleft() for _ in range(count)],
                self._ledgers[source].pending,
            )
            self._running[self._submit(source, (pending[ask.id] for ask in asks))] = asks
            if len(self._running) > 1:
                self._overlapping.update(self._running)
        self.show()

    def _submit(self, source: Source, points: Iterable[Point]) -> Future[Any]:
        # A worker may have no GPU on which to unpickle a tensor.
        device = self._loop.options.device if type(self._place) is Inline else torch.device("cpu")
        x = self._loop.ledger.array(points)
        return self._place.submit(self._models[source].bind(x, device))

    def _collect(self) -> None:
        self._record_finished()
        self._loop.check_margins()
        for source, policy in self._policies.items():
            policy.check(partial(self.rerun, source=source), idle=not self._running)

    def _record_finished(self) -> None:
        finished, _ = wait([*self._running, *self._reruns], _WAKE_SECONDS, FIRST_COMPLETED)
        for future in [each for each in self._running if each in finished]:
            self._record(future)
        self.show()

    def _record(self, future: Future[Any], *, successes_only: bool = False) -> None:
        with uninterrupted():
            asks, overlapped = self._running.pop(future), future in self._overlapping
            source, ids = asks[0].source, [ask.id for ask in asks]
            ledger, last = self._ledgers[source], self._loop.checkpoint
            self._overlapping.discard(future)
            self._to_run_alone.difference_update(asks)
            output, seconds = self._output(future)
            if overlapped and self._place.shares_workers and future.exception() is not None:
                self._to_run_alone.update(asks)
                self.queue.extendleft(reversed(asks))
                return
            counts_errors = self._on_error(source) == "failure"
            if len(ids) > 1 and counts_errors and isinstance(output, BaseException):
                output.add_note(
                    f"g raised for {len(ids)} points at once, so on_error='failure' cannot tell "
                    "which of them to count as unsafe. Return NaN for the rows that fail."
                )
                raise output
            points = [ledger.pending[i] for i in ids]
            try:
                attempts = self._attempts(source, points, output, seconds)
                outcomes = [attempt.outcome for attempt in attempts]
                if successes_only and all(outcome.error for outcome in outcomes):
                    return
                settled = last.count if source == "g" else last.coarse_count
                ledger.answer(ids, outcomes, seconds, settled if self._in_rounds else None)
            except Exception as error:
                if source == "g":
                    x = torch.tensor(ledger.array(points), device=self._loop.options.device)
                    self.unrecorded.append((x, output))
                else:
                    error.add_note("That was the output of the coarse model, and not of g.")
                raise
            for ask_id, attempt in zip(ids, attempts, strict=True):
                self._policies[source].note(ask_id, attempt)
                if source == "g":
                    self._loop.check_names(attempt.outcome)

    def _attempts(
        self, source: Source, points: list[Point], output: Any, seconds: float
    ) -> list[Attempt]:
        raised = output if isinstance(output, BaseException) else None
        named = [dict(zip(self._loop.inputs.names, point, strict=True)) for point in points]
        pairs = zip(
            named, self._models[source].read(output, self._loop.ledger.array(points)), strict=True
        )
        return [Attempt(point, outcome, seconds, raised, source) for point, outcome in pairs]

    def _output(self, future: Future[Any]) -> tuple[Any, float]:
        try:
            return future.result()
        except Exception as error:
            if self._place.killed_its_worker(error):
                return error, math.nan
            error.add_note(
                "The executor failed, not g, so the point stays pending. workers=4 without an "
                "executor can send lambdas, and survives the death of a worker."
            )
            raise
