"""A line that shows the calls so far, Pf and its interval."""

import contextlib
import os
import sys
from typing import Any

from tqdm import tqdm


class _Bar(tqdm):
    monitor_interval = 0  # Its thread would outlive the analysis.


class Progress:
    """Silent off a terminal or notebook, unless `show` says otherwise.

    There is no percentage: the budget is a limit, and most analyses end far below it.
    """

    def __init__(self, show: bool | None) -> None:
        self._bar = None
        self._estimate = "initial design"
        if _watched() if show is None else show:
            layout = "{desc} [{elapsed}]"
            # On a terminal that reports no size, as in some containers, tqdm would draw nothing.
            size = {"ncols": 0, "nrows": 20} if _is_sizeless() else {"dynamic_ncols": True}
            self._bar = _Bar(desc="starting", bar_format=layout, miniters=0, **size)

    def set_estimate(self, estimate: Any) -> None:
        if estimate is not None:
            low, high = estimate.interval
            self._estimate = f"Pf {estimate.pf:.3e} (95 %: {low:.2e} to {high:.2e})"

    def show(self, calls: int, failed: int, running: int) -> None:
        if self._bar is not None:
            extras = [f"{n} {what}" for n, what in ((failed, "failed"), (running, "running")) if n]
            line = ", ".join([f"{calls} calls", *extras, self._estimate])
            # A log file or notebook would keep every tick of the clock, for days.
            if line != self._bar.desc or _on_terminal():
                self._bar.set_description_str(line)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or _on_terminal()


def _is_sizeless() -> bool:
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return 0 in os.get_terminal_size(sys.stderr.fileno())
    return False


def _on_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
