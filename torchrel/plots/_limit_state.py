"""The plot of the limit state with its band, and of the runs, in physical units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base.arrays import to_array
from torchrel.explain.modes import place_of
from torchrel.inputs import TURN, Circles, DiscreteLaw, PredictiveLaw, joint_of
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import AMBER, BLUE, GREY, RED, Axes
from torchrel.records.points import Space
from torchrel.results import Result, record_of
from torchrel.results.final import FinalState

_GRID = 200
# An axis covers at least the normal scores ±`_LEAST_REACH`. That of a conditional input is extended
# by the fraction `_RIM` at each end.
_LEAST_REACH, _RIM = 3.5, 0.04
_FAILURE_FILL: dict[str, Any] = {"color": RED, "alpha": 0.12, "linewidth": 0}
_BAND_FILL: dict[str, Any] = {"color": AMBER, "alpha": 0.45, "linewidth": 0}


def limit_state(
    result: Result,
    names: Sequence[str] | str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the surrogate's limit state g = 0 over two inputs, or its chance of failure along one.

    Args:
        result: What `analyze` returned.
        names: The inputs on the axes. By default the two most important. A term of a field counts
            as an input, as `E_term1`.
        at: Values at which to hold other inputs. By default they are at the most likely failure
            point, or at their medians if there is none. The runs are projected onto the slice.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = canvas.axes_for(result, ax)
    if (final := record_of(result).final) is None:
        return canvas.explain_absence(ax, result.notes[0])
    shown = _chosen(result, names)
    columns = [result.inputs.names.index(name) for name in shown]
    turns = _turns(result)
    sides = [_axis_values(result, name, turns) for name in shown]
    anchor = _anchor(result, shown, at or {})
    grid = anchor.repeat(_GRID ** len(shown), 1)
    values = [_nearest_states(result, name, side) for name, side in zip(shown, sides, strict=True)]
    grid[:, columns] = torch.stack(torch.meshgrid(values, indexing="xy"), -1).view(len(grid), -1)
    u, points = result.inputs.to_normal(grid), _within(result, result.X, turns)[:, columns]
    # The plot stays blank where a conditional input is outside its support.
    u, blank = u.nan_to_num(0.0), torch.where(u.isnan().any(1), torch.nan, 0.0)
    entries: dict[str, Any]
    if len(shown) == 1:
        chance = to_array(final.view.probability(u) + blank)
        (line,) = ax.plot(to_array(sides[0]), chance, color="black", linewidth=1.2)
        entries = {"Surrogate": line}
        points = torch.stack([points[:, 0], final.unsafe(final.runs).to(points)], 1)
        canvas.label(ax, shown[0], "Chance of failure")
    else:
        entries = _draw_regions(ax, sides, (final.view.envelope(u) + blank).view(3, _GRID, _GRID))
        canvas.label(ax, *shown)
    joint = joint_of(result.inputs)
    for axis, name, side in zip((ax.xaxis, ax.yaxis), shown, sides, strict=False):
        canvas.name_states(axis, joint.laws.get(name))
        if isinstance(joint.laws.get(name), PredictiveLaw):
            ax.set(**{"xlim" if axis is ax.xaxis else "ylim": side[[0, -1]].tolist()})
    hidden = _held(result, shown, anchor[0], list(at or ()))
    entries |= _draw_points(ax, points, final, alpha=0.5 if hidden else 1.0)
    if len(shown) == 2 and (modes := result.explain().modes):
        # In a slice, only the mode that it goes through is marked.
        rows = result.X.new_tensor([place_of(mode).row for mode in modes[: 1 if hidden else None]])
        x, y = to_array(_within(result, rows, turns)[:, columns]).T
        entries["Most likely failure"] = ax.scatter(
            x, y, s=200, marker="*", color="none", edgecolors="black", linewidths=0.8, zorder=4
        )
    if hidden:
        canvas.caption(ax, f"Slice at {canvas.listed(hidden)}. Runs are projected.", 5)
    canvas.legend(ax, entries)
    return ax


def _chosen(result: Result, names: Sequence[str] | str | None) -> list[str]:
    """The inputs for the axes: the user's `names`, or else the two most important."""
    known = result.inputs.random_names
    if names is None:
        shares = result.explain().importance if len(known) > 2 else {}
        joint = joint_of(result.inputs)
        owners = dict(zip(known, joint.owners, strict=True))
        # A field is shown by its first term, and by its second only if there is no other input.
        later = {term for terms in joint.terms.values() for term in terms[1:]}
        return sorted(known, key=lambda name: (name in later, -shares.get(owners[name], 0.0)))[:2]
    return canvas.one_or_two(names, known, "random inputs")


def _anchor(result: Result, shown: list[str], at: Mapping[str, float]) -> Tensor:
    """The physical point that the slice goes through."""
    inputs = result.inputs
    others = [name for name in inputs.random_names if name not in shown]
    if unknown := [name for name in at if name not in others]:
        raise ValueError(
            f"at holds the random inputs that are not on the axes ({', '.join(others) or 'none'}), "
            f"and {unknown[0]!r} is not one of them."
        )
    row = inputs.to_physical(result.X.new_zeros(inputs.dim)).tolist()
    if others and (modes := result.explain().modes):
        row = list(place_of(modes[0]).row)
    space = Space(inputs)
    x = space.read(dict(zip(inputs.names, row, strict=True)) | dict(at))
    if faults := space.faults(x):
        raise ValueError(f"The slice cannot be held there: {faults[0]}.")
    return result.X.new_tensor(x)


