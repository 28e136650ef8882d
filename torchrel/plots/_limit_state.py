"""The plot of the limit state with its band, and of the runs, in physical units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base.arrays import to_array
from torchrel.explain.modes import place_of
from torchrel.inputs import TURN, Circles, DiscreteLaw, joint_of
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import AMBER, BLUE, BULK, GREY, RED, Axes
from torchrel.records.points import Space
from torchrel.results import Result, record_of
from torchrel.results.final import FinalState

_GRID = 200
# An axis covers the runs and the normal scores ±`_LEAST_REACH`. That of a conditional input is
# extended by the fraction `_RIM` at each end.
_LEAST_REACH, _RIM = 3.5, 0.04
# It ends at most `_ROOM` times their range beyond the input's bulk and the design points. For a
# normal input that is over 6 deviations from the mean, so only heavy tails and far probes are cut.
_ROOM, _BULK_SAMPLE = 1.5, 1000
# It is logarithmic if a design point would lie within this fraction of its length from zero.
_SQUEEZED = 0.05
_FAILURE_FILL: dict[str, Any] = {"color": RED, "alpha": 0.12, "linewidth": 0}
_BAND_FILL: dict[str, Any] = {"color": AMBER, "alpha": 0.45, "linewidth": 0}

Turns = dict[str, float]


def limit_state(
    result: Result,
    names: Sequence[str] | str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the surrogate's limit state g = 0 over two inputs, or its chance of failure along one.

    The axes keep the design points in view: a heavy tail is cut off, or drawn on a log scale.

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
    turns, units = _turns(result), result.inputs.units
    sides, scales = zip(*(_axis(result, name, turns) for name in shown), strict=True)
    ax.set(**dict(zip(("xscale", "yscale"), scales, strict=False)))
    anchor = _anchor(result, shown, at or {})
    grid = anchor.repeat(_GRID ** len(shown), 1)
    values = [_nearest_states(result, name, side) for name, side in zip(shown, sides, strict=True)]
    grid[:, columns] = torch.stack(torch.meshgrid(values, indexing="xy"), -1).view(len(grid), -1)
    u, points = result.inputs.to_normal(grid), _within(result, result.X, turns)[:, columns]
    # The plot stays blank where a conditional input is outside its support.
    u, blank = u.nan_to_num(0.0), torch.where(u.isnan().any(1), torch.nan, 0.0)
    ends = torch.stack([side[[0, -1]] for side in sides], 1)
    beyond = int(((points < ends[0]) | (points > ends[1])).any(1).sum())
    entries: dict[str, Any]
    if len(shown) == 1:
        chance = to_array(final.view.probability(u) + blank)
        (line,) = ax.plot(to_array(sides[0]), chance, color="black", linewidth=1.2)
        entries = {"Surrogate": line}
        points = torch.stack([points[:, 0], final.unsafe(final.runs).to(points)], 1)
        canvas.label(ax, shown[0], "Chance of failure", units)
    else:
        entries = _draw_regions(ax, sides, (final.view.envelope(u) + blank).view(3, _GRID, _GRID))
        canvas.label(ax, shown[0], shown[1], units)
    ax.set(**dict(zip(("xlim", "ylim"), ends.T.tolist(), strict=False)))
    for axis, name in zip((ax.xaxis, ax.yaxis), shown, strict=False):
        canvas.name_states(axis, joint_of(result.inputs).laws.get(name))
    hidden = _held(result, shown, anchor[0], list(at or ()))
    entries |= _draw_points(ax, points, final, alpha=0.5 if hidden else 1.0)
    if len(shown) == 2 and (modes := result.explain().modes):
        # In a slice, only the mode that it goes through is marked.
        rows = result.X.new_tensor([place_of(mode).row for mode in modes[: 1 if hidden else None]])
        x, y = to_array(_within(result, rows, turns)[:, columns]).T
        entries["Design point"] = ax.scatter(
            x, y, s=200, marker="*", color="none", edgecolors="black", linewidths=0.8, zorder=4
        )
    text = canvas.slice_text(hidden, units, 6) + "Runs are projected. " * bool(hidden)
    canvas.caption(ax, text + f"Runs beyond the axes: {beyond}." * bool(beyond), 5)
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
    return canvas.checked_names(names, known, "one or two different random inputs", [1, 2])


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


def _turns(result: Result) -> Turns:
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


def _within(result: Result, x: Tensor, turns: Turns) -> Tensor:
    """The points `x` (n × d), with those angles in the turn that their axes show."""
    x = x.clone()
    for name, start in turns.items():
        j = result.inputs.names.index(name)
        x[:, j] = start + (x[:, j] - start) % result.inputs.periodic[name]
    return x


def _axis(result: Result, name: str, turns: Turns) -> tuple[Tensor, str]:
    """The grid along one input, and the scale of its axis. Both keep the design points in view."""
    inputs, column = result.inputs, result.inputs.names.index(name)
    points = [place_of(mode).row[column] for mode in result.explain().modes]
    ends = low, high = _extent(result, name, turns, result.X.new_tensor(points))
    is_discrete = isinstance(joint_of(inputs).laws.get(name), DiscreteLaw)
    if points and not (is_discrete or name in turns):
        core = np.r_[points, np.quantile(to_array(inputs.sample(_BULK_SAMPLE)[:, column]), BULK)]
        low, high = canvas.cropped(ends, core, _ROOM)
        if ends[0] > 0 and 0 < min(points) < _SQUEEZED * high:
            low, high = np.exp(canvas.cropped(np.log(ends), np.log(core), _ROOM)).clip(*ends)
            return result.X.new_tensor(np.geomspace(low, high, _GRID)), "log"
    return result.X.new_tensor(np.linspace(low, high, _GRID)), "linear"


def _extent(result: Result, name: str, turns: Turns, points: Tensor) -> tuple[float, float]:
    """The range of one input that covers its distribution, the runs and the design `points`."""
    inputs, column = result.inputs, result.inputs.names.index(name)
    law, values = joint_of(inputs).laws.get(name), result.X[:, column]
    if name in turns:
        return turns[name], turns[name] + inputs.periodic[name]
    if law is None:
        axes = _LEAST_REACH * torch.eye(inputs.dim, dtype=values.dtype, device=values.device)
        values = torch.cat(
            [values, points, inputs.to_physical(torch.cat([-axes, axes]))[:, column]]
        )
        low, high = float(values.min()), float(values.max())
        # A positive input stays positive, so that it can have a log scale.
        rim = _RIM * (high - low)
        return max(low - rim, low / 2) if low > 0 else low - rim, high + rim
    # In normal scores, a run gets a little room around it, and a design point some more.
    at, least = law.to_normal(points), values.new_tensor([-_LEAST_REACH, _LEAST_REACH])
    scores = torch.cat([law.to_normal(values), at - 0.5, at + 0.5, least])
    low, high = law.from_normal(torch.stack([scores.min() - 0.3, scores.max() + 0.3])).tolist()
    # The axis of a discrete input goes on to just short of halfway to the next states.
    rim = 0.49 * float(np.diff(law.values).min()) if isinstance(law, DiscreteLaw) else 0.0
    return low - rim, high + rim


def _nearest_states(result: Result, name: str, side: Tensor) -> Tensor:
    """For a discrete input, replace each value along its axis by the nearest state."""
    law = joint_of(result.inputs).laws.get(name)
    if not isinstance(law, DiscreteLaw):
        return side
    return side.new_tensor(law.values[law.nearest(to_array(side))])


def _draw_regions(ax: Axes, sides: Sequence[Tensor], envelope: Tensor) -> dict[str, Any]:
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
    unsafe, decided = to_array(final.unsafe(runs)), to_array(final.decided(runs))
    failed = ~to_array(runs.succeeded)
    kinds = {
        "Safe run" + ", g > 0" * single: (decided & ~unsafe, BLUE, "o"),
        "Unsafe run" + ", g ≤ 0" * single: (unsafe, RED, "^"),
        "Failed run, no value": (failed, GREY, "x"),
        "Run with an open bound": (~decided & ~failed, GREY, "+"),
    }
    x, y = points.numpy(force=True).T
    return {
        name: ax.scatter(x[rows], y[rows], s=22, c=colour, marker=mark, alpha=alpha, zorder=3)
        for name, (rows, colour, mark) in kinds.items()
        if rows.any()
    }
