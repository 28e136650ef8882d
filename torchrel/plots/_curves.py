"""The curves of `exceedance` and `sweep`, with their bands."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from torchrel.plots._canvas import BAND, BLUE, GREY, axes_for, label, legend, plain, say
from torchrel.results.curve import Curve
from torchrel.results.tail import Tail

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis goes this factor beyond the curve, and no farther for a band that reaches zero.
_RIM, _MOST_RIM = 1.3, 30


def tail(tail: Tail, *, ax: "Axes | None" = None) -> "Axes":
    """The probability that the response reaches each level, with its 95 % band."""
    ax = axes_for(tail, ax, Tail, "exceedance()")
    if not len(tail.pf):
        return say(ax, tail.notes[0])
    entries = _banded(ax, tail.levels, tail, 0.0, tail.probabilities)
    asked = list(dict.fromkeys(tail.probabilities))
    levels = [tail.quantile(probability).value for probability in asked]
    name = "Quantile asked for" if len(asked) == 1 else "Ends of the range asked for"
    entries[name] = ax.scatter(levels, asked, s=24, color="white", edgecolors="black", zorder=3)
    label(ax, "Level", "Chance to exceed" if tail.side == "upper" else "Chance to fall below")
    legend(ax, entries)
    return ax


def curve(curve: Curve, *, ax: "Axes | None" = None) -> "Axes":
    """Pf against the parameter with its 95 % band, down to `min_pf`. The right axis reads β."""
    ax = axes_for(curve, ax, Curve, "sweep()")
    if not len(curve.pf):
        return say(ax, curve.notes[0])
    if curve.high.max() <= curve.min_pf:
        return say(ax, f"Pf is below {curve.min_pf:g} for every {plain(curve.name)} in the range.")
    entries = _banded(ax, curve.values, curve, curve.min_pf, (1.0, curve.min_pf))
    ax.set_xscale("log" if curve._range.is_wide else "linear")
    label(ax, curve.name, "Failure probability")
    _read_beta(ax)
    legend(ax, entries)
    return ax


def _banded(
    ax: "Axes", x: np.ndarray, table: Tail | Curve, floor: float, asked: tuple[float, float]
) -> dict[str, Any]:
    """Down to `floor`. The band is often too thin to see, so its label has its width."""
    rows = (table.pf <= asked[0]) & (table.pf >= asked[1])
    width = np.max(table.high[rows] / table.pf[rows] - 1, initial=0)
    band = "95 % band" + f", within ± {np.ceil(100 * width):.0f} %" * bool(0 < width < 1)
    least = max(table.low.min() / _RIM, table.pf.min() / _MOST_RIM, floor, np.finfo(float).tiny)
    ax.set(yscale="log", ylim=(least, min(_RIM * table.high.max(), 1.05)))
    ax.margins(x=0.02)
    ax.grid(color=GREY, alpha=0.2, linewidth=0.5)
    pf, low, high = (each.clip(min=least / 10) for each in (table.pf, table.low, table.high))
    return {
        "Estimate": ax.plot(x, pf, color=BLUE, linewidth=1.2)[0],
        band: ax.fill_between(x, low, high, **BAND),
    }


def _read_beta(ax: "Axes") -> None:
    """Round values of β on the right, each at its Pf."""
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
