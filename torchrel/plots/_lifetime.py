"""The plot of the failure probability over the years."""

import numpy as np

from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import AMBER, GREY, Axes
from torchrel.plots._curves import add_beta_axis
from torchrel.results import Lifetime

# The axis goes this factor beyond the estimates.
_RIM = 2.0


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
    limits = max(known / _RIM, life.min_pf), _RIM * max(up_to[0, -1], life.min_pf)
    annual[:, (annual[1] == 0) & (annual[2] == 1)] = np.nan
    first, band = canvas.log_band(ax, years, up_to, limits)
    second, other_band = canvas.log_band(ax, years, annual, limits, linestyle="--")
    second.set_color(AMBER)
    other_band.set_color(AMBER)
    ax.margins(x=0.02)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.5)
    canvas.label(ax, "Year", "Failure probability")
    add_beta_axis(ax)
    canvas.legend(ax, {"Up to the year": first, "In it, given survival": second, "95 % band": band})
    return ax
