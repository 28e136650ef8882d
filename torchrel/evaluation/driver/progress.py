"""The progress line: the calls so far, the budget, and the present estimate."""

import contextlib
import os
import sys

from tqdm import tqdm

from torchrel._base.wrapping import columns_of, length, printable, wrap

# The width that is assumed for a log or notebook, where lines need not be cut.
_UNLIMITED_WIDTH = 1000


class _Bar(tqdm):
    monitor_interval = 0  # Turns off tqdm's monitor thread, which would outlive the analysis.


class Progress:
    """The progress line. If `show` is None, it appears only in a terminal or notebook.

    There is no percentage: the budget is a limit, and most analyses end far below it.
    """

    def __init__(self, show: bool | None, budget: int) -> None:
        self._bar = None
        self._budget, self._summary = budget, ""
        if _is_interactive() if show is None else show:
            layout = "{desc} [{elapsed}]"
            # On a terminal that reports no size, as in some containers, tqdm would draw nothing.
            size = {"ncols": 0, "nrows": 20} if _is_sizeless() else {"dynamic_ncols": True}
            self._bar = _Bar(desc="starting", bar_format=layout, miniters=0, **size)

    def set_summary(self, text: str) -> None:
        """Set the part of the line that gives the present estimate."""
        self._summary = text

    def show(self, calls: int, failed: int, running: int) -> None:
        if self._bar is not None:
            line = self._line(calls, failed, running)
            # A log file or notebook keeps every update, so there the clock alone causes none.
            if line != self._bar.desc or _on_terminal():
                self._bar.set_description_str(line)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _line(self, calls: int, failed: int, running: int) -> str:
        """The line's text. If it does not fit, the extra counts go first, then the last words."""
        room = (columns_of(sys.stderr) or _UNLIMITED_WIDTH) - len(" [00:00] ")
        counts = ((failed, "without value"), (running, "running"))
        extras = [f"{n} {what}" for n, what in counts if n]
        for kept in range(len(extras), -1, -1):
            parts = [f"{calls}/{self._budget} calls", *extras[:kept], self._summary]
            if length(line := ", ".join(filter(None, parts))) <= room:
                break
        return wrap(printable(line, sys.stderr), room + len(" [00:00]"))[0]


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or _on_terminal()


def _is_sizeless() -> bool:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return 0 in os.get_terminal_size(sys.stderr.fileno())
    return False


def _on_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
