"""The plot of what the user has declared: each input's distribution, and each dependence."""

import math
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from torchrel._base.arrays import fixed_normals, on_host
from torchrel.inputs import DiscreteLaw, Empirical, Inputs, Law, Predictive, joint_of
from torchrel.inputs import label as describe
from torchrel.plots import _canvas as canvas
from torchrel.plots._canvas import AMBER, AS_TEXT, BLUE, BULK, GREY, Axes

_MOST_PANELS, _PANEL_INCHES = 24, (3.4, 2.7)
_SAMPLES, _REALISATIONS = 1500, 4
# A distribution is drawn between the normal scores ±`_REACH`, but at most `_ROOM` times the width
# of its bulk beyond that bulk. This cuts off only tails that are heavier than Gumbel's.
_REACH, _ROOM = 3.3, 1.2
_LABELLED_BARS = 8

Panel = Callable[[Axes], None]
Columns = dict[str, np.ndarray]


def inputs(inputs: Inputs, names: Sequence[str] | str | None = None, *, ax: Any = None) -> Any:
    """Plot a panel for each random input, and for each pair of dependent inputs.

    Args:
        inputs: The random variables.
        names: The inputs to show. By default all, up to 24 panels.
        ax: At least one matplotlib Axes for each panel. By default, those of a new figure.

    Returns:
        The panels' axes, as an array.
    """
    if not isinstance(inputs, Inputs):
        raise TypeError(f"This plot takes Inputs, as result.inputs, not {type(inputs).__name__}.")
    known = list(dict.fromkeys(joint_of(inputs).owners))
    chosen = known if names is None else canvas.checked_names(names, known, "random inputs")
    panels = panels_of(inputs, chosen)
    axes = draw_panels(panels[:_MOST_PANELS] if ax is None else panels, ax)
    if ax is None:
        _footnote(axes[0], inputs, len(panels) - len(axes))
    return axes


def panels_of(inputs: Inputs, names: list[str]) -> list[Panel]:
    """Return a function that draws each panel: one for each of `names`, and one for each pair."""
    joint = joint_of(inputs)
    x = inputs.to_physical(on_host(fixed_normals(_SAMPLES, inputs.dim))).numpy()
    sample = dict(zip(inputs.names, x.T, strict=True))
    panels: list[Panel] = [partial(_one_input, inputs, name, sample) for name in names]
    pairs = {pair: f"Correlation {rho:g}" for pair, rho in inputs.correlation.items()}
    for copula in inputs.copula:
        title = f"{copula.family.capitalize()} copula, tau {copula.tau:g}"
        pairs |= {(copula.names[0], other): title for other in copula.names[1:]}
    for name, law in joint.conditionals.items():
        parents = (parent for parent in law.parents if parent not in joint.constants)
        pairs |= {(parent, name): f"{name} given {parent}" for parent in parents}
    shown = (pair for pair in pairs if set(pair) <= set(names))
    return panels + [partial(_pair, inputs, pair, pairs[pair], sample) for pair in shown]


def draw_panels(panels: list[Panel], ax: Any) -> np.ndarray:
    """Draw the `panels` on the user's axes `ax`, or on a new figure, and return their axes."""
    count = len(panels)
    if ax is None:
        columns = min(math.ceil(math.sqrt(count)), 4)
        rows, (width, height) = math.ceil(count / columns), _PANEL_INCHES
        size = columns * width, rows * height
        figure = canvas.pyplot().figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    if len(axes := np.ravel(ax)[:count]) < count:
        raise ValueError(f"These inputs need {count} axes. Pass as many, or fewer names.")
    for panel, each in zip(panels, axes, strict=True):
        panel(each)
    return axes


def visible_range(source: Law | np.ndarray) -> tuple[float, float]:
    """Return the range over which a law or a sample is drawn, which leaves out heavy tails."""
    z = np.r_[-_REACH, _REACH, special.ndtri(BULK)]
    x = source.quantiles(z) if isinstance(source, Law) else np.quantile(source, special.ndtr(z))
    return canvas.cropped(x[:2], x[2:], _ROOM)


def histogram(ax: Axes, values: np.ndarray, **style: Any) -> None:
    """Draw the density of a sample over its visible range. Values beyond it count in the total."""
    counts, edges = np.histogram(
        values, min(40, math.isqrt(len(values)) + 1), visible_range(values)
    )
    ax.stairs(counts / (len(values) * np.diff(edges)), edges, **style)


