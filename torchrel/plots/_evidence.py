"""The plot of how evidence has moved the inputs' distributions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from torchrel._base.arrays import on_host
from torchrel.inputs import DiscreteLaw, Inputs, joint_of
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import BLUE, GREY, Axes
from torchrel.plots._inputs import Panel, new_axes
from torchrel.results import Evidence, Lifetime, Result

_SHOWN, _BINS, _PRIOR_SAMPLE = 6, 40, 20_000
# Both distributions are drawn between their normal scores −`_REACH` and `_REACH`.
_REACH = 3.0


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
    chosen = [names] if isinstance(names, str) else names
    if chosen is not None and not (chosen and set(chosen) <= answer.evidence.inputs.keys()):
        known = ", ".join(answer.inputs.random_names)
        raise ValueError(f"names must be random inputs of {known}; got {names!r}.")
    panels = updated_panels(answer.inputs, answer.evidence, chosen)
    axes = new_axes(len(panels)) if ax is None else np.ravel(ax)[: len(panels)]
    if len(axes) < len(panels):
        raise ValueError(f"These inputs need {len(panels)} axes. Pass as many, or fewer names.")
    for panel, each in zip(panels, axes, strict=True):
        panel(each)
    return axes


def updated_panels(
    inputs: Inputs, found: Evidence, names: Sequence[str] | None = None
) -> list[Panel]:
    """Return a function that draws the panel of each of `names`, or of the most moved inputs."""
    chosen = names or list(found.inputs)[:_SHOWN]
    return [partial(_panel, inputs, name, found.inputs[name].values) for name in chosen]


def _panel(inputs: Inputs, name: str, values: np.ndarray, ax: Axes) -> None:
    law = joint_of(inputs).laws.get(name)
    before: dict[str, Any] = {"color": GREY, "label": "Before"}
    after: dict[str, Any] = {"color": BLUE, "alpha": 0.5, "label": "Given the evidence"}
    if isinstance(law, DiscreteLaw):
        shares = np.bincount(law.values.searchsorted(values), minlength=len(law.values))
        ax.bar(law.values, shares / len(values), 0.5 * np.diff(law.values).min(), **after)
        ax.plot(law.values, law.probabilities, "o", markersize=4, **before)
        canvas.name_states(ax.xaxis, law)
        canvas.label(ax, name, "Probability")
    else:
        _histogram(ax, values, **after)
        if law is None:
            sample = inputs.sample(_PRIOR_SAMPLE)[:, inputs.names.index(name)].numpy()
            _histogram(ax, sample, histtype="step", **before)
        else:
            ends = np.r_[law.quantiles(np.array([-_REACH, _REACH])), ax.dataLim.intervalx]
            x = np.linspace(ends.min(), ends.max(), 400)[1:-1]
            ax.plot(x, law.log_density(on_host(x)).exp().numpy(), **before)
        ax.set_yticks([])
        canvas.label(ax, name, "Density")
    # The room above the densities is for the legend.
    ax.set_ylim(0, 1.25 * ax.dataLim.ymax)
    ax.legend(loc="upper center", ncols=2, fontsize="x-small", frameon=False)


def _histogram(ax: Axes, values: np.ndarray, **style: Any) -> None:
    ends = np.quantile(values, special.ndtr([-_REACH, _REACH]))
    ax.hist(values, _BINS, range=tuple(ends), density=True, **style)
