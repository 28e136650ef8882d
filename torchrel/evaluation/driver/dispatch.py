"""Running a study's pending points, and recording each run as soon as it finishes."""

import contextlib
import logging
import math
from collections import deque
from collections.abc import Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import torch

from torchrel.evaluation.driver.failures import Attempt, FailurePolicy
from torchrel.evaluation.driver.model import Model
from torchrel.evaluation.driver.progress import Progress
from torchrel.evaluation.workers.executors import Inline
from torchrel.records.interrupts import uninterrupted
from torchrel.records.ledger import Point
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
        model: Its g.
        place: Where g runs.
        progress: Whether to show the progress line, or None for only in a terminal or notebook.
        in_rounds: Keep the data in the order of asking, and give a vectorized g many points a call.

    Attributes:
        queue: The ids of the pending points that wait for a worker.
        unrecorded: The points and outputs of runs that could not be recorded.
    """

    def __init__(
        self, loop: Loop, model: Model, place: Inline, progress: bool | None, *, in_rounds: bool
    ) -> None:
        self._loop, self._ledger, self._on_error = loop, loop.ledger, loop.options.on_error
        self._model, self._place, self._in_rounds = model, place, in_rounds
        self._progress = Progress(progress, loop.options.max_calls)
        self._policy = FailurePolicy(self._ledger, self._on_error)
        self._running: dict[Future[Any], list[int]] = {}
        self._reruns: list[Future[Any]] = []
        # If a worker that held several runs dies, any of them may be the cause. Each is then run
        # again alone, and counts as failed only if its worker dies then too.
        self._overlapping: set[Future[Any]] = set()
        self._to_run_alone: set[int] = set()
        self.queue: deque[int] = deque()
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
        if self._policy.alarmed:
            self.drain()

    def finish_round(self) -> None:
        """Run and record all queued points."""
        while self.queue or self._running:
            self.advance()

    def drain(self) -> None:
        """Record the runs in flight, and start no more."""
        while self._running:
            self._collect()

    def rerun(self, point: Point) -> Attempt:
        """Call g as a check, outside the data. Runs that finish meanwhile are recorded."""
        future = self._submit([point])
        self._reruns = [future]
        while not future.done():
            self._record_finished()
        self._reruns = []
        return self._attempts([point], *self._output(future))[0]

    def conclude(self) -> None:
        """At the end of the analysis, raise if its last failed runs are due to an outage."""
        self._loop.assess()  # The last progress line shows the final estimate.
        self._policy.check(self.rerun, idle=True, finished=True)
        self.show()

    def show(self) -> None:
        """Update the progress line."""
        runs, running = self._ledger.runs, sum(map(len, self._running.values()))
        failed = sum(run.error is not None for run in runs)
        self._progress.show(len(runs), failed, running, self._loop.checkpoint.summary)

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
        for free in range(self._place.capacity() - len(self._running), 0, -1):
            if not self.queue or (self._to_run_alone and self._running):
                break
            as_batch = self._model.vectorized and self._in_rounds and not self._to_run_alone
            count = math.ceil(len(self.queue) / free) if as_batch else 1
            ids = [self.queue.popleft() for _ in range(count)]
            self._running[self._submit(self._ledger.pending[i] for i in ids)] = ids
            if len(self._running) > 1:
                self._overlapping.update(self._running)
        self.show()

    def _submit(self, points: Iterable[Point]) -> Future[Any]:
        # A worker may have no GPU on which to unpickle a tensor.
        device = self._loop.options.device if type(self._place) is Inline else torch.device("cpu")
        return self._place.submit(self._model.bind(self._ledger.array(points), device))

    def _collect(self) -> None:
        self._record_finished()
        self._loop.check_margins()
        self._policy.check(self.rerun, idle=not self._running)

    def _record_finished(self) -> None:
        finished, _ = wait([*self._running, *self._reruns], _WAKE_SECONDS, FIRST_COMPLETED)
        for future in [each for each in self._running if each in finished]:
            self._record(future)
        self.show()

    def _record(self, future: Future[Any], *, successes_only: bool = False) -> None:
        with uninterrupted():
            ids, overlapped = self._running.pop(future), future in self._overlapping
            self._overlapping.discard(future)
            self._to_run_alone.difference_update(ids)
            output, seconds = self._output(future)
            if overlapped and self._place.shares_workers and future.exception() is not None:
                self._to_run_alone.update(ids)
                self.queue.extendleft(reversed(ids))
                return
            if len(ids) > 1 and self._on_error == "failure" and isinstance(output, BaseException):
                output.add_note(
                    f"g raised for {len(ids)} points at once, so on_error='failure' cannot tell "
                    "which of them to count as unsafe. Return NaN for the rows that fail."
                )
                raise output
            points = [self._ledger.pending[i] for i in ids]
            try:
                attempts = self._attempts(points, output, seconds)
                outcomes = [attempt.outcome for attempt in attempts]
                if successes_only and all(outcome.error for outcome in outcomes):
                    return
                settled = self._loop.checkpoint.count if self._in_rounds else None
                self._ledger.answer(ids, outcomes, seconds, settled)
            except Exception:
                x = torch.tensor(self._ledger.array(points), device=self._loop.options.device)
                self.unrecorded.append((x, output))
                raise
            for ask_id, attempt in zip(ids, attempts, strict=True):
                self._policy.note(ask_id, attempt)
                self._loop.check_names(attempt.outcome)

    def _attempts(self, points: list[Point], output: Any, seconds: float) -> list[Attempt]:
        raised = output if isinstance(output, BaseException) else None
        named = [dict(zip(self._ledger.space.names, point, strict=True)) for point in points]
        pairs = zip(named, self._model.read(output, self._ledger.array(points)), strict=True)
        return [Attempt(point, outcome, seconds, raised) for point, outcome in pairs]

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
