"""The plot of the designs on the surrogate: their cost, which are safe enough, and the optimum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from torchrel._base import Status
from torchrel.inputs import Range, Stock, read_ranges
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import AMBER, BLUE, GREY, RED, Axes
from torchrel.results import Design, DesignSurrogates, record_of

# The grid's points along each axis, for one parameter and for two. Each costs an estimate of Pf on
# the surrogate, about 5 ms, so `_ZOOM` times as many are interpolated between them.
_ALONG_ONE, _ALONG_TWO, _ZOOM = 60, 21, 10
# A margin's β is shown up to this far from its target. Farther out, it is a guess or infinite.
_REACH = 3.0
# Listed values get this much room beyond their ends, so that those can be seen.
_RIM = 0.03
_COLOURS = (BLUE, RED, AMBER, "#CC79A7", "#56B4E9", "black")
_FEASIBLE: dict[str, Any] = {"color": "#009E73", "alpha": 0.15, "linewidth": 0}
_COST: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": ":"}
_STAR: dict[str, Any] = {"s": 160, "marker": "*", "fc": "white", "ec": "black", "zorder": 4}
_CONSTRAINT: dict[str, Any] = {"color": "black", "linewidth": 1.0, "linestyle": "--"}


def design(
    best: Design, names: Sequence[str] | str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the designs that meet their targets on the surrogate, their cost, and the one chosen.

    The surrogate is accurate only where the optimum could be, and rough elsewhere.

    Args:
        best: What `design` returned.
        names: One or two parameters for the axes. By default those that change the cost most, with
            any that lie at an end of their range last. The others are held at the design.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = canvas.axes_for(best, ax, Design, "design()")
    if (surrogates := record_of(best).surrogates) is None:
        pickled = "A pickled design has no surrogates. Resume its study from its directory."
        return canvas.explain_absence(ax, pickled if best.targets else best.notes[0])
    every = read_ranges(best.ranges)
    own = {n: float(each.value(each.find(n, best.parameters[n]))) for n, each in every.items()}
    shown = _chosen(every, own, surrogates, names)
    count = _ALONG_ONE if len(shown) == 1 else _ALONG_TWO
    ranges, at = [every[name] for name in shown], [own[name] for name in shown]
    axes = [_grid(every[name], count, own[name]) for name in shown]
    grid = np.meshgrid(*axes)
    surveyed = surrogates.survey(_points(own, dict(zip(shown, grid, strict=True))))
    cost, room, slack = (part.reshape(*grid[0].shape, *part.shape[1:]) for part in surveyed)
    for set_scale, each in zip((ax.set_xscale, ax.set_yscale), ranges, strict=False):
        set_scale("log" if _span(each).is_wide else "linear")
    slacks = dict(zip(best.targets, np.moveaxis(slack.clip(-9, 9), -1, 0), strict=True))
    chosen, is_listed = _name_of(best), any(isinstance(each, Stock) for each in ranges)
    units = record_of(best).space.units
    if len(shown) == 1:
        entries, margins = _draw_one_parameter(ax, axes[0], is_listed, cost, room, slacks)
        entries[chosen] = ax.axvline(at[0], color="black", linewidth=1.2)
        canvas.label(ax, shown[0], "Reliability index minus its target", units)
    else:
        entries, margins = _draw_two_parameters(ax, axes, is_listed, cost, room, slacks)
        entries[chosen] = ax.scatter(at[:1], at[1:], clip_on=False, **_STAR)
        canvas.label(ax, shown[0], shown[1], units)
    for axis, each in zip((ax.xaxis, ax.yaxis), ranges, strict=False):
        if isinstance(each, Stock):
            canvas.name_states(axis, each.law)
    others = {name: value for name, value in best.parameters.items() if name not in shown}
    where = canvas.slice_text(others, units, 8)
    canvas.caption(ax, f"{where}The surrogate is rough far from the chosen design.", 4)
    canvas.legend(ax, entries, margins)
    return ax


def _name_of(best: Design) -> str:
    if best.converged:
        return "Optimum"
    return "Nearest to feasible" if best.status == Status.INFEASIBLE else "Best so far"


def _span(values: Range | Stock) -> Range:
    return values.span if isinstance(values, Stock) else values


def _grid(values: Range | Stock, count: int, chosen: float) -> np.ndarray:
    """About `count` values of a parameter. Listed ones are thinned, but keep the `chosen`."""
    if isinstance(values, Range):
        return values.value(np.linspace(0, 1, count))
    listed = values.law.values
    return np.unique([chosen, *listed[np.linspace(0, len(listed) - 1, count).round().astype(int)]])


def _points(own: dict[str, float], moved: dict[str, np.ndarray]) -> np.ndarray:
    """The design's `own` values as n × P points, with those in `moved` taking their n values."""
    columns = (np.ravel(moved.get(name, value)) for name, value in own.items())
    return np.stack(np.broadcast_arrays(*columns), 1)


