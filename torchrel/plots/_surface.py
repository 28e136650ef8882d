"""The plot of Pf against two parameters of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import interpolate, special

from torchrel.inputs import Range
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import Axes
from torchrel.results import Surface, record_of

# The grid's points along each axis. Each costs an estimate of Pf on the surrogate, about 10 ms. So
# a spline gives β at `_FINE` points, and smooths out the estimates' scatter of about `_SCATTER`.
_SIDE, _FINE, _SCATTER = 11, 100, 0.008
_MARKERS: dict[str, Any] = {"s": 70, "fc": "white", "ec": "black", "zorder": 4, "clip_on": False}


def surface(
    surface: Surface, names: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot Pf against two parameters in colour, down to `min_pf`, with lines of equal β.

    Args:
        surface: What `sweep` returned for several parameters.
        names: The two parameters for the axes. By default those that change Pf most. The others are
            held where Pf is worst.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = canvas.axes_for(surface, ax, Surface, "sweep() over several parameters")
    if (surrogates := record_of(surface).surface) is None:
        pickled = "A pickled surface has no surrogates. Resume its study from its directory."
        is_empty = np.isnan(surface.worst.pf)
        return canvas.explain_absence(ax, surface.notes[0] if is_empty else pickled)
    if surface.worst.pf <= surface.min_pf:
        return canvas.explain_absence(ax, f"Pf is below {surface.min_pf:g} all over the ranges.")
    ranges = {name: Range(*ends) for name, ends in surface.ranges.items()}
    worst = {n: float(each.position(surface.worst.parameters[n])) for n, each in ranges.items()}
    # β is kept finite, and goes a little beyond the floor so that the colours end cleanly there.
    limits = -4.0, 1 - special.ndtri(surface.min_pf)

    def beta(moved: dict[str, float]) -> float:
        found = surrogates.estimate(tuple((worst | moved).values()), rough=True)
        return np.clip(found.beta, *limits)

    shown = list(ranges)
    if names is not None:
        shown = canvas.checked_names(names, shown, "two parameters", [2])
    elif len(shown) > 2:
        effects = {name: max(beta({name: end}) for end in (0.0, 1.0)) for name in shown}
        shown = sorted(sorted(shown, key=effects.__getitem__)[-2:], key=shown.index)
    steps = np.linspace(0, 1, _SIDE).tolist()
    grid = [[beta({shown[0]: x, shown[1]: y}) for x in steps] for y in steps]
    spline = interpolate.RectBivariateSpline(steps, steps, grid, s=(_SIDE * _SCATTER) ** 2)
    betas = spline(fine := np.linspace(0, 1, _FINE), fine).clip(np.min(grid), np.max(grid))
    x, y = (ranges[name].value(fine) for name in shown)
    pf = np.ma.masked_less(special.ndtr(-betas), surface.min_pf)
    mesh = ax.pcolormesh(x, y, pf, norm="log", cmap="autumn_r", shading="gouraud", rasterized=True)
    canvas.label(ax.figure.colorbar(mesh, ax=ax).ax, "", "Failure probability")
    if np.ptp(betas) > 0.1:  # Finer lines would show only the scatter of the estimates.
        betas = np.ma.masked_array(betas, pf.mask)
        lines = ax.contour(x, y, betas, 6, colors="black", linewidths=0.7, linestyles="-")
        ax.clabel(lines, fmt="β = %g", fontsize="x-small")
    for set_scale, name in zip((ax.set_xscale, ax.set_yscale), shown, strict=True):
        set_scale("log" if ranges[name].is_wide else "linear")
    others = {name: value for name, value in surface.worst.parameters.items() if name not in shown}
    extremes = {"Worst": (surface.worst, "^")} | ({} if others else {"Best": (surface.best, "v")})
    entries = {
        label: ax.scatter(at.parameters[shown[0]], at.parameters[shown[1]], marker=m, **_MARKERS)
        for label, (at, m) in extremes.items()
    }
    ax.set(xlim=ranges[shown[0]], ylim=ranges[shown[1]])
    units = record_of(surface).space.units
    canvas.label(ax, shown[0], shown[1], units)
    text = canvas.slice_text(others, units, 8) + "It is rough far from the worst. " * bool(others)
    canvas.caption(ax, text + f"White is below {surface.min_pf:g}." * bool(pf.mask.any()), 4)
    canvas.legend(ax, entries)
    return ax