def _held(result: Result, shown: list[str], anchor: Tensor, first: list[str]) -> dict[str, Any]:
    """The values of the inputs that are not on the axes: `first`, and then by importance."""
    inputs, joint = result.inputs, joint_of(result.inputs)
    values = dict(zip(inputs.names, anchor.tolist(), strict=True)) | inputs.arguments(anchor)
    owners = dict(zip(joint.random_names, joint.owners, strict=True))
    others = [name for name in owners if name not in shown]
    shares = result.explain().importance if others else {}
    # A field is listed as a whole, unless one of its terms is on an axis or in `first`. Its other
    # terms are then listed last.
    split = {owners[name] for name in (*shown, *first)}
    others.sort(key=lambda name: (owners[name] in split, -shares.get(owners[name], 0.0)))
    names = (name if owners[name] in split else owners[name] for name in (*first, *others))
    return {name: values[name] for name in names}


def _turns(result: Result) -> dict[str, float]:
    """Where the axis begins, of each continuous angle that goes round its circle.

    It shows one turn. If the largest mode lies near the seam, that is put in the middle, so that
    the mode is in one piece.
    """
    inputs, starts = result.inputs, {}
    for angle in Circles(inputs).round:
        if not isinstance(joint_of(inputs).laws.get(angle.name), DiscreteLaw):
            start = angle.median + angle.period * (sum(angle.bulk) / 2 / TURN - 0.5)
            modes = result.explain().modes
            share = (modes[0].point[angle.name] - start) / angle.period % 1 if modes else 0.5
            starts[angle.name] = start - angle.period / 2 * (abs(share - 0.5) > 0.25)
    return starts


def _within(result: Result, x: Tensor, turns: Mapping[str, float]) -> Tensor:
    """The points `x` (n × d), with those angles in the turn that their axes show."""
    x = x.clone()
    for name, start in turns.items():
        j = result.inputs.names.index(name)
        x[:, j] = start + (x[:, j] - start) % result.inputs.periodic[name]
    return x


def _axis_values(result: Result, name: str, turns: Mapping[str, float]) -> Tensor:
    """The grid along one input. It covers its bulk and all runs, with a little room around."""
    inputs, column = result.inputs, result.inputs.names.index(name)
    law, values = joint_of(inputs).laws.get(name), result.X[:, column]
    if isinstance(law, PredictiveLaw):
        # One run far out in Student's tails would flatten the rest, so only the modes are covered.
        values = values.new_tensor([place_of(mode).row[column] for mode in result.explain().modes])
    if name in turns:
        low, high = turns[name], turns[name] + inputs.periodic[name]
    elif law is None:
        axes = _LEAST_REACH * torch.eye(inputs.dim, dtype=values.dtype, device=values.device)
        values = torch.cat([values, inputs.to_physical(torch.cat([-axes, axes]))[:, column]])
        low, high = float(values.min()), float(values.max())
        low, high = low - _RIM * (high - low), high + _RIM * (high - low)
    else:
        bulk = values.new_tensor([-_LEAST_REACH, _LEAST_REACH])
        scores = torch.cat([law.to_normal(values), bulk])
        low, high = law.from_normal(torch.stack([scores.min() - 0.3, scores.max() + 0.3])).tolist()
    if isinstance(law, DiscreteLaw):
        # Extend the axis to just short of halfway to the next states.
        rim = 0.49 * float(np.diff(law.values).min())
        low, high = low - rim, high + rim
    side = torch.linspace(low, high, _GRID, dtype=values.dtype, device=values.device)
    return side.clamp(low, high)


def _nearest_states(result: Result, name: str, side: Tensor) -> Tensor:
    """For a discrete input, replace each value along its axis by the nearest state."""
    law = joint_of(result.inputs).laws.get(name)
    if not isinstance(law, DiscreteLaw):
        return side
    return side.new_tensor(law.values[law.nearest(to_array(side))])


def _draw_regions(ax: Axes, sides: list[Tensor], envelope: Tensor) -> dict[str, Any]:
    """Draw the failure region, the limit state and its band. Return the legend's entries."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    x, y = map(to_array, sides)
    possible, expected, sure = np.ma.masked_invalid(to_array(envelope))
    if expected.min() < 0:
        levels = [2 * expected.min(), 0]
        ax.contourf(x, y, expected, levels, colors=[RED], alpha=_FAILURE_FILL["alpha"])
    # `depth` goes from 0 at the safe edge of the band to 1 at its unsafe edge. Unlike the chance of
    # failure it does not saturate, so a band that is thinner than a cell of the grid is drawn thin.
    depth = possible / (possible - sure).clip(max=-1e-14 * abs(possible) - 1e-300)
    ax.contourf(x, y, depth, [0, 1], colors=[AMBER], alpha=_BAND_FILL["alpha"])
    if expected.min() < 0 < expected.max():
        ax.contour(x, y, expected, [0], colors="black", linewidths=1.2)
    return {
        "Limit state": Line2D([], [], color="black", linewidth=1.2),
        "95 % band": Patch(**_BAND_FILL),
        "Failure region": Patch(**_FAILURE_FILL),
    }


def _draw_points(ax: Axes, points: Tensor, final: FinalState, alpha: float) -> dict[str, Any]:
    runs, single = final.runs, len(final.runs.margins) == 1
    unsafe, succeeded = to_array(final.unsafe(runs)), to_array(final.decided(runs))
    kinds = {
        "Safe run" + ", g > 0" * single: (succeeded & ~unsafe, BLUE, "o"),
        "Unsafe run" + ", g ≤ 0" * single: (unsafe, RED, "^"),
        "Failed run, no value": (~succeeded, GREY, "x"),
    }
    x, y = points.numpy(force=True).T
    return {
        name: ax.scatter(x[rows], y[rows], s=22, c=colour, marker=mark, alpha=alpha, zorder=3)
        for name, (rows, colour, mark) in kinds.items()
        if rows.any()
    }
