"""Warnings and notes on the inputs: before a study runs, and once it knows where g fails."""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchrel._base import Note
from torchrel._base.arrays import on_host, to_array
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.periods import BULK, may_be_radians
from torchrel.inputs.joint.transform import Joint
from torchrel.inputs.laws.predictive import PredictiveLaw
from torchrel.inputs.variables.conditional import Columns
from torchrel.inputs.variables.empirical import EmpiricalLaw
from torchrel.inputs.variables.karhunen_loeve import MOST_TERMS
from torchrel.inputs.variables.marginals import stated_cov
from torchrel.inputs.variables.random_field import RandomField, variance_shares

# A larger cov was probably typed as a percentage: few quantities scatter by more than their mean,
# and many by more than 1 %.
_LARGEST_USUAL_COV = 1.0
# If a field keeps less of its variance, even its average over one correlation length varies too
# little.
_LEAST_VARIANCE = 0.9
# The share of Pf beyond the data of an `Empirical` that gets a note, and the share that warns.
_NOTED_SHARE, _WARNED_SHARE = 0.1, 0.5
# If an input from tests lies this many standard deviations out, that is nearly always due to the
# uncertainty of its scatter. With a known scatter, the probability would be 3e-7.
_BY_FEW_TESTS = 5.0
# The share of Pf with invalid parameters that warns. It could show in the default 5 % interval.
_INVALID_SHARE = 0.01
# The change in Pf from a field's omitted terms that warns. It is twice the default `rtol`.
_OMITTED_EFFECT = 0.1
# To bound the work, the failure points are resampled to at most this many, and to this many values
# of a field.
_MOST_POINTS, _MOST_FIELD_VALUES = 20_000, 2_000_000


def input_warnings(inputs: Inputs) -> list[str]:
    """Returns the text of a warning for each likely mistake in how the inputs were declared."""
    found = []
    for name, variable in inputs.variables.items():
        cov = stated_cov(variable.marginal if isinstance(variable, RandomField) else variable)
        if cov is not None and cov > _LARGEST_USUAL_COV:
            found.append(
                f"The cov of {name!r} is {cov:g}, which means {100 * cov:g} % and looks like a "
                f"percentage. For {cov:g} %, write cov={cov / 100:g}. If it is meant, give std."
            )
        if isinstance(variable, RandomField) and variable.variance < _LEAST_VARIANCE:
            found.append(
                f"The field {name!r} keeps only {100 * variable.variance:.0f} % of its variance, "
                "so Pf may be far off. Check that length is in the points' units, and raise "
                "terms or take a smoother kernel."
            )
    for name, period in inputs.periodic.items():
        low, high = joint_of(inputs).along(name, on_host(BULK))[0].tolist()
        if may_be_radians(period, low, high):
            found.append(
                f"{name!r} keeps between about {low:.3g} and {high:.3g}, so a period of {period:g} "
                "has no effect. If it is in radians, give 2 * math.pi; if not, leave it out of "
                "periodic."
            )
    return found


def failure_notes(inputs: Inputs, u: Tensor, weights: Tensor) -> list[Note]:
    """Finds where Pf rests on an approximation of the inputs that its interval does not cover.

    Those are the extrapolated tails of measured values, the replacement of a conditional input's
    invalid parameters, and the truncation of a random field's series.

    Args:
        inputs: The inputs.
        u: Points in standard normal space, N × k.
        weights: Each point's contribution to Pf, on any scale.

    Returns:
        The notes. Each random field always has one.
    """
    joint = joint_of(inputs)
    measured = any(isinstance(law, EmpiricalLaw | PredictiveLaw) for law in joint.laws.values())
    if not (measured or joint.fields or joint.conditionals):
        return []
    if not weights.sum() > 0:
        return [_field_note(name, inputs.variables[name], False) for name in joint.fields]
    rows, shares = _resample(to_array(weights), _MOST_POINTS)
    x = joint.to_physical(on_host(to_array(u)[rows])).numpy()
    columns = dict(zip(joint.names, x.T, strict=True))
    notes = [*_extrapolation_notes(joint, columns, shares), *_test_notes(joint, columns, shares)]
    for name, law in joint.conditionals.items():
        if (share := float(shares @ ~law.valid_at(columns, len(shares)))) > _INVALID_SHARE:
            text = (
                f"In {100 * share:.0f} % of the failures, {name!r} has an impossible parameter, "
                "and took that of a likelier point. Keep its functions in range for all values "
                f"of {', '.join(law.parents)}."
            )
            notes.append(Note(text))
    for name, terms in joint.terms.items():
        # The effect of the omitted terms is extrapolated from that of the later half of the kept
        # ones, in proportion to their variance. For a coefficient ξ with the deviation σ,
        # d log Pf / d log σ is the mean of ξ² − 1 over the failures. Half of that approximates
        # the change in log Pf as the term's variance goes from 0 to 1.
        field, half = inputs.variables[name], len(terms) // 2
        effects = sum((columns[term] ** 2 - 1) / 2 for term in terms[half:])
        effect = float(shares @ effects)
        error = math.sqrt(shares**2 @ (effects - effect) ** 2)
        scale = (1 - field.variance) / variance_shares(joint.fields[name].modes)[half:].sum()
        notes.append(_field_note(name, field, scale * (abs(effect) - 3 * error) > _OMITTED_EFFECT))
    return notes


