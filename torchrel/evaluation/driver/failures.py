"""When failed runs stop an analysis, and with which exception."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

from torchrel.records.ledger import Ledger, Point
from torchrel.records.outcomes import Outcome
from torchrel.study.options import OnError

# A g that has never worked is taken for broken after this many failed runs.
_TRIES_UNPROVEN = 5
# So many failed runs in a row raise the question of an outage. At the edge of a region where the
# solver fails they come by chance, so the number doubles each time that the answer is no.
_STREAK = 3
# At the end of an analysis there is no later run to show that g still works.
_LAST_STREAK = 2
# With one, a solver that often fails at random would soon be taken for down.
_CONTROLS = 2


class Attempt(NamedTuple):
    """A call of g at one point, with g's own exception if it raised one."""

    point: dict[str, float]
    outcome: Outcome
    seconds: float
    exception: BaseException | None

    def error(self, why: str) -> BaseException:
        """What to raise for a failed call that stops the analysis."""
        error = self.exception or RuntimeError(f"A run of g failed: {self.outcome.error}.")
        with contextlib.suppress(AttributeError):
            error.add_note(f"g failed at {self.point}. The analysis stopped because {why}.")
        return error


Rerun = Callable[[Point], Attempt]


class FailurePolicy:
    """Watches the runs of one call of `analyze`.

    Runs that stop an analysis say more about g than about their points, so the next call tries
    them again: by then the user has mended g, or its server is back.
    """

    def __init__(self, ledger: Ledger, on_error: OnError) -> None:
        self._ledger, self._on_error = ledger, on_error
        self._first: Attempt | None = None
        self._streak: list[int] = []  # Failed runs that no later one has shown g to work after.
        self._longest = _STREAK
        self._is_down = False

    def note(self, ask_id: int, attempt: Attempt) -> None:
        if self._is_down:
            if attempt.outcome.error is not None:
                self._ledger.retry([ask_id])
        elif attempt.outcome.error is not None:
            # Only the first is ever raised, and a traceback keeps its solver's memory alive.
            self._first = self._first or attempt
            self._streak.append(ask_id)
            if self._on_error == "raise":
                self._ledger.halt(self._streak)
        elif self._on_error != "raise":
            # A long run that began before an outage may still end well.
            self._streak = [each for each in self._streak if each > ask_id]

    @property
    def alarmed(self) -> bool:
        """Whether to stop, unless one of the runs still in flight succeeds."""
        return len(self._streak) >= _TRIES_UNPROVEN and not self._ledger.repeatable()

    def check(self, rerun: Rerun, *, idle: bool, finished: bool = False) -> None:
        """Raise g's own exception, if it had one, when it is time to stop."""
        if self._first is None or not self._streak:
            return
        if self._on_error == "raise":
            raise self._first.error("on_error is 'raise'")
        if (idle and self.alarmed) or (finished and self._ledger.margins is None):
            self._ledger.halt(self._streak)
            raise self._first.error(f"its first {len(self._streak)} runs all failed")
        if len(self._streak) >= (_LAST_STREAK if finished else self._longest):
            self._check_for_outage(rerun)

    def _check_for_outage(self, rerun: Rerun) -> None:
        """Run again what has worked before: the user's own points last, and central ones first."""
        controls = sorted(self._ledger.repeatable(), key=lambda run: run.origin == "given")
        if not controls:
            return
        suspects = list(self._streak)
        self._ledger.halt(suspects)  # Should this process be killed before it knows.
        for control in controls[:_CONTROLS]:
            attempt = rerun(control.x)
            if attempt.outcome.error is None:
                self._ledger.halt([])
                self._streak = [each for each in self._streak if each not in suspects]
                self._longest *= 2
                return
        self._is_down, suspects = True, sorted({*suspects, *self._streak})
        self._ledger.retry(suspects)
        raise attempt.error(
            f"{len(suspects)} runs in a row failed, and so did this point, which had succeeded "
            "before. The fault is then in the solver or its surroundings, such as a licence or a "
            "disk. Those runs are kept out of the data, and a resume tries them again"
        )
