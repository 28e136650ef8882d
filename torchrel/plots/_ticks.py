"""Ticks for a linear or a log axis of any span.

This module imports matplotlib, so import it only when needed.
"""

import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

# A log axis gets at least `_LEAST` ticks, and labels about `_MOST` powers of ten at most.
_LEAST, _MOST = 4, 9


def mark(axis: Axis) -> None:
    """Set the ticks of an `axis`, unless the plot has chosen its own."""
    low, high = axis.get_view_interval()
    size = max(abs(low), abs(high))
    if axis.get_scale() == "log":
        # Matplotlib's own ticks give one or two decades a single label.
        axis.set_major_locator(_RoundValues())
        axis.set_major_formatter(lambda value, _: _text(value))
        axis.set_minor_formatter(ticker.NullFormatter())
    elif isinstance(locator := axis.get_major_locator(), ticker.AutoLocator):
        locator.set_params(min_n_ticks=3)
        # Matplotlib's common factor, as in ×10⁷, would overlap a long name. It is kept only for a
        # narrow range, whose labels would overlap one another. Rounding makes a zero exact.
        if not 1e-3 < size < 1e4 and abs(high - low) > size / 100:
            axis.set_major_formatter(lambda value, _: _text(round(value / size, 12) * size + 0.0))


class _RoundValues(ticker.Locator):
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
        even = ticker.MaxNLocator(_LEAST + 1, steps=[1, 2, 5, 10], min_n_ticks=_LEAST)
        return [tick for tick in even.tick_values(low, high) if tick > 0]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return (v0 / 2, v1 * 2) if v0 == v1 else (v0, v1)


def _text(value: float) -> str:
    """Format a tick's value, as 2.5e-4."""
    digits, power = f"{value:.8e}".split("e")
    return f"{value:.9g}" if -3 < int(power) < 4 else f"{float(digits):.10g}e{int(power)}"
