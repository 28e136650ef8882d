"""What all plots share: axes, colours, labels, and text that is never read as mathematics."""

import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchrel.explain.display import value_text
from torchrel.inputs import DiscreteLaw
from torchrel.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # The plots' signatures name this type, but matplotlib is imported only when one is called.
    Axes = Any

# From Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE, RED, AMBER, GREY = "#0072B2", "#D55E00", "#E69F00", "#555555"

# Keywords that keep matplotlib from reading a name as mathematics, whatever its settings.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_TICKS = 10
# A longer name would leave the axes no room.
_LONGEST_NAME = 40
# A placeholder for a space at which a caption must not break.
_TIE = "\N{OPEN BOX}"
_RESULTS = "analyze() or study.result()"
# The probabilities between whose quantiles the bulk of a distribution lies.
BULK = (0.05, 0.95)

Units = Mapping[str, str]


def axes_for(answer: object, ax: Axes | None, kind: type = Result, source: str = _RESULTS) -> Axes:
    """Check the arguments of a plot, and return the axes to draw on.

    Args:
        answer: What the user wants plotted.
        ax: The user's axes, or None for those of a new figure.
        kind: The type that `answer` must have.
        source: The function that returns such an answer, for the error message.
    """
    if not isinstance(answer, kind):
        raise TypeError(
            f"This plot takes the {kind.__name__} of {source}, not {type(answer).__name__}."
        )
    if not (ax is None or hasattr(ax, "plot")):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def pyplot() -> Any:
    """Import and return `matplotlib.pyplot`, or say how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which the extra "plot" installs. Or: pip install matplotlib'
        ) from error
    return plt


def log_band(ax: Axes, x: Any, rows: Any, limits: tuple[float, float], **style: Any) -> list[Any]:
    """Draw a probability with its band on a log scale. Smaller values run out of the bottom.

    Args:
        ax: The axes.
        x: n abscissae.
        rows: 3 × n: the estimate, and the lower and the upper end of its band.
        limits: The range of the axis. Its top is cut to just above 1.
        style: Keywords of `Axes.plot` for the estimate.

    Returns:
        The line and the band, for a legend.
    """
    ax.set(yscale="log", ylim=(limits[0], min(limits[1], 1.05)))
    pf, low, high = np.maximum(rows, limits[0] / 10)
    step: Any = "post" if style.get("drawstyle") == "steps-post" else None
    colour = style.pop("color", BLUE)
    line = ax.plot(x, pf, color=colour, **style)[0]
    return [line, ax.fill_between(x, low, high, step=step, color=colour, alpha=0.2, linewidth=0)]


def cropped(ends: Any, core: Any, room: float) -> tuple[float, float]:
    """Shorten an axis, so that a heavy tail cannot squeeze what matters into a corner.

    Args:
        ends: The lower and the upper end of an axis that would show everything.
        core: The values that must stay in view.
        room: How far the axis may go beyond them on each side, as a multiple of their range.

    Returns:
        The ends of the shortened axis.
    """
    reach = room * np.ptp(core) or np.inf
    return max(ends[0], min(core) - reach), min(ends[1], max(core) + reach)


def with_unit(name: str, units: Units) -> str:
    """Return the heading for the values of an input, as "R [kN]", or "R" if it has no unit."""
    return f"{name} [{units[name]}]" if name in units else name


def unit_suffix(name: str, units: Units) -> str:
    """Return what follows a value of an input, as " kN". A dash or 1 stands for no dimension."""
    return "" if units.get(name, "-") in ("-", "–", "1") else f" {units[name]}"


def safe_text(text: str, longest: int = _LONGEST_NAME) -> str:
    """Escape the characters that no font can draw, and cut the middle out of a long text."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def label(ax: Axes, x: str, y: str, units: Units | None = None) -> None:
    """Name the axes, with any `units`, and give each enough ticks. Set their scales first."""
    from torchrel.plots._ticks import mark

    for axis, text in ((ax.xaxis, x), (ax.yaxis, y)):
        axis.set_label_text(safe_text(with_unit(text, units or {})), **AS_TEXT)
        mark(axis)


