"""The report's section on the inputs: their distributions, units and dependence."""

import math

import numpy as np
from scipy import special

from torchrel.inputs import (
    Discrete,
    DiscreteLaw,
    Inputs,
    Predictive,
    PredictiveLaw,
    joint_of,
    label,
    law_of,
    moments,
)
from torchrel.plots._inputs import panels_of
from torchrel.report.figures import Figures
from torchrel.report.markup import Html, heading, paragraph, table, table_with_units

# This many panels fill half a page.
_MOST_PANELS = 9
_QUANTILES = special.ndtri([0.05, 0.95])


def input_parts(inputs: Inputs, importance: dict[str, float], figures: Figures) -> list[Html]:
    """Describe the inputs.

    Args:
        inputs: The random variables and constants.
        importance: Each input's importance. If the figure cannot show all inputs, it shows those
            with the largest.
        figures: Draws the page's figures.

    Returns:
        The tables of the random inputs, the constants and the dependence, and a figure.
    """
    joint = joint_of(inputs)
    names = list(dict.fromkeys(joint.owners))
    header = ["Input", "Distribution", "Mean", "Std", "5 %", "95 %"]
    constants = [[name, f"{value:.12g}"] for name, value in joint.constants.items()]
    shown, caption = names, "The inputs' distributions."
    if len(names) > _MOST_PANELS:
        shown = sorted(names, key=lambda name: -importance.get(name, 0.0))[:_MOST_PANELS]
        which = "most important" if importance else "first"
        caption = f"The distributions of the {_MOST_PANELS} {which} inputs."
    panels = panels_of(inputs, shown)[:_MOST_PANELS]
    caption += " The dots are a sample of a dependent pair." * (len(panels) > len(shown))
    return [
        table_with_units(inputs.units, [_row(inputs, name) for name in names], header, words=2),
        *(part for name in names for part in _tests(inputs, name)),
        table_with_units(inputs.units, constants, ["Constant", "Value"]),
        *_dependence(inputs),
        figures.panels(caption, panels),
    ]


def changed_parts(first: Inputs, second: Inputs, where: str) -> list[Html]:
    """Tabulate, under the heading `where`, the inputs of `second` that differ from `first`."""
    changed = [
        (name, label(variable))
        for name, variable in second.variables.items()
        if label(variable) != label(first.variables[name])
    ]
    header = ["Input", "Distribution or value"]
    parts = [heading(where), table_with_units(second.units, changed, header, words=2)]
    if (first.correlation, first.copula) != (second.correlation, second.copula):
        parts += _dependence(second)
    return [*parts, paragraph("The rest is declared as above.", kind="small")]


def _row(inputs: Inputs, name: str) -> list[str]:
    joint, variable = joint_of(inputs), inputs.variables[name]
    law = joint.fields[name].marginal if name in joint.fields else joint.laws.get(name)
    has_quantiles = law is not None and not (isinstance(law, DiscreteLaw) and law.has_words)
    quantiles = law.quantiles(_QUANTILES) if law and has_quantiles else np.full(2, math.nan)
    numbers = (*moments(inputs, name), *quantiles)
    declared = label(variable)
    if isinstance(variable, Discrete):
        # Its repr is cut short if there are many states, but a report must list them all.
        declared = f"Discrete({dict(variable.probabilities)})"
    if name in inputs.periodic:
        declared += f", with a period of {inputs.periodic[name]:.6g}"
    return [name, declared, *(f"{v:.6g}" if math.isfinite(v) else "–" for v in numbers)]


def _tests(inputs: Inputs, name: str) -> list[Html]:
    """A paragraph on the tests that an input is known from, if there are any."""
    variable = getattr(inputs.variables[name], "marginal", inputs.variables[name])
    if not isinstance(variable, Predictive):
        return []
    values = ", ".join(f"{value:.12g}" for value in variable.values)
    text = [f"{name} has the predictive distribution of EN 1990, Annex D, for the tests {values}."]
    if isinstance(law := law_of(variable), PredictiveLaw):
        text += [
            f"Its scatter is estimated from them, so it has Student's tails, with {law.df} degrees "
            f"of freedom. These are compressed to end at {law.lower:.3g} and {law.upper:.3g}.",
            "Student's tails have no finite variance here, so the mean and the deviation shown "
            "are those for a known scatter." * (not law.has_moments),
        ]
    return [paragraph(*text, kind="small")]


def _dependence(inputs: Inputs) -> list[Html]:
    joint = joint_of(inputs)
    rows = [
        (f"{a}, {b}", f"Pearson correlation {rho:.12g}")
        for (a, b), rho in inputs.correlation.items()
    ]
    for copula in inputs.copula:
        text = f"{copula.family.capitalize()} copula, Kendall's tau {copula.tau:.12g}"
        text += f", rotated by {copula.rotation}°" if copula.rotation else ""
        text += f", {copula.df:g} degrees of freedom" if copula.df else ""
        rows.append((", ".join(copula.names), text))
    for name, law in joint.conditionals.items():
        text = f"Its parameters are functions of {', '.join(law.parents)}, given in code"
        rows.append((name, text))
    rows += [(name, "A field, correlated between its own points") for name in joint.fields]
    if not rows:
        return [paragraph("All random inputs are independent.")]
    notes = ["No other dependence is modelled."]
    if inputs.correlation:
        notes.insert(0, "Correlations are those of the inputs themselves, in a Nataf model.")
    return [table(rows, ["Inputs", "Dependence"], words=2), paragraph(*notes, kind="small")]
