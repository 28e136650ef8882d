"""Plots of failure along an array of margins: where it is likely, and by when."""

from typing import Any

import numpy as np
from torch import Tensor

from torchrel._base import float_array
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import GREY, Axes
from torchrel.results import Result

# The axis ends this factor below the largest Pf, since the sample says little about rarer failures.
_RANGE = 1e3
# Up to this many members are marked one by one.
_MOST_MARKS = 60
# A band with more corners than this is drawn as a bitmap, to keep vector files small.
_MOST_CORNERS = 1000


def profile(result: Result, *names: str, at: Any = None, ax: Axes | None = None) -> Axes:
    """Plot each member's own Pf along an array of margins, with its 95 % band.

    An array with two axes is drawn as a map.

    Args:
        result: What `analyze` returned.
        names: The arrays, as for `Result.profile`.
        at: The position of each member of an array with one axis. By default its index.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    return _plot(result, names, at, ax, cumulative=False)


def first_passage(result: Result, *names: str, at: Any = None, ax: Axes | None = None) -> Axes:
    """Plot the probability of failure up to each instant of an array over time, with its band.

    Args:
        result: What `analyze` returned.
        names: The arrays, as for `Result.profile`.
        at: The members' times, in increasing order. By default their indices.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    return _plot(result, names, at, ax, cumulative=True)


def _plot(result: Result, names: Any, at: Any, ax: Axes | None, *, cumulative: bool) -> Axes:
    ax = canvas.axes_for(result, ax)
    if not result.history:
        return canvas.explain_absence(ax, result.notes[0])
    found = result.profile(*names)
    rows = found.pf, found.low, found.high
    if cumulative:
        rows = found.cumulative, found.cumulative_low, found.cumulative_high
    x, joined = _positions(at, found.pf), ", ".join(found.names)
    if cumulative and (np.diff(x) < 0).any():
        raise ValueError("The times in at must rise, as the array's members follow one another.")
    if not rows[0].max() > 0:
        return canvas.explain_absence(ax, "No member is predicted to fail.")
    if found.pf.ndim == 2 and at is None and not cumulative:
        return _map(ax, found.pf.numpy(force=True), joined)
    order = x.argsort(kind="stable")
    pf, low, high = curves = [row.numpy(force=True).ravel()[order] for row in rows]
    top = high.max() if cumulative else max(high.max(), result.pf)
    limits = max(pf.max() / _RANGE, low.min() / 1.5), 1.5 * top
    dots, steps = "." * (len(x) <= _MOST_MARKS), "steps-post" if cumulative else "default"
    line, band = canvas.log_band(ax, x[order], curves, limits, marker=dots, drawstyle=steps)
    band.set_rasterized(len(x) > _MOST_CORNERS)
    entries = {"Estimate": line, "95 % band": band}
    along, what = "Time", "Probability of failure so far"
    if not cumulative:
        entries["Pf of the whole"] = ax.axhline(result.pf, color=GREY, linestyle="--", linewidth=1)
        along, what = "Position", "Failure probability"
    if at is None:
        canvas.whole_ticks(ax)
    canvas.label(ax, f"Index in {joined}" if at is None else along, what)
    canvas.legend(ax, entries)
    return ax


def _positions(at: Any, members: Tensor) -> np.ndarray:
    if at is None:
        return np.arange(members.numel())
    x = float_array(at, "The entries of at").ravel()
    if len(x) != members.numel() or not np.isfinite(x).all():
        raise ValueError(
            f"at needs a finite number for each of the {members.numel()} members; it has {len(x)}."
        )
    return x


def _map(ax: Axes, pf: np.ndarray, names: str) -> Axes:
    bottom = pf.max() / _RANGE
    image = ax.imshow(pf.clip(min=bottom), norm="log", vmin=bottom, origin="lower", aspect="auto")
    ax.locator_params(integer=True)
    bar = ax.figure.colorbar(image, ax=ax, extend="min")
    canvas.label(bar.ax, "", "Failure probability")
    canvas.label(ax, f"Second index in {names}", "First index")
    return ax
