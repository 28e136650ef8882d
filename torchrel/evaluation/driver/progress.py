"""The progress line: the calls so far, the budget, and the present estimate."""

import sys

from tqdm import tqdm

from torchrel._wrapping import columns_of, length, printable, wrap

# The width that is assumed for a log or notebook, where lines need not be cut.
_UNLIMITED_WIDTH = 1000


class _Bar(tqdm):
    monitor_interval = 0  # Turns off tqdm's monitor thread, which would outlive the analysis.


class Progress:
    """The progress line. If `show` is None, it appears only in a terminal or notebook.

    There is no percentage: the budget is a limit, and most analyses end far below it.
    """

    def __init__(self, show: bool | None, budget: int) -> None:
        self._bar, self._budget = None, budget
        if _is_interactive() if show is None else show:
            # The size is stated, since tqdm draws nothing on a terminal that reports none, as in
            # some containers. `show` keeps the width up to date.
            layout, size = "{desc} [{elapsed}]", {"ncols": 0, "nrows": 20}
            self._bar = _Bar(desc="starting", bar_format=layout, miniters=0, **size)

    def show(self, calls: int, failed: int, running: int, summary: str, coarse: int = 0) -> None:
        """Update the line. If it does not fit, the extra counts go first, then the last words.

        Args:
            calls: The number of finished runs.
            failed: How many of them gave no value.
            running: The number of runs in flight.
            summary: The present estimate, in words.
            coarse: The number of finished runs of a coarse model.
        """
        if self._bar is None:
            return
        self._bar.ncols = width = (columns_of(sys.stderr) or _UNLIMITED_WIDTH) - 1
        counts = ((failed, "without value"), (coarse, "coarse"), (running, "running"))
        extras = [f"{n} {what}" for n, what in counts if n]
        for kept in range(len(extras), -1, -1):
            parts = [f"{calls}/{self._budget} calls", *extras[:kept], summary]
            if length(line := ", ".join(filter(None, parts))) <= width - len(" [00:00]"):
                break
        line = wrap(printable(line, sys.stderr), width)[0]
        # A log file or notebook keeps every update, so there the clock alone causes none.
        if line != self._bar.desc or _on_terminal():
            self._bar.set_description_str(line)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or _on_terminal()


def _on_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
