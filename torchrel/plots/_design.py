"""The plot of the designs on the surrogate: their cost, which are safe enough, and the optimum."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from torchrel._base import Status
from torchrel.inputs import Range
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import AMBER, BLUE, GREY, RED, Axes
from torchrel.results import Design, DesignSurrogates, record_of

# The grid's points along each axis, for one parameter and for two. Each costs an estimate of Pf on
# the surrogate, about 5 ms, so `_ZOOM` times as many are interpolated between them.
_ALONG_ONE, _ALONG_TWO, _ZOOM = 60, 21, 10
# A margin's β is shown up to this far from its target. Farther out, it is a guess or infinite.
_REACH = 3.0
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
    shown = _chosen(best, surrogates, names)
    ranges = [Range(*best.ranges[name]) for name in shown]
    steps = np.linspace(0, 1, _ALONG_ONE if len(shown) == 1 else _ALONG_TWO)
    grid = np.meshgrid(*(each.value(steps) for each in ranges))
    surveyed = surrogates.survey(_points(best, dict(zip(shown, grid, strict=True))))
    cost, room, slack = (part.reshape(*grid[0].shape, *part.shape[1:]) for part in surveyed)
    for set_scale, each in zip((ax.set_xscale, ax.set_yscale), ranges, strict=False):
        set_scale("log" if each.is_wide else "linear")
    slacks = dict(zip(best.targets, np.moveaxis(slack.clip(-9, 9), -1, 0), strict=True))
    at, chosen = [best.parameters[name] for name in shown], _name_of(best)
    if len(shown) == 1:
        entries, margins = _draw_one_parameter(ax, ranges[0], cost, room, slacks)
        entries[chosen] = ax.axvline(at[0], color="black", linewidth=1.2)
        canvas.label(ax, shown[0], "Reliability index less its target")
    else:
        entries, margins = _draw_two_parameters(ax, ranges, cost, room, slacks)
        entries[chosen] = ax.scatter(at[:1], at[1:], clip_on=False, **_STAR)
        canvas.label(ax, *shown)
    others = {name: value for name, value in best.parameters.items() if name not in shown}
    where = f"Slice at {canvas.listed(others, 8)}. " * bool(others)
    canvas.caption(ax, f"{where}The surrogate is rough far from the chosen design.", 4)
    canvas.legend(ax, entries, margins)
    return ax


def _name_of(best: Design) -> str:
    if best.converged:
        return "Optimum"
    return "Nearest to feasible" if best.status == Status.INFEASIBLE else "Best so far"


def _points(best: Design, moved: dict[str, np.ndarray]) -> np.ndarray:
    """The design's parameters as n × P points, with those in `moved` taking the n values given."""
    columns = (np.ravel(moved.get(name, best.parameters[name])) for name in best.ranges)
    return np.stack(np.broadcast_arrays(*columns), 1)


def _chosen(best: Design, surrogates: DesignSurrogates, names: Any) -> list[str]:
    """The parameters for the axes: the user's `names`, or else the default."""
    known = list(best.ranges)
    if names is not None:
        return canvas.one_or_two(names, known, "parameters")

    def rank(name: str) -> tuple[bool, float]:
        ends = best.ranges[name]
        cost = surrogates.survey(_points(best, {name: np.array(ends)}))[0]
        return not 0.01 < Range(*ends).position(best.parameters[name]) < 0.99, -np.ptp(cost)

    return known if len(known) <= 2 else sorted(sorted(known, key=rank)[:2], key=known.index)


def _least_safe(slacks: dict[str, np.ndarray]) -> list[tuple[str, str]]:
    """Pair each colour with a margin. If there are too many margins, the least safe are taken."""
    names = sorted(slacks, key=lambda name: np.mean(slacks[name].clip(-_REACH, _REACH)))
    return list(zip(sorted(names[: len(_COLOURS)], key=list(slacks).index), _COLOURS, strict=False))


def _fine(values: np.ndarray) -> np.ndarray:
    return ndimage.zoom(values, _ZOOM, order=1, mode="nearest")


def _feasibility(room: np.ndarray, slacks: dict[str, np.ndarray]) -> np.ndarray:
    """On a finer grid, the least of all slacks and constraints. It is positive where feasible."""
    parts = [*slacks.values()] + [room] * bool(np.isfinite(room).all())
    return np.min([_fine(part) for part in parts], 0)


def _draw_one_parameter(
    ax: Axes, ends: Range, cost: np.ndarray, room: np.ndarray, slacks: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Draw each margin's slack and the cost as curves. Return two groups of legend entries."""
    x, feasible = ends.value(np.linspace(0, 1, len(cost))), _feasibility(room, slacks) >= 0
    margins = {name: ax.plot(x, slacks[name], color=c)[0] for name, c in _least_safe(slacks)}
    least = np.min(list(slacks.values()), 0)
    bottom = min(max(least.min(), min(least.max(), 0) - _REACH), 0)
    top = max(min(np.max(list(slacks.values())), max(least.min(), 0) + _REACH), 0)
    ax.set(xlim=ends, ylim=(bottom - 0.2, top + 0.2))
    ax.axhline(0, color=GREY, linewidth=0.8)
    fine, across = ends.value(np.linspace(0, 1, len(feasible))), ax.get_xaxis_transform()
    right = ax.twinx()
    right.set_ylabel("Cost")
    return {
        "Feasible": ax.fill_between(fine, 0, 1, feasible, transform=across, **_FEASIBLE),
        "Cost": right.plot(x, cost, **_COST)[0],
    }, margins


def _draw_two_parameters(
    ax: Axes, ends: list[Range], cost: np.ndarray, room: np.ndarray, slacks: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Draw each margin's limit and the cost as contours. Return two groups of legend entries."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    x, y = (each.value(np.linspace(0, 1, len(cost))) for each in ends)

    def boundary(values: np.ndarray, color: str, linewidth: float, linestyle: Any = "-") -> Any:
        if not values.min() < 0 < values.max():
            return None
        ax.contour(x, y, values, [0], colors=color, linewidths=linewidth, linestyles=linestyle)
        return Line2D([], [], color=color, linewidth=linewidth, linestyle=linestyle)

    ax.set(xlim=ends[0], ylim=ends[1])
    entries: dict[str, Any] = {}
    if (feasibility := _feasibility(room, slacks)).max() > 0:
        fine = (each.value(np.linspace(0, 1, len(feasibility))) for each in ends)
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
