"""Running a study's pending points, and recording each the moment that it finishes."""

import contextlib
import logging
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import torch

from torchrel.evaluation import model
from torchrel.evaluation.executors import Inline
from torchrel.evaluation.failures import Failure, FailurePolicy
from torchrel.evaluation.progress import Progress
from torchrel.records.interrupts import uninterrupted
from torchrel.study.loop import Loop

_log = logging.getLogger("torchrel")

# Waking now and then lets a growing cluster get more work, and Ctrl-C through on Windows.
_WAKE_SECONDS = 1.0


class Dispatcher:
    """Moves points from the queue, through a worker, into the study.

    Args:
        in_rounds: Keep the data in the order of asking, and give a vectorized g many points a call.
    """

    def __init__(
        self,
        loop: Loop,
        g: Callable[..., Any],
        place: Inline,
        progress: Progress,
        *,
        vectorized: bool,
        in_rounds: bool,
    ) -> None:
        self._loop, self._ledger = loop, loop.ledger
        self._g, self._place, self._progress = g, place, progress
        self._vectorized, self._in_rounds = vectorized, in_rounds
        self._policy = FailurePolicy(self._ledger, loop.options.on_error)
        self._running: dict[Future[Any], list[int]] = {}
        # Points that an earlier process left pending go first, as far as the budget allows.
        budget = max(0, loop.options.max_calls - len(self._ledger.runs))
        self.queue = deque(list(self._ledger.pending)[:budget])
        self.unrecorded: list[tuple[torch.Tensor, Any]] = []

    def __enter__(self) -> None:
        pass

    def __exit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        try:
            if error is not None:
                self._rescue(error)
        finally:
            with uninterrupted():
                self._place.close(list(self._running))

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def vacancies(self) -> int:
        """The workers for which no point is waiting."""
        return self._place.capacity() - len(self._running) - len(self.queue)

    def advance(self) -> None:
        """Give queued points to the free workers, and record the next runs that finish."""
        self._launch()
        self._collect()
        if self._policy.alarmed:
            self.drain()

    def finish_round(self) -> None:
        while self.queue or self._running:
            self.advance()

    def drain(self) -> None:
        """Record the runs in flight, and start no more."""
        while self._running:
            self._collect()

    def conclude(self) -> None:
        self._policy.check(idle=True, finished=True)
        self.show()

    def show(self) -> None:
        runs = self._ledger.runs
        failed = sum(run.error is not None for run in runs)
        self._progress.show(len(runs), failed, sum(map(len, self._running.values())))

    def _rescue(self, error: BaseException) -> None:
        """Keep what is paid for: after an error all runs in flight, after Ctrl-C the finished."""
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
        # A tensor on a GPU may not survive the trip to a worker.
        device = self._loop.device if type(self._place) is Inline else torch.device("cpu")
        for free in range(self._place.capacity() - len(self._running), 0, -1):
            if not self.queue:
                break
            count = math.ceil(len(self.queue) / free) if self._vectorized and self._in_rounds else 1
            ids = [self.queue.popleft() for _ in range(count)]
            x = self._ledger.array(self._ledger.pending[i] for i in ids)
            call = model.bind(self._g, self._ledger.space.names, x, self._vectorized, device)
            self._running[self._place.submit(call)] = ids
        self.show()

    def _collect(self) -> None:
        self._record_finished()
        self._loop.check_margins()
        self._policy.check(idle=not self._running)

    def _record_finished(self) -> None:
        finished, _ = wait(self._running, _WAKE_SECONDS, FIRST_COMPLETED)
        for future in [each for each in self._running if each in finished]:
            self._record(future)
        self.show()

    def _record(self, future: Future[Any], *, successes_only: bool = False) -> None:
        with uninterrupted():
            ids = self._running.pop(future)
            x = self._ledger.array(self._ledger.pending[i] for i in ids)
            output, seconds = self._output(future)
            raised = output if isinstance(output, BaseException) else None
            if raised is not None:
                self._check_blame(raised, len(ids))
            try:
                outcomes = model.read_output(output, len(ids), self._vectorized)
                if successes_only and all(outcome.error for outcome in outcomes):
                    return
                settled = self._loop.assessed if self._in_rounds else None
                self._ledger.answer(ids, outcomes, seconds, settled)
            except Exception:
                self.unrecorded.append((torch.tensor(x, device=self._loop.device), output))
                raise
            for ask_id, point, outcome in zip(ids, x.tolist(), outcomes, strict=True):
                if outcome.error is None:
                    self._policy.note_success()
                else:
                    named = dict(zip(self._ledger.space.names, point, strict=True))
                    self._policy.note_failure(Failure(ask_id, outcome.error, named, raised))

    def _output(self, future: Future[Any]) -> tuple[Any, float]:
        try:
            return future.result()
        except Exception as error:
            if self._place.killed_its_worker(error):
                return error, 0.0
            error.add_note(
                "The executor failed, not g, so the point stays pending. workers=4 without an "
                "executor can send lambdas, and survives the death of a worker."
            )
            raise

    def _check_blame(self, error: BaseException, n: int) -> None:
        if n > 1 and self._loop.options.on_error == "failure":
            error.add_note(
                f"g raised for {n} points at once, so on_error='failure' cannot tell which of "
                "them to count as failed. Return NaN for the rows that fail."
            )
            raise error
