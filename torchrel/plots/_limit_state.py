"""The limit state with its band and the evaluated points, in physical units."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchrel.inputs.joint import joint_of
from torchrel.plots._canvas import AMBER, BLUE, GREY, RED, array, axes_for, label, legend, say
from torchrel.records.points import Space
from torchrel.results.result import FinalState, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 200
_LEAST_REACH = 3.5
_FAILURE_FILL: dict[str, Any] = {"color": RED, "alpha": 0.12, "linewidth": 0}
_BAND_FILL: dict[str, Any] = {"color": AMBER, "alpha": 0.45, "linewidth": 0}


def limit_state(
    result: Result,
    names: Sequence[str] | str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The surrogate's limit state g = 0 over two inputs, or its chance of failure along one.

    Args:
        names: The inputs on the axes. By default the two most important.
        at: Values at which to hold other inputs. By default they are at the most likely failure
            point, or at their medians if there is none. The evaluated points are projected.
    """
    ax = axes_for(result, ax)
    if (final := result._final) is None:
        return say(ax, result.notes[0])
    shown = _chosen(result, names)
    columns = [result.inputs.names.index(name) for name in shown]
    sides = [_side(result, name) for name in shown]
    grid = _anchor(result, shown, at or {}).repeat(_GRID ** len(shown), 1)
    grid[:, columns] = torch.stack(torch.meshgrid(sides, indexing="xy"), -1).view(len(grid), -1)
    u, points = result.inputs.to_normal(grid), result.X[:, columns]
    entries: dict[str, Any]
    if len(shown) == 1:
        chance = array(final.view.predict(u).probability)
        entries = {"Surrogate": ax.plot(array(sides[0]), chance, color="black", linewidth=1.2)[0]}
        points = torch.stack([points[:, 0], _failed(final).to(points)], 1)
        label(ax, shown[0], "Chance of failure")
    else:
        entries = _draw_regions(ax, sides, final.view.envelope(u).view(3, _GRID, _GRID))
        label(ax, *shown)
    ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    hidden = result.inputs.dim - len(shown)
    entries |= _draw_points(ax, points, final, alpha=0.5 if hidden else 1.0)
    if len(shown) == 2 and (modes := result.explain().modes):
        # The other modes lie in other slices.
        x, y = ([mode.point[name] for mode in modes[: 1 if hidden else None]] for name in shown)
        entries["Most likely failure"] = ax.scatter(
            x, y, s=200, marker="*", color="none", edgecolors="black", linewidths=0.8, zorder=4
        )
    if hidden:
        others = "1 other input" if hidden == 1 else f"{hidden} other inputs"
        ax.set_title(f"Slice with {others} held; points are projected", fontsize="medium")
    legend(ax, entries)
    return ax


def _chosen(result: Result, names: Sequence[str] | str | None) -> list[str]:
    known = result.inputs.random_names
    if names is None:
        shares = result.explain().importance if len(known) > 2 else {}
        return sorted(known, key=lambda name: -shares.get(name, 0.0))[:2]
    chosen = [names] if isinstance(names, str) else list(names)
    if len(chosen) not in (1, 2) or len(set(chosen) & set(known)) != len(chosen):
        raise ValueError(
            f"names must be one or two different random inputs of {', '.join(known)}; "
            f"got {names!r}."
        )
    return chosen


def _anchor(result: Result, shown: list[str], at: Mapping[str, float]) -> Tensor:
    """The physical point that the slice goes through."""
    inputs = result.inputs
    others = [name for name in inputs.random_names if name not in shown]
    if unknown := [name for name in at if name not in others]:
        raise ValueError(
            f"at holds the random inputs that are not on the axes ({', '.join(others) or 'none'}), "
            f"and {unknown[0]!r} is not one of them."
        )
    medians = inputs.to_physical(result.X.new_zeros(inputs.dim)).tolist()
    point = dict(zip(inputs.names, medians, strict=True))
    if others and (modes := result.explain().modes):
        point = modes[0].point
    space = Space(inputs)
    x = space.read({**point, **at})
    if faults := space.faults(x):
        raise ValueError(f"The slice cannot be held there: {faults[0]}.")
    return result.X.new_tensor(x)


def _side(result: Result, name: str) -> Tensor:
    """Values over the input's bulk and all its evaluations, with a rim that is in its support."""
    law, values = joint_of(result.inputs).laws[name], result.X[:, result.inputs.names.index(name)]
    scores = torch.cat([law.to_normal(values), values.new_tensor([-_LEAST_REACH, _LEAST_REACH])])
    low, high = law.from_normal(torch.stack([scores.min() - 0.3, scores.max() + 0.3])).tolist()
    side = torch.linspace(low, high, _GRID, dtype=values.dtype, device=values.device)
    return side.clamp(low, high)


def _failed(final: FinalState) -> Tensor:
    return final.system.fails(final.data.y) & final.data.succeeded


def _draw_regions(ax: "Axes", sides: list[Tensor], envelope: Tensor) -> dict[str, Any]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    x, y = map(array, sides)
    possible, expected, sure = array(envelope)
    if expected.min() < 0:
        levels = [2 * expected.min(), 0]
        ax.contourf(x, y, expected, levels, colors=[RED], alpha=_FAILURE_FILL["alpha"])
    # Zero where failure is just possible and one where it is just sure. Unlike the chance of
    # failure this does not saturate, so a band thinner than a cell stays thin.
    depth = possible / (possible - sure).clip(max=-1e-14 * abs(possible) - 1e-300)
    ax.contourf(x, y, depth, [0, 1], colors=[AMBER], alpha=_BAND_FILL["alpha"])
    if expected.min() < 0 < expected.max():
        ax.contour(x, y, expected, [0], colors="black", linewidths=1.2)
    return {
        "Limit state": Line2D([], [], color="black", linewidth=1.2),
        "95 % band": Patch(**_BAND_FILL),
        "Failure region": Patch(**_FAILURE_FILL),
    }


def _draw_points(ax: "Axes", points: Tensor, final: FinalState, alpha: float) -> dict[str, Any]:
    failed, succeeded = _failed(final), final.data.succeeded
    kinds = {
        "Safe, g > 0": (succeeded & ~failed, BLUE, "o"),
        "Failed, g ≤ 0": (failed, RED, "^"),
        "No value": (~succeeded, GREY, "x"),
    }
    x, y = points.T
    return {
        name: ax.scatter(
            array(x[rows]), array(y[rows]), s=22, c=colour, marker=mark, alpha=alpha, zorder=3
        )
        for name, (rows, colour, mark) in kinds.items()
        if rows.any()
    }
