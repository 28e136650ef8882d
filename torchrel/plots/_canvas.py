"""What all plots share: axes, colours, and text that is never read as mathematics."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchrel.inputs.discrete import DiscreteLaw
from torchrel.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# From Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE, RED, AMBER, GREY = "#0072B2", "#D55E00", "#E69F00", "#555555"
_MOST_TICKS = 10


def axes_for(result: Result, ax: "Axes | None") -> "Axes":
    if not isinstance(result, Result):
        raise TypeError(
            f"A plot takes the Result of analyze() or study.result(), not {type(result).__name__}."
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


def label(ax: "Axes", x: str, y: str) -> None:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def name_states(axis: "Axis", law: object) -> None:
    """A tick for each state, if the axis is that of a discrete input with words or few numbers."""
    if isinstance(law, DiscreteLaw) and (law.has_words or len(law.labels) <= _MOST_TICKS):
        texts = [f"{each:.4g}" if isinstance(each, float) else str(each) for each in law.labels]
        axis.set_ticks(law.values.tolist(), texts, parse_math=False)


def legend(ax: "Axes", entries: dict[str, Any]) -> None:
    """Below the axes, where it hides no data."""
    from matplotlib.transforms import ScaledTranslation

    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    box = ax.legend(
        list(entries.values()),
        # Before 3.10, matplotlib drops labels that begin with an underscore.
        ["entry"] * len(entries),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handletextpad=0.5,
    )
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def say(ax: "Axes", reason: str) -> "Axes":
    """In place of a plot that has nothing to show, so that a report's other figures still come."""
    text = textwrap.fill(reason, 48)
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, parse_math=False)
    ax.set(xticks=[], yticks=[])
    return ax
