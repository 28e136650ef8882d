"""Failure along an array of margins: where it is likely, and by when."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchrel._base.checks import float_array
from torchrel.plots._canvas import BAND, BLUE, GREY, array, axes_for, label, legend, say
from torchrel.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A sample drawn for the likeliest failures says little about those this many times rarer.
_RANGE = 1e3
# Up to this many members are marked one by one.
_MOST_MARKS = 60
# A band with more corners would make a vector file large.
_MOST_CORNERS = 1000


def profile(result: Result, *names: str, at: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Each member's own Pf along an array of margins, with its 95 % band; a map for two axes.

    Args:
        names: The arrays, as for `Result.profile`.
        at: The position of each member of an array with one axis. By default its index.
    """
    ax = axes_for(result, ax)
    if not result.history:
        return say(ax, result.notes[0])
    found = result.profile(*names)
    if not found.pf.max() > 0:
        return say(ax, "No member is predicted to fail, which a log scale cannot show.")
    if found.pf.ndim == 2 and at is None:
        return _map(ax, array(found.pf), found.names)
    x = _positions(at, found.pf)
    entries = _curve(ax, x, found.pf, found.low, found.high, top=result.pf, steps=False)
    entries["Pf of the whole"] = ax.axhline(result.pf, color=GREY, linestyle="--", linewidth=1)
    label(ax, _index_label(found.names) if at is None else "Position", "Failure probability")
    legend(ax, entries)
    return ax


def first_passage(result: Result, *names: str, at: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The probability of failure up to each instant of an array over time, with its 95 % band.

    Args:
        names: The arrays, as for `Result.profile`.
        at: The rising times of the members. By default their indices.
    """
    ax = axes_for(result, ax)
    if not result.history:
        return say(ax, result.notes[0])
    found = result.profile(*names)
    x = _positions(at, found.cumulative)
    if (np.diff(x) < 0).any():
        raise ValueError("The times in at must rise, as the array's members follow one another.")
    if not found.cumulative.max() > 0:
        return say(ax, "No member is predicted to fail, which a log scale cannot show.")
    curves = found.cumulative, found.cumulative_low, found.cumulative_high
    entries = _curve(ax, x, *curves, top=0.0, steps=True)
    label(ax, _index_label(found.names) if at is None else "Time", "Probability of failure so far")
    legend(ax, entries)
    return ax


def _index_label(names: tuple[str, ...]) -> str:
    return f"Index in {', '.join(names)}"


def _positions(at: Any, members: Tensor) -> np.ndarray:
    if at is None:
        return np.arange(members.numel())
    x = float_array(at, "The entries of at").ravel()
    if len(x) != members.numel() or not np.isfinite(x).all():
        raise ValueError(
            f"at needs a finite number for each of the {members.numel()} members; it has {len(x)}."
        )
    return x


def _curve(
    ax: "Axes", x: np.ndarray, pf: Tensor, low: Tensor, high: Tensor, top: float, steps: bool
) -> dict[str, Any]:
    """On a log scale that reaches up to `top` at least. Smaller values run out of its bottom."""
    order, bottom = x.argsort(kind="stable"), float(pf.max()) / _RANGE
    x, (y, below, above) = x[order], (array(each).ravel()[order] for each in (pf, low, high))
    limits = max(bottom, below.min() / 1.5), min(1.5 * max(above.max(), top), 1.05)
    ax.set(yscale="log", ylim=limits)
    y, below, above = (each.clip(min=bottom / 10) for each in (y, below, above))
    marker, style = "." * (len(x) <= _MOST_MARKS), "steps-post" if steps else "default"
    band = ax.fill_between(x, below, above, step="post" if steps else None, **BAND)
    band.set_rasterized(len(x) > _MOST_CORNERS)
    line = ax.plot(x, y, marker=marker, drawstyle=style, color=BLUE)[0]
    return {"Estimate": line, "95 % band": band}


def _map(ax: "Axes", pf: np.ndarray, names: tuple[str, ...]) -> "Axes":
    bottom = pf.max() / _RANGE
    image = ax.imshow(pf.clip(min=bottom), norm="log", vmin=bottom, origin="lower", aspect="auto")
    ax.locator_params(integer=True)
    bar = ax.figure.colorbar(image, ax=ax, extend="min")
    label(bar.ax, "", "Failure probability")
    label(ax, f"Second index in {', '.join(names)}", "First index")
    return ax