def _chosen(
    ranges: dict[str, Range | Stock],
    own: dict[str, float],
    surrogates: DesignSurrogates,
    names: Any,
) -> list[str]:
    """The parameters for the axes: the user's `names`, or else the default."""
    known = list(ranges)
    if names is not None:
        return canvas.checked_names(names, known, "one or two different parameters", [1, 2])

    def rank(name: str) -> tuple[bool, float]:
        ends = _span(ranges[name])
        cost = surrogates.survey(_points(own, {name: np.array(ends)}))[0]
        return not 0.01 < ends.position(own[name]) < 0.99, -np.ptp(cost)

    return known if len(known) <= 2 else sorted(sorted(known, key=rank)[:2], key=known.index)


def _least_safe(slacks: dict[str, np.ndarray]) -> list[tuple[str, str]]:
    """Pair each colour with a margin. If there are too many margins, the least safe are taken."""
    names = sorted(slacks, key=lambda name: np.mean(slacks[name].clip(-_REACH, _REACH)))
    return list(zip(sorted(names[: len(_COLOURS)], key=list(slacks).index), _COLOURS, strict=False))


def _fine(values: np.ndarray) -> np.ndarray:
    return ndimage.zoom(values, _ZOOM, order=1, mode="nearest")


def _feasibility(room: np.ndarray, slacks: dict[str, np.ndarray], is_listed: bool) -> np.ndarray:
    """The least of all slacks and constraints, on a finer grid unless the values are listed."""
    parts = [*slacks.values()] + [room] * bool(np.isfinite(room).all())
    return np.min(parts if is_listed else [_fine(part) for part in parts], 0)


def _draw_one_parameter(
    ax: Axes, x: np.ndarray, is_listed: bool, cost: Any, room: Any, slacks: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Draw each margin's slack and the cost as curves. Return two groups of legend entries."""
    feasible = _feasibility(room, slacks, is_listed) >= 0
    margins = {name: ax.plot(x, slacks[name], color=c)[0] for name, c in _least_safe(slacks)}
    least = np.min(list(slacks.values()), 0)
    bottom = min(max(least.min(), min(least.max(), 0) - _REACH), 0)
    top = max(min(np.max(list(slacks.values())), max(least.min(), 0) + _REACH), 0)
    ax.margins(x=_RIM * is_listed)
    ax.set(ylim=(bottom - 0.2, top + 0.2))
    ax.axhline(0, color=GREY, linewidth=0.8)
    across = ax.get_xaxis_transform()
    if is_listed:
        drawn: Any = ax.vlines(x[feasible], 0, 1, transform=across, **_FEASIBLE)
        drawn.set_linewidth(8)
    else:
        drawn = ax.fill_between(_fine(x), 0, 1, feasible, transform=across, **_FEASIBLE)
    right = ax.twinx()
    right.set_ylabel("Cost")
    return {"Feasible": drawn, "Cost": right.plot(x, cost, **_COST)[0]}, margins


def _draw_two_parameters(
    ax: Axes, axes: list[np.ndarray], is_listed: bool, cost: Any, room: Any, slacks: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Draw each margin's limit and the cost as contours. Return two groups of legend entries."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    x, y = axes

    def boundary(values: np.ndarray, color: str, linewidth: float, linestyle: Any = "-") -> Any:
        if not values.min() < 0 < values.max():
            return None
        ax.contour(x, y, values, [0], colors=color, linewidths=linewidth, linestyles=linestyle)
        return Line2D([], [], color=color, linewidth=linewidth, linestyle=linestyle)

    entries: dict[str, Any] = {}
    feasibility = _feasibility(room, slacks, is_listed)
    if is_listed:
        (xx, yy), feasible = np.meshgrid(x, y), feasibility >= 0
        entries["Feasible"] = ax.scatter(xx[feasible], yy[feasible], 14, color=_FEASIBLE["color"])
        entries["Not feasible"] = ax.scatter(xx[~feasible], yy[~feasible], 3, color=GREY)
        ax.use_sticky_edges = False
        ax.margins(_RIM)
    else:
        ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    if not is_listed and feasibility.max() > 0:
        fine = map(_fine, axes)
        fill = {"colors": [_FEASIBLE["color"]], "alpha": _FEASIBLE["alpha"]}
        ax.contourf(*fine, feasibility, [0, 2 * feasibility.max()], **fill)
        entries["Feasible"] = Patch(**_FEASIBLE)
    if np.ptp(cost) > 0:
        lines = ax.contour(x, y, cost, 7, colors=GREY, linewidths=0.9, linestyles=":")
        ax.clabel(lines, fmt="%.4g", fontsize="x-small")
        entries["Cost"] = Line2D([], [], **_COST)
    if line := boundary(room, **_CONSTRAINT):
        entries["Constraints"] = line
    found = {name: boundary(slacks[name], colour, 1.5) for name, colour in _least_safe(slacks)}
    return entries, {f"{name} at its target": line for name, line in found.items() if line}
