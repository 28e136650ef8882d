"""The report's section on the failure modes, their design values, and what drives Pf."""

from collections.abc import Mapping
from functools import partial

from torchrel import plots
from torchrel.explain import display
from torchrel.explain.explanation import Explanation
from torchrel.inputs import Inputs, joint_of
from torchrel.report.figures import Figures
from torchrel.report.markup import Html, bullets, heading, paragraph, table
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
        inputs = next(iter(results.values())).inputs
        parts = [
            paragraph(
                "A mode is a design point of the surrogate: a locally most likely point of "
                "failure. Its beta is its distance in standard normal space, which equals the "
                "reliability index only for a single flat mode. Modes with less than "
                "0.5\N{NO-BREAK SPACE}% of Pf are not listed."
            ),
            paragraph(*_conventions(inputs, bool(characteristic)), kind="small"),
        ]
    for (title, result), explanation in zip(results.items(), explanations, strict=True):
        parts += [heading(title)] if title else []
        parts += [bullets(explanation.notes)] if explanation.notes else []
        parts += _design_values(explanation) + _pictures(result, figures)
        parts += _sensitivities(explanation)
    return parts


def _design_values(explanation: Explanation) -> list[Html]:
    parts = [table(*display.mode_table(explanation.modes))]
    for k, mode in enumerate(explanation.modes, 1):
        most = len(mode.alpha) if k == 1 else _INPUTS_OF_LESSER_MODES
        values = display.design_table(mode, f"Mode {k}", explanation.characteristic, most)
        parts.append(table(*values))
        if rest := len(mode.alpha) - len(values.rows):
            parts.append(paragraph(f"The other {rest} have a smaller |alpha|.", kind="small"))
    return parts


def _pictures(result: Result, figures: Figures) -> list[Html]:
    caption = "The surrogate's limit state, and the runs."
    if record_of(result).space.dim > 2:
        caption += " A run at other values of the remaining inputs can appear on the wrong side."
    parts = [figures.plot(caption, partial(plots.limit_state, result), "wide")]
    caption = "Each input's share in the direction of failure, over all modes."
    return [*parts, figures.plot(caption, partial(plots.importance, result), "narrow")]


def _sensitivities(explanation: Explanation) -> list[Html]:
    if not (shares := explanation.importance):
        return []
    names = sorted(shares, key=lambda name: -shares[name])
    return [
        paragraph(
            "The derivatives below are per unit of the input, with its other moment and the "
            "dependence held. “none” stands where one does not exist, or is not resolved.",
            f"These are the {_MOST_SENSITIVITIES} most important of {len(names):,} inputs."
            * (len(names) > _MOST_SENSITIVITIES),
            kind="small lead",
        ),
        table(*display.input_table(names[:_MOST_SENSITIVITIES], shares, explanation.sensitivity)),
    ]


def _conventions(inputs: Inputs, has_factors: bool) -> list[str]:
    """The sentences that define α, design values and ratios. Those that do not apply are empty."""
    joint = joint_of(inputs)
    return [
        "Alpha has the sign of EN 1990: positive for a resistance, negative for a load. The design "
        "value is the input's quantile at Φ(−alpha · beta), with the mode's beta.",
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
