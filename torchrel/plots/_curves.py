"""Plots of the curves that `exceedance` and `sweep` return, with their bands."""

from typing import Any

import numpy as np
from scipy import special

from torchrel.inputs import Range
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import GREY, Axes
from torchrel.results import Curve, Tail, record_of

# The axis goes the factor `_RIM` beyond the band, but at most `_MOST_RIM` beyond the curve, since
# the band may reach zero.
_RIM, _MOST_RIM = 1.3, 30


def tail(tail: Tail, *, ax: Axes | None = None) -> Axes:
    """Plot the probability that the response reaches each level, with its 95 % band.

    Args:
        tail: What `exceedance` returned.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = canvas.axes_for(tail, ax, Tail, "exceedance()")
    if not len(tail.pf):
        return canvas.explain_absence(ax, tail.notes[0])
    entries = _banded(ax, tail.levels, tail, 0.0, tail.probabilities)
    asked = list(dict.fromkeys(tail.probabilities))
    levels = [tail.quantile(probability).value for probability in asked]
    name = "Quantile asked for" if len(asked) == 1 else "Ends of the range asked for"
    entries[name] = ax.scatter(levels, asked, s=24, color="white", edgecolors="black", zorder=3)
    canvas.label(
        ax, "Level", "Chance to exceed" if tail.side == "upper" else "Chance to fall below"
    )
    canvas.legend(ax, entries)
    return ax


def curve(curve: Curve, *, ax: Axes | None = None) -> Axes:
    """Plot Pf against the parameter with its 95 % band, down to `min_pf`. The right axis shows β.

    Args:
        curve: What `sweep` returned.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = canvas.axes_for(curve, ax, Curve, "sweep()")
    if not len(curve.pf):
        return canvas.explain_absence(ax, curve.notes[0])
    if curve.high.max() <= curve.min_pf:
        return canvas.explain_absence(
            ax,
            f"Pf is below {curve.min_pf:g} for every {canvas.safe_text(curve.name)} in the range.",
        )
    entries = _banded(ax, curve.values, curve, curve.min_pf, (1.0, curve.min_pf))
    ax.set_xscale("log" if Range(*record_of(curve).ends).is_wide else "linear")
    canvas.label(ax, curve.name, "Failure probability")
    add_beta_axis(ax)
    canvas.legend(ax, entries)
    return ax


def _banded(
    ax: Axes, x: np.ndarray, table: Tail | Curve, floor: float, asked: tuple[float, float]
) -> dict[str, Any]:
    """Draw a curve down to `floor`, and return the entries of its legend.

    The band is often too thin to see, so its label states its width between the `asked`
    probabilities.
    """
    rows = (table.pf <= asked[0]) & (table.pf >= asked[1])
    width = np.max(table.high[rows] / table.pf[rows] - 1, initial=0)
    band = "95 % band" + f", within ± {np.ceil(100 * width):.0f} %" * bool(0 < width < 1)
    least = max(table.low.min() / _RIM, table.pf.min() / _MOST_RIM, floor, np.finfo(float).tiny)

    ax.margins(x=0.02)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.5)
    limits = least, _RIM * table.high.max()
    drawn = canvas.log_band(ax, x, [table.pf, table.low, table.high], limits, linewidth=1.2)
    return dict(zip(("Estimate", band), drawn, strict=True))


def add_beta_axis(ax: Axes) -> None:
    """Add an axis on the right with round values of β, each at its Pf."""
    from matplotlib.ticker import MaxNLocator

    bottom, top = ax.get_ylim()
    # Towards Pf = 1 the values of β would crowd together.
    low, high = -special.ndtri([min(top, max(0.5, (1 + bottom) / 2)), bottom])
    betas = np.array(MaxNLocator(7, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(low, high))
    betas = betas[(low <= betas) & (betas <= high)]
    right = ax.secondary_yaxis("right")
    right.set_ticks(special.ndtr(-betas), [f"{round(beta, 9) + 0.0:g}" for beta in betas])
    right.tick_params(which="minor", right=False, labelright=False)
    right.set_ylabel("Reliability index")