def density(law: Law, ends: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return points between two `ends`, and the density of `law` at them."""
    x = np.linspace(ends[0], ends[1], 400)[1:-1]
    return x, law.log_density(on_host(x)).exp().numpy()


def _footnote(ax: Axes, inputs: Inputs, left_out: int) -> None:
    values = joint_of(inputs).constants.items()
    constants = ", ".join(f"{n} = {v:g}{canvas.unit_suffix(n, inputs.units)}" for n, v in values)
    parts = [f"Constants: {canvas.safe_text(constants, 1000)}."] if constants else []
    parts += [f"{left_out} more panels are left out; choose with names."] if left_out else []
    if parts:
        text = textwrap.fill(" ".join(parts), int(12 * ax.figure.bbox.width / ax.figure.dpi))
        ax.figure.supxlabel(text, fontsize="small", **AS_TEXT)


def _one_input(inputs: Inputs, name: str, sample: Columns, ax: Axes) -> None:
    joint, variable = joint_of(inputs), inputs.variables[name]
    if name in joint.fields:
        _field(inputs, name, sample, ax)
        return
    period = f", period {inputs.periodic[name]:.4g}" if name in inputs.periodic else ""
    canvas.caption(ax, describe(variable).removeprefix("scipy.stats.") + period, 2)
    law = joint.laws.get(name)
    if isinstance(law, DiscreteLaw):
        _states(law, ax)
        canvas.label(ax, name, "Probability", inputs.units)
        return
    if law is None or isinstance(variable, Empirical):
        values = sample[name] if law is None else variable.values
        histogram(ax, values, fill=True, color=BLUE, alpha=0.3)
    if isinstance(variable, Predictive):
        ax.plot(variable.values, 0 * variable.values, "|", color="black", markersize=16)
    if law is not None:
        _draw_law(law, ax)
    ax.set_yticks([])
    canvas.label(ax, name, "Density", inputs.units)


def _draw_law(law: Law, ax: Axes) -> None:
    x, y = density(law, visible_range(law))
    ax.plot(x, y, color=BLUE)
    # A density can grow without limit towards a bound, and would flatten the rest.
    central = density(law, law.quantiles(np.array([-0.5, 0.5])))[1].max()
    ax.set_ylim(0, max(1.4 * min(y.max(), 3 * central), ax.get_ylim()[1] * bool(ax.patches)))
    for p, mark, height in zip(BULK, law.quantiles(special.ndtri(BULK)), (0.89, 0.77), strict=True):
        ax.axvline(mark, color=GREY, linewidth=0.7, linestyle=":")
        text = f"\xa0{100 * p:g} %: {mark:.4g}\xa0"
        side = "right" if mark > (x[0] + x[-1]) / 2 else "left"
        ax.text(mark, height, text, ha=side, size="x-small", transform=ax.get_xaxis_transform())


def _states(law: DiscreteLaw, ax: Axes) -> None:
    few = len(law.values) <= _LABELLED_BARS
    shown = few | (law.probabilities > special.ndtr(-_REACH) * law.probabilities.max())
    x, p = law.values[shown], law.probabilities[shown]
    ax.vlines(x, 0, p, color=BLUE, linewidth=4 if len(x) < 30 else 1)
    ax.margins(x=0.2 if few else 0.05)
    ax.set_ylim(0, 1.15 * p.max())
    canvas.name_states(ax.xaxis, law)
    for value, probability in zip(x, p, strict=True) if few else ():
        ax.text(value, probability, f"{probability:.3g}", ha="center", va="bottom", size="x-small")


def _field(inputs: Inputs, name: str, sample: Columns, ax: Axes) -> None:
    """Draw a few realisations of a field along a line, or one over its first two coordinates."""
    joint, field = joint_of(inputs), inputs.variables[name]
    coefficients = np.stack([sample[term][:_REALISATIONS] for term in joint.terms[name]], 1)
    values = joint.fields[name].values(coefficients)
    points = field.points.reshape(len(field.points), -1)
    kept = f"{field.terms} terms, {100 * field.variance:.1f} % of the variance"
    canvas.caption(ax, f"{describe(field.marginal)}: {kept}", 2)
    if points.shape[1] == 1:
        order = points[:, 0].argsort()
        for each, colour in zip(values, (BLUE, AMBER, GREY, "black"), strict=True):
            ax.plot(points[order, 0], each[order], color=colour, linewidth=0.9)
        canvas.label(ax, "Position", name, inputs.units)
        return
    # In three dimensions the view is from above, with the topmost points drawn last.
    order, size = points[:, -1].argsort(), min(max(3e4 / len(points), 1), 60)
    x, y = points[order, :2].T
    dots = ax.scatter(x, y, c=values[0, order], s=size, marker="s", rasterized=True)
    canvas.label(ax.figure.colorbar(dots, ax=ax).ax, "", name, inputs.units)
    canvas.label(ax, "First coordinate", "Second coordinate")


def _pair(inputs: Inputs, pair: tuple[str, str], title: str, sample: Columns, ax: Axes) -> None:
    x, y = (sample[name] for name in pair)
    ax.scatter(x, y, s=4, color=BLUE, alpha=0.4, linewidths=0, rasterized=True)
    # The limits that matplotlib chose have a margin, which is kept unless a tail is cut off.
    ax.set_xlim(canvas.cropped(ax.get_xlim(), np.quantile(x, BULK), _ROOM))
    ax.set_ylim(canvas.cropped(ax.get_ylim(), np.quantile(y, BULK), _ROOM))
    canvas.name_states(ax.xaxis, joint_of(inputs).laws.get(pair[0]))
    canvas.caption(ax, title, 2)
    canvas.label(ax, *pair, inputs.units)
