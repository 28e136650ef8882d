"""Ticks for a log axis of any span.

This module imports matplotlib, so import it only when needed.
"""

import math
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullFormatter

# An axis gets at least `_LEAST` ticks, and labels about `_MOST` powers of ten at most.
_LEAST, _MOST = 4, 9


def mark_log(axis: Axis) -> None:
    """Set the ticks of a log `axis`. Matplotlib's own give one or two decades a single label."""
    axis.set_major_locator(_RoundValues())
    axis.set_major_formatter(FuncFormatter(_text))
    axis.set_minor_formatter(NullFormatter())


class _RoundValues(Locator):
    """Puts ticks at the roundest values of which enough are in view, also after a zoom."""

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        stride = math.ceil(math.log10(high / low) / _MOST) or 1
        for leading in ([1], [1, 2, 5], [1, 1.5, 2, 3, 5, 7]):
            ticks = np.outer(10.0 ** powers[powers % stride == 0], leading).ravel()
            if len(ticks := ticks[(low <= ticks) & (ticks <= high)]) >= _LEAST:
                return ticks
        even = MaxNLocator(_LEAST + 1, steps=[1, 2, 5, 10], min_n_ticks=_LEAST)
        return [tick for tick in even.tick_values(low, high) if tick > 0]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return (v0 / 2, v1 * 2) if v0 == v1 else (v0, v1)


def _text(value: float, _: int) -> str:
    """Format a tick's value, as 2.5e-4."""
    digits, power = f"{value:.9e}".split("e")
    return f"{value:.10g}" if -3 < int(power) < 4 else f"{float(digits):.10g}e{int(power)}"