def _resample(weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` rows by systematic resampling, and their new weights, which add up to 1."""
    levels = (np.arange(most) + 0.5) / most * weights.sum()
    picks = np.searchsorted(weights.cumsum(), levels).clip(max=len(weights) - 1)
    rows, counts = np.unique(picks, return_counts=True)
    return rows, counts / most


def _extrapolation_notes(joint: Joint, columns: Columns, shares: np.ndarray) -> Iterator[Note]:
    """A note for each tail of an `Empirical` in which many of the failures lie beyond the data."""
    marginals = {name: field.marginal for name, field in joint.fields.items()}
    for name, law in (joint.laws | marginals).items():
        if not isinstance(law, EmpiricalLaw):
            continue
        if field := joint.fields.get(name):
            rows, weights = _resample(shares, 1 + _MOST_FIELD_VALUES // len(field.modes))
            values = field.values(np.stack([columns[t][rows] for t in joint.terms[name]], 1))
        else:
            values, weights = columns[name][:, None], shares
        # Even an input that plays no part in failure lies beyond n values in about 1 / n of cases.
        usual = 1 / law.count if values.shape[1] == 1 else 0.0
        for where, beyond in (
            (f"below its smallest measured value, {law.smallest:.4g}", values < law.smallest),
            (f"above its largest measured value, {law.largest:.4g}", values > law.largest),
        ):
            if (share := float(weights @ beyond.any(1))) > _NOTED_SHARE + usual:
                yield Note(
                    f"In {100 * share:.0f} % of the failures, {name!r} lies beyond the data, "
                    f"{where}. So Pf rests on Empirical's rule for the tail, which the interval "
                    "does not cover. Compare with a family that suits the quantity.",
                    warns=share > _WARNED_SHARE,
                )


def _test_notes(joint: Joint, columns: Columns, shares: np.ndarray) -> Iterator[Note]:
    """A note for each input from tests that fails mostly where only Student's tails reach."""
    for name, law in joint.laws.items():
        if isinstance(law, PredictiveLaw):
            t = law.with_known_scatter.to_normal(on_host(columns[name])).numpy()
            if (share := float(shares @ (np.abs(t) > _BY_FEW_TESTS))) > _WARNED_SHARE:
                yield Note(
                    f"In {100 * share:.0f} % of the failures, {name!r} lies over "
                    f"{_BY_FEW_TESTS:g} standard deviations from its {law.df + 1} tests. So Pf "
                    "comes mostly from not knowing its scatter. More tests would probably lower "
                    "it, and so would a cov that is known from experience.",
                    warns=False,
                )


def _field_note(name: str, field: RandomField, too_few: bool) -> Note:
    """The note on how much of a field was kept. It warns if the field has `too_few` terms."""
    if field.terms == len(field.points):
        return Note(f"The field {name!r} keeps all of its variance, in {field.terms} terms.", False)
    text = f"The field {name!r} keeps {100 * field.variance:.1f} % of its variance, in "
    text += f"{field.terms} terms. "
    if too_few:
        text += "Failure depends on its fine detail, so the terms left out may change Pf by more "
        text += f"than {100 * _OMITTED_EFFECT:.0f} %. "
    more = min(2 * field.terms, MOST_TERMS)
    check = f": check Pf with terms={more}" if more > field.terms else ""
    return Note(f"{text}The interval does not cover the rest{check}.", too_few)
