"""The report's section on the failure modes, their design values, and what drives Pf."""

from collections.abc import Mapping
from functools import partial

from scipy import special

from torchrel import plots
from torchrel.explain import display
from torchrel.explain.explanation import Explanation
from torchrel.inputs import Inputs, joint_of
from torchrel.report.figures import Figures
from torchrel.report.markup import Html, bullets, heading, paragraph, table, table_with_units
from torchrel.results import Result, record_of

# The table of the largest mode lists every input, and those of the others list this many.
_INPUTS_OF_LESSER_MODES = 12
_MOST_SENSITIVITIES = 30


def mode_parts(
    results: Mapping[str, Result], characteristic: Mapping[str, float], figures: Figures
) -> list[Html]:
    """Describe how the structure fails.

    Args:
        results: The results to explain, by their headings. A single one may have an empty heading.
        characteristic: Characteristic values by input, for the partial factors.
        figures: Draws the page's figures.

    Returns:
        The conventions, and for each result its modes, two figures and its sensitivities.
    """
    explanations = [result.explain(characteristic) for result in results.values()]
    parts = []
    if any(each.modes for each in explanations):
        first = next(iter(results.values()))
        parts = [
            paragraph(
                "Each mode has a design point on the surrogate: a locally most likely point of "
                "failure. Its beta is that point's distance from the origin of standard normal "
                "space. Modes with less than 0.5\N{NO-BREAK SPACE}% of Pf are not listed.",
                kind="lead",
            ),
            paragraph(
                "The first-order Pf, Φ(−beta), replaces the limit state by a plane through the "
                "design point, as FORM does. This study's Pf of a mode, its share times the whole "
                "Pf, follows the limit state itself. The two differ where that is curved or has "
                "corners, and where modes overlap, since this study counts each failure once.",
                "They also differ because only this study's Pf is conditional on the evidence."
                * bool(first.evidence),
            ),
            paragraph(*_conventions(first.inputs, bool(characteristic)), kind="small"),
        ]
    for (title, result), explanation in zip(results.items(), explanations, strict=True):
        parts += [heading(title)] if title else []
        parts += [bullets(explanation.notes)] if explanation.notes else []
        parts += [_mode_table(explanation, result.pf), *_design_values(explanation, result.inputs)]
        parts += _pictures(result, figures) + _sensitivities(explanation, result.inputs)
    return parts


def _mode_table(explanation: Explanation, pf: float) -> Html:
    """The printed table of modes, with each one's first-order Pf beside its part of `pf`."""
    rows, header = display.mode_table(explanation.modes)
    cells = [
        [*row, _first_order(mode.beta), f"{mode.share * pf:.2e}"]
        for row, mode in zip(rows, explanation.modes, strict=True)
    ]
    return table(cells, [*header, "First-order Pf", "This study's Pf"])


def _first_order(beta: float) -> str:
    # If the medians fail, the design point is the origin, and does not lie on the limit state.
    return f"{special.ndtr(-beta):.2e}" if round(beta, 2) else "none"


def _design_values(explanation: Explanation, inputs: Inputs) -> list[Html]:
    parts = []
    for k, mode in enumerate(explanation.modes, 1):
        most = len(mode.alpha) if k == 1 else _INPUTS_OF_LESSER_MODES
        values = display.design_table(mode, f"Mode {k}", explanation.characteristic, most)
        parts.append(table_with_units(inputs.units, *values))
        if rest := len(mode.alpha) - len(values.rows):
            parts.append(paragraph(f"The other {rest} have a smaller |alpha|.", kind="small"))
    return parts


def _pictures(result: Result, figures: Figures) -> list[Html]:
    caption = "The surrogate's limit state, and the runs."
    if record_of(result).space.dim > 2:
        caption += " A run at other values of the remaining inputs can appear on the wrong side."
    parts = [figures.plot(caption, partial(plots.limit_state, result), "wide")]
    caption = "Each input's importance for failure, over all modes."
    return [*parts, figures.plot(caption, partial(plots.importance, result), "narrow")]


def _sensitivities(explanation: Explanation, inputs: Inputs) -> list[Html]:
    if not (shares := explanation.importance):
        return []
    names = sorted(shares, key=lambda name: -shares[name])
    slopes = display.input_table(names[:_MOST_SENSITIVITIES], shares, explanation.sensitivity)
    return [
        paragraph(
            "Each derivative is per unit of the input, with its other moment and the dependence "
            "held fixed. “none” means that it does not exist, or is lost in the sampling error.",
            f"These are the {_MOST_SENSITIVITIES} most important of {len(names):,} inputs."
            * (len(names) > _MOST_SENSITIVITIES),
            kind="small lead",
        ),
        table_with_units(inputs.units, *slopes),
    ]


def _conventions(inputs: Inputs, has_factors: bool) -> list[str]:
    """The sentences that define α, design values and ratios. Those that do not apply are empty."""
    joint = joint_of(inputs)
    return [
        "Alpha has the sign of EN 1990: positive for a resistance, negative for a load. The design "
        "value is the input's quantile at Φ(−alpha·beta), with the mode's beta.",
        "That holds for dependent inputs too, so the squares need not sum to 1, and an input can "
        "take its sign from a partner." * bool(joint.dependence.members),
        "A conditional input has the quantile of its distribution given the others."
        * bool(joint.conditionals),
        "A field has one alpha for all its terms, and its range as design value. The sign and the "
        "ratio are those of the point farthest from the median." * bool(joint.fields),
        "A discrete input counts from the nearer edge of its state, and words in the order "
        "declared." * bool(joint.discrete),
        "A ratio is the design value over the mean, or over the characteristic value shown. A "
        "partial factor divides a resistance and multiplies a load. It reaches this mode's beta, "
        "not a code's target." * has_factors,
    ]
