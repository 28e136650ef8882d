"""Plots of the curves that `exceedance`, `sweep` and `lifetime` return, with their bands."""

from typing import Any

import numpy as np
from scipy import special

from torchrel.inputs import Range
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import AMBER, GREY, Axes
from torchrel.results import Curve, Lifetime, Tail, record_of

# The axis goes the factor `_RIM` beyond the band, but at most `_MOST_RIM` beyond the curve, since
# the band may reach zero.
_RIM, _MOST_RIM = 1.3, 30
# The axis of a lifetime goes this factor beyond the estimates.
_YEARLY_RIM = 2.0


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
    # A response with a heavy tail spans decades.
    ax.set_xscale("log" if Range(tail.levels.min(), tail.levels.max()).is_wide else "linear")
    verb = "exceed" if tail.side == "upper" else "fall below"
    canvas.label(ax, "Level", f"Chance to {verb}")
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
        return canvas.explain_absence(ax, f"Pf is below {curve.min_pf:g} all over the range.")
    entries = _banded(ax, curve.values, curve, curve.min_pf, (1.0, curve.min_pf))
    ax.set_xscale("log" if Range(*record_of(curve).ends).is_wide else "linear")
    canvas.label(ax, curve.name, "Failure probability", record_of(curve).space.units)
    _add_beta_axis(ax)
    canvas.legend(ax, entries)
    return ax


def lifetime(life: Lifetime, *, ax: Axes | None = None) -> Axes:
    """Plot Pf up to each year, and in each year given survival, with their 95 % bands.

    Args:
        life: What `lifetime` returned.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes. The right one shows β.
    """
    ax = canvas.axes_for(life, ax, Lifetime, "lifetime()")
    years = range(1, life.years + 1)
    up_to, annual = (
        np.array([[found.pf, *found.interval] for found in map(read, years)]).T
        for read in (life.at, life.annual)
    )
    if np.isnan(up_to).any():
        return canvas.explain_absence(ax, life.notes[0])
    if annual[2].max() <= life.min_pf:
        return canvas.explain_absence(ax, f"Pf is below {life.min_pf:g} in every year.")
    # A rate that is only known to lie under a bound does not stretch the axis.
    known = annual[0, annual[1] > 0].min(initial=up_to[0, -1])
    limits = max(known / _YEARLY_RIM, life.min_pf), _YEARLY_RIM * max(up_to[0, -1], life.min_pf)
    annual[:, (annual[1] == 0) & (annual[2] == 1)] = np.nan
    first, band = canvas.log_band(ax, years, up_to, limits)
    second, _ = canvas.log_band(ax, years, annual, limits, linestyle="--", color=AMBER)
    _add_grid(ax)
    canvas.whole_ticks(ax)
    canvas.label(ax, "Year", "Failure probability")
    _add_beta_axis(ax)
    entries = {"Up to the year": first, "In the year, given survival": second, "95 % band": band}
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
    _add_grid(ax)
    limits = least, _RIM * table.high.max()
    drawn = canvas.log_band(ax, x, [table.pf, table.low, table.high], limits, linewidth=1.2)
    return dict(zip(("Estimate", band), drawn, strict=True))


def _add_grid(ax: Axes) -> None:
    ax.margins(x=0.02)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.5)


def _add_beta_axis(ax: Axes) -> None:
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
