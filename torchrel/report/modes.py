"""How the structure fails: the modes with their design values, and what drives Pf."""

from functools import partial

from torchrel import plots
from torchrel.explain import display
from torchrel.explain.explanation import Explanation
from torchrel.inputs import Inputs
from torchrel.inputs.joint import joint_of
from torchrel.report.figures import Figures
from torchrel.report.markup import Html, bullets, heading, paragraph, table
from torchrel.results.result import Result

# The largest mode lists every input, and the others this many.
_INPUTS_OF_LESSER_MODES = 12
_MOST_SENSITIVITIES, _MOST_ARRAYS = 30, 6


def mode_parts(result: Result, explanation: Explanation, figures: Figures) -> list[Html]:
    parts = [bullets(explanation.notes)] if explanation.notes else []
    if explanation.modes:
        parts += _modes(result.inputs, explanation)
    pictures = [
        figures.plot(
            "The surrogate's limit state, and the runs."
            + " In a slice, a safe run can appear in the failure region." * (result.inputs.dim > 2),
            partial(plots.limit_state, result),
            "wide",
        )
    ]
    if not (shares := explanation.importance):
        return parts + pictures
    caption = "Each input's share in the direction of failure, over all modes."
    names = sorted(shares, key=lambda name: -shares[name])
    return [
        *parts,
        *pictures,
        figures.plot(caption, partial(plots.importance, result), "narrow"),
        *_profiles(result, figures),
        heading("Importance and sensitivity"),
        paragraph(
            "The derivatives are per unit of the input, with its other moment and the dependence "
            "held. “none” stands where one does not exist, or is not resolved.",
            f"These are the {_MOST_SENSITIVITIES} most important of {len(names):,} inputs."
            * (len(names) > _MOST_SENSITIVITIES),
            kind="small lead",
        ),
        table(display.input_table(names[:_MOST_SENSITIVITIES], shares, explanation.sensitivity)),
    ]


def _modes(inputs: Inputs, explanation: Explanation) -> list[Html]:
    parts = [
        paragraph(
            "A mode is a design point of the surrogate: a locally most likely point of failure. "
            "Its beta is its distance in standard normal space, which equals the reliability "
            "index only for a single flat mode.",
            "Modes under 0.5\N{NO-BREAK SPACE}% of Pf are not listed.",
            kind="lead",
        ),
        table(display.mode_table(explanation.modes)),
        heading("Design values"),
        paragraph(*_conventions(inputs, bool(explanation.characteristic)), kind="small lead"),
    ]
    for k, mode in enumerate(explanation.modes, 1):
        most = len(mode.alpha) if k == 1 else _INPUTS_OF_LESSER_MODES
        values = display.design_table(mode, f"Mode {k}", explanation.characteristic, most)
        parts.append(table(values))
        if rest := len(mode.alpha) - len(values.rows):
            parts.append(paragraph(f"The other {rest} have a smaller |alpha|.", kind="small"))
    return parts


def _conventions(inputs: Inputs, has_factors: bool) -> list[str]:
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


def _profiles(result: Result, figures: Figures) -> list[Html]:
    margins = result._told.margins
    arrays = [each for each in margins.outputs if each.is_array and margins.has_named_array]
    return [
        figures.plot(
            f"The failure probability of each member of {array.name}.",
            partial(plots.profile, result, array.name),
            "half",
        )
        for array in arrays[:_MOST_ARRAYS]
    ]
