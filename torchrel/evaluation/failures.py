"""When failed runs stop an analysis, and with which exception."""

import contextlib
from typing import NamedTuple

from torchrel.records.ledger import Ledger
from torchrel.study.options import OnError

# A g that has never worked is soon taken for broken. One that worked in an earlier call gets more
# tries, because the study may now be at the edge of a region where the solver fails.
_TRIES_UNPROVEN = 5
_TRIES_PROVEN = 10


class Failure(NamedTuple):
    id: int
    reason: str
    point: dict[str, float]
    exception: BaseException | None


class FailurePolicy:
    """Watches the runs of one call of `analyze`.

    Runs that stop an analysis say more about g than about their points, so the next call tries
    them again: by then the user has mended g.
    """

    def __init__(self, ledger: Ledger, on_error: OnError) -> None:
        self._ledger, self._on_error = ledger, on_error
        self._failures: list[Failure] = []
        self._succeeded = False
        self._retried = set(ledger.halted_by)
        if self._retried:
            ledger.record([{"event": "retry", "ids": ledger.halted_by}])

    def note_success(self) -> None:
        self._succeeded = True

    def note_failure(self, failure: Failure) -> None:
        # Only the first is ever raised, and a traceback keeps its solver's memory alive.
        self._failures.append(failure._replace(exception=None) if self._failures else failure)
        if self._on_error == "raise":
            self._mark_for_retry()

    @property
    def alarmed(self) -> bool:
        """Whether to stop, unless one of the runs still in flight succeeds."""
        if self._succeeded:
            return False
        if self._ledger.margins is None:
            return len(self._failures) >= _TRIES_UNPROVEN
        # Counting second tries would stop every later call at the same points.
        return sum(each.id not in self._retried for each in self._failures) >= _TRIES_PROVEN

    def check(self, *, idle: bool, finished: bool = False) -> None:
        """Raise the first failure, as g's own exception if it had one, when it is time to stop."""
        if not self._failures:
            return
        if self._on_error == "raise":
            why = "on_error is 'raise'"
        elif (idle and self.alarmed) or (finished and self._ledger.margins is None):
            why = f"its first {len(self._failures)} runs all failed"
            self._mark_for_retry()
        else:
            return
        first = self._failures[0]
        error = first.exception
        if error is None:
            error = RuntimeError(f"A run of g failed: {first.reason}.")
        with contextlib.suppress(AttributeError):
            error.add_note(f"g failed at {first.point}. The analysis stopped because {why}.")
        raise error

    def _mark_for_retry(self) -> None:
        self._ledger.record([{"event": "halt", "ids": [each.id for each in self._failures]}])
