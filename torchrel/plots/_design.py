"""The space of designs on the surrogate: cost, what is safe enough, and the optimum."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import ndimage

from torchrel._base.status import Status
from torchrel.inputs.parametric.family import Range
from torchrel.plots._canvas import (
    AMBER,
    BLUE,
    GREY,
    RED,
    axes_for,
    caption,
    held,
    label,
    legend,
    one_or_two,
    say,
)
from torchrel.results.design import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each point costs a Pf on the surrogate, some 5 ms. Between them, values are interpolated.
_ALONG_ONE, _ALONG_TWO, _ZOOM = 60, 21, 10
# A margin's β is shown this far from its target. Far beyond, it is a guess or infinite.
_REACH = 3.0
_COLOURS = (BLUE, RED, AMBER, "#CC79A7", "#56B4E9", "black")
_FEASIBLE: dict[str, Any] = {"color": "#009E73", "alpha": 0.15, "linewidth": 0}
_COST: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": ":"}
_STAR: dict[str, Any] = {"s": 160, "marker": "*", "fc": "white", "ec": "black", "zorder": 4}
_CONSTRAINT: dict[str, Any] = {"color": "black", "linewidth": 1.0, "linestyle": "--"}


def design(
    best: Design, names: Sequence[str] | str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The designs that meet their targets on the surrogate, their cost, and the one chosen.

    The surrogate is accurate only where the optimum could be, and rough elsewhere.

    Args:
        names: One or two parameters for the axes. By default those that move the cost most, with
            any that sit at an end of their range last. The others are held at the design.
    """
    ax = axes_for(best, ax, Design, "design()")
    if best._surrogates is None:
        pickled = "A pickled design has no surrogates. Resume its study from its directory."
        return say(ax, pickled if best.targets else best.notes[0])
    shown = _chosen(best, names)
    ranges = [Range(*best.ranges[name]) for name in shown]
    steps = np.linspace(0, 1, _ALONG_ONE if len(shown) == 1 else _ALONG_TWO)
    grid = np.meshgrid(*(each.value(steps) for each in ranges))
    surveyed = best._survey(_points(best, dict(zip(shown, grid, strict=True))))
    cost, spare, slack = (part.reshape(*grid[0].shape, *part.shape[1:]) for part in surveyed)
    for set_scale, each in zip((ax.set_xscale, ax.set_yscale), ranges, strict=False):
        set_scale("log" if each.is_wide else "linear")
    slacks = dict(zip(best.targets, np.moveaxis(slack.clip(-9, 9), -1, 0), strict=True))
    at, chosen = [best.parameters[name] for name in shown], _name_of(best)
    if len(shown) == 1:
        entries, margins = _along(ax, ranges[0], cost, spare, slacks)
        entries[chosen] = ax.axvline(at[0], color="black", linewidth=1.2)
        label(ax, shown[0], "Reliability index less its target")
    else:
        entries, margins = _over(ax, ranges, cost, spare, slacks)
        entries[chosen] = ax.scatter(at[:1], at[1:], clip_on=False, **_STAR)
        label(ax, *shown)
    others = {name: value for name, value in best.parameters.items() if name not in shown}
    where = f"Slice at {held(others, 8)}. " * bool(others)
    caption(ax, f"{where}The surrogate is rough far from the chosen design.", 4)
    legend(ax, entries, margins)
    return ax


def _name_of(best: Design) -> str:
    if best.converged:
        return "Optimum"
    return "Nearest to feasible" if best.status == Status.INFEASIBLE else "Best so far"


def _points(best: Design, moved: dict[str, np.ndarray]) -> np.ndarray:
    """n × P: the design, with some parameters moved."""
    columns = (np.ravel(moved.get(name, best.parameters[name])) for name in best.ranges)
    return np.stack(np.broadcast_arrays(*columns), 1)


def _chosen(best: Design, names: Sequence[str] | str | None) -> list[str]:
    known = list(best.ranges)
    if names is not None:
        return one_or_two(names, known, "parameters")

    def rank(name: str) -> tuple[bool, float]:
        ends = best.ranges[name]
        cost = best._survey(_points(best, {name: np.array(ends)}))[0]
        return not 0.01 < Range(*ends).position(best.parameters[name]) < 0.99, -np.ptp(cost)

    return known if len(known) <= 2 else sorted(sorted(known, key=rank)[:2], key=known.index)


def _nearest(slacks: dict[str, np.ndarray]) -> list[tuple[str, str]]:
    """The margins that are least safe anywhere, as many as there are colours, with theirs."""
    names = sorted(slacks, key=lambda name: np.mean(slacks[name].clip(-_REACH, _REACH)))
    return list(zip(sorted(names[: len(_COLOURS)], key=list(slacks).index), _COLOURS, strict=False))


def _fine(values: np.ndarray) -> np.ndarray:
    return ndimage.zoom(values, _ZOOM, order=1, mode="nearest")


def _feasibility(spare: np.ndarray, slacks: dict[str, np.ndarray]) -> np.ndarray:
    """Finely, and positive where a design is feasible."""
    parts = [*slacks.values()] + [spare] * bool(np.isfinite(spare).all())
    return np.min([_fine(part) for part in parts], 0)


def _along(
    ax: "Axes", ends: Range, cost: np.ndarray, spare: np.ndarray, slacks: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, Any]]:
    x, feasible = ends.value(np.linspace(0, 1, len(cost))), _feasibility(spare, slacks) >= 0
    margins = {name: ax.plot(x, slacks[name], color=c)[0] for name, c in _nearest(slacks)}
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


def _over(
    ax: "Axes", ends: list[Range], cost: np.ndarray, spare: np.ndarray, slacks: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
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
    if (feasibility := _feasibility(spare, slacks)).max() > 0:
        fine = (each.value(np.linspace(0, 1, len(feasibility))) for each in ends)
        fill = {"colors": [_FEASIBLE["color"]], "alpha": _FEASIBLE["alpha"]}
        ax.contourf(*fine, feasibility, [0, 2 * feasibility.max()], **fill)
        entries["Feasible"] = Patch(**_FEASIBLE)
    if np.ptp(cost) > 0:
        lines = ax.contour(x, y, cost, 7, colors=GREY, linewidths=0.9, linestyles=":")
        ax.clabel(lines, fmt="%.4g", fontsize="x-small")
        entries["Cost"] = Line2D([], [], **_COST)
    if line := boundary(spare, **_CONSTRAINT):
        entries["Constraints"] = line
    found = {name: boundary(slacks[name], colour, 1.5) for name, colour in _nearest(slacks)}
    return entries, {f"{name} at its target": line for name, line in found.items() if line}
