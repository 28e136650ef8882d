"""Plots of the estimate's history, of the inputs' importance, and of the surrogate's errors."""

import textwrap
from typing import Any

import numpy as np

from torchrel.models.gp import Process
from torchrel.moments.estimate import Z_95
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import AS_TEXT, BLUE, GREY, Axes
from torchrel.results import Result, record_of

_MOST_BARS, _NAME_WIDTH = 15, 16
# The axis goes at most this factor beyond the final estimate. Early intervals span tens of decades,
# and would flatten the rest.
_MOST_FACTOR = 100


def convergence(result: Result, *, reference: float | None = None, ax: Axes | None = None) -> Axes:
    """Plot Pf and its 95 % interval against the number of calls.

    Args:
        result: What `analyze` returned.
        reference: A known Pf, which is drawn as a line.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = canvas.axes_for(result, ax)
    if not result.history:
        return canvas.explain_absence(ax, result.notes[0])
    calls, pf, low, high = np.array([(i.n_calls, i.pf, *i.interval) for i in result.history]).T
    if not high[-1] > 0:
        return canvas.explain_absence(ax, "Pf is zero, which a log scale cannot show.")
    # With no failure found, the interval's upper end is the answer.
    centre = max(pf[-1], high[-1] / _MOST_FACTOR)
    shown = np.r_[low, high].clip(centre / _MOST_FACTOR, centre * _MOST_FACTOR)
    shown = np.r_[shown, reference or centre]
    limits = shown.min() / 1.2, shown.max() * 1.2
    drawn = canvas.log_band(ax, calls, [pf, low, high], limits, marker=".")
    entries = dict(zip(("Estimate", "95 % interval"), drawn, strict=True))
    ax.vlines(calls[-1], max(low[-1], limits[0] / 10), high[-1], color=BLUE)
    if reference is not None:
        entries["Reference"] = ax.axhline(reference, color=GREY, linestyle="--", linewidth=1)
    canvas.whole_ticks(ax)
    canvas.label(ax, "Runs of g", "Failure probability")
    canvas.legend(ax, entries)
    return ax


def importance(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot each input's importance as a bar, largest first. Beyond 15, the smallest are summed.

    Args:
        result: What `analyze` returned.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = canvas.axes_for(result, ax)
    explanation = result.explain()
    if not explanation.importance:
        return canvas.explain_absence(ax, explanation.notes[-1])
    ranked = sorted(explanation.importance.items(), key=lambda item: -item[1])
    if len(ranked) > _MOST_BARS:
        ranked, rest = ranked[: _MOST_BARS - 1], ranked[_MOST_BARS - 1 :]
        ranked.append((f"{len(rest)} others", sum(share for _, share in rest)))
    rows = range(len(ranked))
    bars = ax.barh(rows, [100 * share for _, share in ranked], height=0.7, color=BLUE)
    ax.bar_label(bars, fmt="%.1f", padding=3)
    # A long name wraps after an underscore, as it would at a space.
    spaced = (canvas.safe_text(name, 2 * _NAME_WIDTH).replace("_", "_ ") for name, _ in ranked)
    names = [textwrap.fill(name, _NAME_WIDTH).replace("_ ", "_") for name in spaced]
    ax.set_yticks(rows, names, **AS_TEXT)
    # With fewer than five bars, add space so that they do not grow thicker.
    spare = max(5 - len(ranked), 0) / 2
    ax.set_ylim(len(ranked) - 0.4 + spare, -0.6 - spare)
    ax.margins(x=0.35)
    canvas.label(ax, "Importance (%)", "")
    return ax


def diagnostics(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the surrogate's error at each call, in its own standard deviations.

    Filled dots are predictions made before the run, which the default stopping rule records. Rings
    are leave-one-out predictions of the final Kriging. About 95 % should lie in the band.

    Args:
        result: What `analyze` returned.
        ax: The matplotlib Axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    ax = canvas.axes_for(result, ax)
    if (final := record_of(result).final) is None:
        return canvas.explain_absence(ax, result.notes[0])
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    sources, fits = record_of(result).sources, final.fits
    calls, has_value = np.array(sources.order) + 1, np.isin(sources.order, sources.fitted)
    several = len(fits.subsystems) > 1
    key = GREY if several else BLUE
    entries: dict[str, Any] = {}
    kinds: dict[str, Any] = {}
    for k, (subsystem, margin) in enumerate(zip(fits.subsystems, fits.margins, strict=True)):
        if margin.fitted.sign_only:
            continue
        colour = f"C{k}" if several else BLUE
        if several:
            entries[subsystem.name] = Patch(color=colour)
        if errors := margin.past.errors:
            ax.scatter(calls[list(margin.past.rows)], errors, s=18, color=colour)
            kinds["Before the run"] = Line2D([], [], color=key, marker="o", ms=4, linestyle="")
        if isinstance(posterior := margin.fitted.posterior, Process):
            left_out = posterior.leave_one_out().numpy(force=True)[has_value]
            ax.scatter(calls[has_value], left_out, s=30, facecolors="none", edgecolors=colour)
            kinds["Leave-one-out"] = Line2D([], [], color=key, marker="o", mfc="none", linestyle="")
    if not kinds:
        return canvas.explain_absence(ax, "This surrogate has predicted no value of g to check.")
    kinds["95 % expected"] = ax.axhspan(-Z_95, Z_95, color=GREY, alpha=0.12, lw=0, zorder=0)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    reach = max(*np.abs(ax.get_ylim()), 3.0)
    if reach > 10:
        # On a linear scale, one error of a thousand deviations would hide all others.
        ax.set_yscale("symlog", linthresh=2)
        ax.yaxis.set_major_formatter("{x:g}")
        reach *= 1.5
    ax.set_ylim(-reach, reach)
    canvas.whole_ticks(ax)
    canvas.label(ax, "Run", "Error / predicted std")
    canvas.legend(ax, kinds, entries)
    return ax