def caption(ax: Axes, text: str, lines: int) -> None:
    """Put small `text` above the axes, wrapped to their width, in at most that many `lines`."""
    text = textwrap.fill(safe_text(text, 1000), _characters_across(ax), max_lines=lines)
    ax.set_title(text.replace(_TIE, " "), fontsize="small", **AS_TEXT)


def _characters_across(ax: Axes) -> int:
    from matplotlib import rcParams

    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    # A character of small type is about half as wide as the default font size.
    return max(int(inches * 72 / (0.5 * rcParams["font.size"])), 36)


def slice_text(values: Mapping[str, Any], units: Units, most: int) -> str:
    """Say at which `values` a plot holds what is not on its axes, listing the first `most`."""
    parts = [
        f"{safe_text(name, 24)} = {value_text(value)}{unit_suffix(name, units)}".replace(" ", _TIE)
        for name, value in values.items()
    ]
    more = f" and {len(parts) - most} more" * (len(parts) > most)
    return f"Slice at {', '.join(parts[:most])}{more}. " * bool(parts)


def whole_ticks(ax: Axes) -> None:
    """Put the ticks of the x axis at whole numbers, and make room for at least four."""
    from matplotlib.ticker import MaxNLocator

    low, high = ax.get_xlim()
    ax.set_xlim(min(low, (low + high) / 2 - 2), max(high, (low + high) / 2 + 2))
    ticks = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=4)
    ax.xaxis.set_major_locator(ticks)


def name_states(axis: Any, law: object) -> None:
    """Put a tick at each state, if `law` is discrete and has words or only a few states."""
    if isinstance(law, DiscreteLaw) and (law.has_words or len(law.labels) <= _MOST_TICKS):
        texts = [safe_text(value_text(each), 20) for each in law.labels]
        axis.set_ticks(law.values.tolist(), texts, **AS_TEXT)


def legend(ax: Axes, *groups: Mapping[str, Any]) -> None:
    """Put a legend below the axes, where it hides no data.

    Each of the `groups` maps labels to artists. Users' names go in a group of their own, so that
    none can replace a label of ours.
    """
    from matplotlib.transforms import ScaledTranslation

    names, handles = zip(*(entry for group in groups for entry in group.items()), strict=True)
    labels = [safe_text(name, 28) for name in names]
    # A legend may be somewhat wider than the axes, and a symbol is as wide as five characters.
    columns = int(np.clip(1.3 * _characters_across(ax) / (max(map(len, labels)) + 5), 1, 3))
    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": columns}
    style: dict[str, Any] = {"fontsize": "small", "columnspacing": 1.2, "handletextpad": 0.5}
    # The names are set afterwards. Before 3.10, matplotlib drops one that begins with "_".
    blank = ["entry"] * len(names)
    box = ax.legend(handles, blank, bbox_transform=below, frameon=False, **place, **style)
    for text, name in zip(box.get_texts(), labels, strict=True):
        text.set(text=name, **AS_TEXT)


def explain_absence(ax: Axes, reason: str) -> Axes:
    """Write the `reason` why there is nothing to plot on the axes, and return them.

    A plot does not raise in that case, so that the other figures of a report are still drawn.
    """
    text = textwrap.fill(safe_text(reason, 400), 48)
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **AS_TEXT)
    ax.set(xticks=[], yticks=[])
    return ax


def checked_names(
    names: Sequence[str] | str, known: Collection[str], what: str, counts: Collection[int] = ()
) -> list[str]:
    """Check the `names` that a user chose, and return them as a list.

    Args:
        names: One name or several.
        known: The names to choose from.
        what: What to ask for in the error message, such as "two different parameters".
        counts: How many different names are allowed. By default, any number but 0.
    """
    chosen = [names] if isinstance(names, str) else list(names)
    is_allowed = (len(chosen) in counts and len(set(chosen)) == len(chosen)) if counts else chosen
    if not (is_allowed and set(chosen) <= set(known)):
        raise ValueError(f"names must be {what} of {', '.join(known)}; got {names!r}.")
    return chosen
