"""The display of progress: the calls so far, the budget, and the present estimate."""

import contextlib
import sys
import time

from tqdm import tqdm

from torchrel._wrapping import columns_of, length, printable, wrap

# The width that is assumed for a notebook, where lines need not be cut.
_UNLIMITED_WIDTH = 1000


class _Bar(tqdm):
    monitor_interval = 0  # Turns off tqdm's monitor thread, which would outlive the analysis.


class Progress:
    """One line that is redrawn in a terminal or notebook; in a log file, a plain line a step.

    There is no percentage: the budget is a limit, and most analyses end far below it.

    Args:
        show: Whether to show progress. With None, it appears only in a terminal or notebook.
        budget: The most calls that the analysis may make.
    """

    def __init__(self, show: bool | None, budget: int) -> None:
        self._bar, self._budget = None, budget
        self._logs, self._started = bool(show) and not _is_interactive(), time.monotonic()
        self._logged = ""
        if (show is None or show) and _is_interactive():
            # The size is stated, since tqdm draws nothing on a terminal that reports none, as in
            # some containers. `show` keeps the width up to date.
            layout, size = "{desc} [{elapsed}]", {"ncols": 0, "nrows": 20}
            self._bar = _Bar(desc="starting", bar_format=layout, miniters=0, **size)

    def show(
        self,
        calls: int,
        failed: int,
        running: int,
        summary: str,
        coarse: int = 0,
        *,
        is_step: bool = True,
    ) -> None:
        """Update the display. If a line does not fit, the extra counts go first, then its end.

        Args:
            calls: The number of finished runs.
            failed: How many of them gave no value.
            running: The number of runs in flight. A log leaves it out.
            summary: The present estimate, in words.
            coarse: The number of finished runs of a coarse model.
            is_step: False while the estimate may still be updated for these runs. A log then waits.
        """
        counts = ((failed, "without value"), (coarse, "coarse"), (running, "running"))
        extras = [f"{n} {what}" for n, what in counts[: 2 if self._logs else 3] if n]
        lines = [
            ", ".join(filter(None, [f"{calls}/{self._budget} calls", *extras[:kept], summary]))
            for kept in range(len(extras), -1, -1)
        ]
        if self._logs and is_step and lines[0] != self._logged:
            self._logged, clock = lines[0], tqdm.format_interval(time.monotonic() - self._started)
            with contextlib.suppress(OSError):  # A full disk or a closed pipe must not end a study.
                print(printable(f"{lines[0]} [{clock}]", sys.stderr), file=sys.stderr, flush=True)
        if self._bar is None:
            return
        self._bar.ncols = width = (columns_of(sys.stderr) or _UNLIMITED_WIDTH) - 1
        line = next((each for each in lines if length(f"{each} [00:00]") <= width), lines[-1])
        line = wrap(printable(line, sys.stderr), width)[0]
        # A notebook keeps every update, so there the clock alone causes none.
        if line != self._bar.desc or _on_terminal():
            self._bar.set_description_str(line)

    def close(self) -> None:
        """End the line that was being redrawn."""
        if self._bar is not None:
            self._bar.close()


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or _on_terminal()


def _on_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
