"""Deciding when failed runs stop an analysis, and with which exception."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

from torchrel.records.ledger import Ledger, Point, Source
from torchrel.records.outcomes import Outcome
from torchrel.study.options import OnError

# A g that has never succeeded is taken to be broken after this many failed runs.
_MOST_INITIAL_FAILURES = 5
# After this many failed runs in a row, control runs test for an outage. Such streaks also come by
# chance near a region where the solver fails, so the number doubles after each test that passes.
_STREAK = 3
# A shorter streak is tested at the end, because no later run will show that g still works.
_LAST_STREAK = 2
# Control runs repeat points that succeeded. With only one, a solver that often fails at random
# would soon be mistaken for one that is down.
_CONTROLS = 2


class Attempt(NamedTuple):
    """A call of g at one point, with g's own exception if it raised one."""

    point: dict[str, float]
    outcome: Outcome
    seconds: float
    exception: BaseException | None
    source: Source = "g"

    def error(self, why: str) -> BaseException:
        """The exception to raise for this failed call, with a note on `why` the analysis stops."""
        name = "g" if self.source == "g" else "the coarse model"
        subject = name if self.source == "g" else name.capitalize()
        error = self.exception or RuntimeError(f"A run of {name} failed: {self.outcome.error}.")
        with contextlib.suppress(AttributeError):
            error.add_note(f"{subject} failed at {self.point}. The analysis stopped because {why}.")
        return error


Rerun = Callable[[Point], Attempt]


class FailurePolicy:
    """Watches the runs of one call of `analyze` for a broken g or an outage.

    Failed runs that stop an analysis are probably not caused by their points. So the next call
    tries them again, by when the user has mended g or its server is back.
    """

    def __init__(self, ledger: Ledger, on_error: OnError) -> None:
        self._ledger, self._on_error = ledger, on_error
        self._first: Attempt | None = None
        self._streak: list[int] = []  # The ids of the failed runs since the last success.
        self._streak_limit = _STREAK
        self._is_down = False

    def note(self, ask_id: int, attempt: Attempt) -> None:
        """Take account of a run that has just been recorded."""
        if self._is_down:
            if attempt.outcome.error is not None:
                self._ledger.retry([ask_id])
        elif attempt.outcome.error is not None:
            # Only the first exception is kept, since a traceback holds on to the solver's memory.
            self._first = self._first or attempt
            self._streak.append(ask_id)
            if self._on_error == "raise":
                self._ledger.halt(self._streak)
        elif self._on_error != "raise":
            # A long run that began before an outage may still succeed, so it clears only the
            # failures of points that were asked before it.
            self._streak = [each for each in self._streak if each > ask_id]

    @property
    def alarmed(self) -> bool:
        """Whether g looks broken. A run that is still in flight may yet show otherwise."""
        return len(self._streak) >= _MOST_INITIAL_FAILURES and not self._ledger.repeatable()

    def check(self, rerun: Rerun, *, idle: bool, finished: bool = False) -> None:
        """Raise g's exception if the analysis has to stop.

        Args:
            idle: No run is in flight.
            finished: The analysis is about to return its result.
        """
        if self._first is None or not self._streak:
            return
        if self._on_error == "raise":
            raise self._first.error("on_error is 'raise'")
        if (idle and self.alarmed) or (finished and self._ledger.margins is None):
            self._ledger.halt(self._streak)
            raise self._first.error(f"its first {len(self._streak)} runs all failed")
        if len(self._streak) >= (_LAST_STREAK if finished else self._streak_limit):
            self._check_for_outage(rerun)

    def _check_for_outage(self, rerun: Rerun) -> None:
        """Repeat successful runs, the likeliest first and given ones last. Raise if they fail."""
        controls = sorted(self._ledger.repeatable(), key=lambda run: run.origin == "given")
        if not controls:
            return
        suspects = list(self._streak)
        self._ledger.halt(suspects)  # In case this process is killed during the control runs.
        for control in controls[:_CONTROLS]:
            attempt = rerun(control.x)
            if attempt.outcome.error is None:
                self._ledger.halt([])
                self._streak = [each for each in self._streak if each not in suspects]
                self._streak_limit *= 2
                return
        self._is_down, suspects = True, sorted({*suspects, *self._streak})
        self._ledger.retry(suspects)
        raise attempt.error(
            f"{len(suspects)} runs in a row failed, and so did this point, which had succeeded "
            "before. The fault is then in the solver or its surroundings, such as a licence or a "
            "disk. Those runs are kept out of the data, and a resume tries them again"
        )
