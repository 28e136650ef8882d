"""What all plots share: axes, colours, labels, and text that is never read as mathematics."""

import textwrap
from collections.abc import Mapping, Sequence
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
_LEAST_TICKS, _MOST_TICKS = 3, 10
# A longer name would leave the axes no room.
_LONGEST_NAME = 40
# A placeholder for a space at which a caption must not break.
_TIE = "\N{OPEN BOX}"
_RESULTS = "analyze() or study.result()"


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
    line = ax.plot(x, pf, color=BLUE, **style)[0]
    return [line, ax.fill_between(x, low, high, step=step, color=BLUE, alpha=0.2, linewidth=0)]


def safe_text(text: str, longest: int = _LONGEST_NAME) -> str:
    """Escape the characters that no font can draw, and cut the middle out of a long text."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def label(ax: Axes, x: str, y: str) -> None:
    """Name the axes `x` and `y`, and give each enough ticks. Their scales must be set already."""
    from matplotlib.ticker import AutoLocator, ScalarFormatter

    from torchrel.plots._ticks import mark_log

    for axis, text in ((ax.xaxis, x), (ax.yaxis, y)):
        axis.set_label_text(safe_text(text), **AS_TEXT)
        if axis.get_scale() == "log":
            mark_log(axis)
        elif isinstance(locator := axis.get_major_locator(), AutoLocator):
            locator.set_params(min_n_ticks=_LEAST_TICKS)
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            # Longer tick labels would overlap.
            formatter.set_powerlimits((-3, 4))
            formatter.set_useMathText(True)


def caption(ax: Axes, text: str, lines: int) -> None:
    """Put small `text` above the axes, wrapped to their width, in at most that many `lines`."""
    from matplotlib import rcParams

    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    # A character of small type is about half as wide as the default font size.
    width = int(inches * 72 / (0.5 * rcParams["font.size"]))
    text = textwrap.fill(safe_text(text, 1000), max(width, 36), max_lines=lines)
    ax.set_title(text.replace(_TIE, " "), fontsize="small", **AS_TEXT)


def listed(values: Mapping[str, Any], most: int = 6) -> str:
    """List the first `most` of the `values`, as "a = 1, b = 2 and 5 more"."""
    parts = [f"{safe_text(name, 24)}{_TIE}={_TIE}{value_text(v)}" for name, v in values.items()]
    return ", ".join(parts[:most]) + f" and {len(parts) - most} more" * (len(parts) > most)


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
    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3}
    style: dict[str, Any] = {"fontsize": "small", "columnspacing": 1.2, "handletextpad": 0.5}
    # The names are set afterwards. Before 3.10, matplotlib drops one that begins with "_".
    blank = ["entry"] * len(names)
    box = ax.legend(handles, blank, bbox_transform=below, frameon=False, **place, **style)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=safe_text(name, 28), **AS_TEXT)


def explain_absence(ax: Axes, reason: str) -> Axes:
    """Write the `reason` why there is nothing to plot on the axes, and return them.

    A plot does not raise in that case, so that the other figures of a report are still drawn.
    """
    text = textwrap.fill(safe_text(reason, 400), 48)
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **AS_TEXT)
    ax.set(xticks=[], yticks=[])
    return ax


def one_or_two(names: Sequence[str] | str, known: Sequence[str], what: str) -> list[str]:
    """Check and return the `names` that a user chose for the axes, which must be `known` ones."""
    chosen = [names] if isinstance(names, str) else list(names)
    if len(chosen) not in (1, 2) or len(set(chosen) & set(known)) != len(chosen):
        raise ValueError(
            f"names must be one or two different {what} of {', '.join(known)}; got {names!r}."
        )
    return chosen
