"""The plot of how evidence has moved the inputs' distributions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from torchrel.inputs import DiscreteLaw, Inputs, joint_of
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import BLUE, GREY, Axes
from torchrel.plots._inputs import Panel, density, draw_panels, histogram, visible_range
from torchrel.results import Lifetime, Result

_SHOWN, _PRIOR_SAMPLE = 6, 20_000


def evidence(
    answer: Result | Lifetime, names: Sequence[str] | str | None = None, *, ax: Any = None
) -> Any:
    """Plot each input's distribution before the evidence, and given it.

    Args:
        answer: What `analyze` or `lifetime` returned with `given=`.
        names: The inputs to show. By default, the six that have moved most.
        ax: At least one matplotlib Axes for each. By default, those of a new figure.

    Returns:
        The panels' axes, as an array.
    """
    if not isinstance(answer, Result | Lifetime):
        raise TypeError(f"This plot takes a Result or a Lifetime, not {type(answer).__name__}.")
    if answer.evidence is None:
        raise ValueError("This answer has no evidence to plot. It needs given=, and an estimate.")
    if names is not None:
        names = canvas.checked_names(names, answer.evidence.inputs, "random inputs")
    return draw_panels(updated_panels(answer, names), ax)


def updated_panels(answer: Result | Lifetime, names: Sequence[str] | None = None) -> list[Panel]:
    """Return a function that draws the panel of each of `names`, or of the most moved inputs."""
    updated = answer.evidence.inputs if answer.evidence else {}
    chosen = names or list(updated)[:_SHOWN]
    return [partial(_panel, answer.inputs, name, updated[name].values) for name in chosen]


def _panel(inputs: Inputs, name: str, values: np.ndarray, ax: Axes) -> None:
    law = joint_of(inputs).laws.get(name)
    before: dict[str, Any] = {"color": GREY, "label": "Before"}
    after: dict[str, Any] = {"color": BLUE, "alpha": 0.5, "label": "Given the evidence"}
    if isinstance(law, DiscreteLaw):
        shares = np.bincount(law.values.searchsorted(values), minlength=len(law.values))
        ax.bar(law.values, shares / len(values), 0.5 * np.diff(law.values).min(), **after)
        ax.plot(law.values, law.probabilities, "o", markersize=4, **before)
        canvas.name_states(ax.xaxis, law)
        canvas.label(ax, name, "Probability", inputs.units)
    else:
        histogram(ax, values, fill=True, **after)
        if law is None:
            sample = inputs.sample(_PRIOR_SAMPLE)[:, inputs.names.index(name)].numpy()
            histogram(ax, sample, **before)
        else:
            ends = np.r_[visible_range(law), visible_range(values)]
            ax.plot(*density(law, (ends.min(), ends.max())), **before)
        ax.set_yticks([])
        canvas.label(ax, name, "Density", inputs.units)
    # The room above the densities is for the legend.
    ax.set_ylim(0, 1.25 * ax.dataLim.ymax)
    ax.legend(loc="upper center", ncols=2, fontsize="x-small", frameon=False)
