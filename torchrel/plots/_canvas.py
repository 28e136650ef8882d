"""What all plots share: axes, colours, and text that is never read as mathematics."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchrel.explain.display import value_text
from torchrel.inputs.variables.discrete import DiscreteLaw
from torchrel.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# From Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE, RED, AMBER, GREY = "#0072B2", "#D55E00", "#E69F00", "#555555"
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
# Keywords that keep matplotlib from reading a name as mathematics, whatever its settings.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_LEAST_TICKS, _MOST_TICKS = 3, 10
# A longer name would leave the axes no room.
_LONGEST_NAME = 40
# Stands for a space at which a caption is not to break.
_TIE = "\N{OPEN BOX}"


def axes_for(
    answer: object,
    ax: "Axes | None",
    kind: type = Result,
    source: str = "analyze() or study.result()",
) -> "Axes":
    if not isinstance(answer, kind):
        raise TypeError(
            f"This plot takes the {kind.__name__} of {source}, not {type(answer).__name__}."
        )
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    return pyplot().subplots(layout="constrained")[1]


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which the extra "plot" installs. Or: pip install matplotlib'
        ) from error
    return plt


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def plain(text: str, longest: int = _LONGEST_NAME) -> str:
    """With escapes for what no font can draw, and without its middle if it is too long."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def label(ax: "Axes", x: str, y: str) -> None:
    """Names the axes, and gives each enough ticks for its scale, which must be set by now."""
    from matplotlib.ticker import AutoLocator, ScalarFormatter

    from torchrel.plots._ticks import mark_log

    for axis, text in ((ax.xaxis, x), (ax.yaxis, y)):
        axis.set_label_text(plain(text), **AS_TEXT)
        if axis.get_scale() == "log":
            mark_log(axis)
        elif isinstance(locator := axis.get_major_locator(), AutoLocator):
            locator.set_params(min_n_ticks=_LEAST_TICKS)
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            # Longer labels run into one another.
            formatter.set_powerlimits((-3, 4))
            formatter.set_useMathText(True)


def caption(ax: "Axes", text: str, lines: int) -> None:
    """Small text above the axes, in as many `lines` of their width as it needs."""
    from matplotlib import rcParams

    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    # A character of small type is about half as wide as the usual type is high.
    width = int(inches * 72 / (0.5 * rcParams["font.size"]))
    text = textwrap.fill(plain(text, 1000), max(width, 36), max_lines=lines)
    ax.set_title(text.replace(_TIE, " "), fontsize="small", **AS_TEXT)


def held(values: Mapping[str, Any], most: int = 6) -> str:
    """The first few of `values`, as "a = 1, b = 2 and 5 more"."""
    parts = [f"{plain(name, 24)}{_TIE}={_TIE}{value_text(v)}" for name, v in values.items()]
    return ", ".join(parts[:most]) + f" and {len(parts) - most} more" * (len(parts) > most)


def name_states(axis: "Axis", law: object) -> None:
    """A tick for each state, if the axis is that of a discrete input with words or few numbers."""
    if isinstance(law, DiscreteLaw) and (law.has_words or len(law.labels) <= _MOST_TICKS):
        texts = [plain(value_text(each), 20) for each in law.labels]
        axis.set_ticks(law.values.tolist(), texts, **AS_TEXT)


def legend(ax: "Axes", *groups: Mapping[str, Any]) -> None:
    """Below the axes, where it hides no data. Users' names go in a group of their own."""
    from matplotlib.transforms import ScaledTranslation

    names, handles = zip(*(entry for group in groups for entry in group.items()), strict=True)
    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    box = ax.legend(
        handles,
        # Before 3.10, matplotlib drops labels that begin with an underscore.
        ["entry"] * len(names),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handletextpad=0.5,
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=plain(name, 28), **AS_TEXT)


def say(ax: "Axes", reason: str) -> "Axes":
    """In place of a plot that has nothing to show, so that a report's other figures still come."""
    text = textwrap.fill(plain(reason, 400), 48)
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **AS_TEXT)
    ax.set(xticks=[], yticks=[])
    return ax


def one_or_two(names: Sequence[str] | str, known: Sequence[str], what: str) -> list[str]:
    """The names that a user chose for the axes, among the `known` ones."""
    chosen = [names] if isinstance(names, str) else list(names)
    if len(chosen) not in (1, 2) or len(set(chosen) & set(known)) != len(chosen):
        raise ValueError(
            f"names must be one or two different {what} of {', '.join(known)}; got {names!r}."
        )
    return chosen
