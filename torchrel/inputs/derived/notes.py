"""What a study should say about its inputs: before it runs, and once it knows the failures."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchrel._base.arrays import on_host, to_array
from torchrel.inputs.joint.inputs import Inputs, joint_of
from torchrel.inputs.joint.transform import Joint
from torchrel.inputs.variables.empirical import EmpiricalLaw
from torchrel.inputs.variables.karhunen_loeve import MOST_TERMS
from torchrel.inputs.variables.marginals import Marginal, stated_cov
from torchrel.inputs.variables.random_field import RandomField

# Few quantities scatter by more than their mean, and many by more than 1 %.
_LARGEST_USUAL_COV = 1.0
# With less, even a response to the field's mean over a length is too calm.
_LEAST_VARIANCE = 0.9
# The shares of Pf from which a tail rule is mentioned, and from which Pf rests on it.
_SOME, _MOST = 0.1, 0.5
# The share of Pf with stand-in parameters that could show in the default 5 % interval.
_STAND_IN_SHARE = 0.01
# The change in Pf, from the terms that a field leaves out, that is twice the default tolerance.
_LATE_TERMS_EFFECT = 0.1
# Bounds the work: the failures are thinned evenly to this many.
_MOST_POINTS, _MOST_FIELD_VALUES = 20_000, 2_000_000


@dataclass(frozen=True)
class InputNote:
    text: str
    needs_action: bool


def input_warnings(inputs: Inputs) -> list[str]:
    """Likely slips in the declaration."""
    found = []
    for name, variable in inputs.variables.items():
        marginal = variable.marginal if isinstance(variable, RandomField) else variable
        cov = stated_cov(marginal) if isinstance(marginal, Marginal) else None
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
    return found


def failure_notes(inputs: Inputs, u: Tensor, weights: Tensor) -> list[InputNote]:
    """From points `u` (N × k) and each one's part of Pf, on any scale."""
    joint = joint_of(inputs)
    measured = any(isinstance(law, EmpiricalLaw) for law in joint.laws.values())
    if not (measured or joint.fields or joint.conditionals):
        return []
    parts = to_array(weights)
    if not parts.sum() > 0:
        return [_kept(name, inputs.variables[name], False) for name in joint.fields]
    rows, shares = _thinned(parts, _MOST_POINTS)
    x = joint.to_physical(on_host(to_array(u)[rows])).numpy()
    columns = dict(zip(joint.names, x.T, strict=True))
    return [
        *_tail_notes(joint, columns, shares),
        *_stand_in_notes(joint, columns, shares),
        *_field_notes(inputs, columns, shares),
    ]


def _thinned(weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their shares, by systematic resampling."""
    levels = (np.arange(most) + 0.5) / most * weights.sum()
    picks = np.searchsorted(weights.cumsum(), levels).clip(max=len(weights) - 1)
    rows, counts = np.unique(picks, return_counts=True)
    return rows, counts / most


def _tail_notes(
    joint: Joint, columns: dict[str, np.ndarray], shares: np.ndarray
) -> Iterator[InputNote]:
    for name, law in joint.laws.items():
        if isinstance(law, EmpiricalLaw):
            yield from _beyond_data(name, law, columns[name][:, None], shares)
    for name, field in joint.fields.items():
        if isinstance(field.marginal, EmpiricalLaw):
            rows, parts = _thinned(shares, 1 + _MOST_FIELD_VALUES // len(field.modes))
            values = field.values(np.stack([columns[t][rows] for t in joint.terms[name]], 1))
            yield from _beyond_data(name, field.marginal, values, parts)


def _beyond_data(
    name: str, law: EmpiricalLaw, values: np.ndarray, shares: np.ndarray
) -> Iterator[InputNote]:
    for where, beyond in (
        (f"below its smallest measured value, {law.smallest:.4g}", values < law.smallest),
        (f"above its largest measured value, {law.largest:.4g}", values > law.largest),
    ):
        share = float(shares @ beyond.any(1))
        # An input that plays no part in failure lies beyond its data as often as it always does.
        usual = 1 / law.count if values.shape[1] == 1 else 0.0
        if share > _SOME + usual:
            yield InputNote(
                f"In {100 * share:.0f} % of the failures, {name!r} lies beyond the data, {where}. "
                "So Pf rests on Empirical's rule for the tail, which the interval does not cover. "
                "Compare with a family that suits the quantity.",
                needs_action=share > _MOST,
            )


def _stand_in_notes(
    joint: Joint, columns: dict[str, np.ndarray], shares: np.ndarray
) -> Iterator[InputNote]:
    for name, law in joint.conditionals.items():
        share = float(shares @ ~law.possible_at(columns, len(shares)))
        if share > _STAND_IN_SHARE:
            yield InputNote(
                f"In {100 * share:.0f} % of the failures, {name!r} has an impossible parameter, "
                "and took that of a likelier point. Keep its functions in range for all values "
                f"of {', '.join(law.parents)}.",
                needs_action=True,
            )


def _field_notes(
    inputs: Inputs, columns: dict[str, np.ndarray], shares: np.ndarray
) -> Iterator[InputNote]:
    """d log Pf / d log σ of a term is E[ξ² − 1] over the failures, and half that is its effect."""
    for name, terms in joint_of(inputs).terms.items():
        effects = sum((columns[term] ** 2 - 1) / 2 for term in terms[len(terms) // 2 :])
        effect = float(shares @ effects)
        error = math.sqrt(shares**2 @ (effects - effect) ** 2)
        field = inputs.variables[name]
        # The terms left out matter as much as the later half, in proportion to their variance.
        late = joint_of(inputs).fields[name].shares[len(terms) // 2 :].sum()
        scale = (1 - field.variance) / late
        yield _kept(name, field, scale * (abs(effect) - 3 * error) > _LATE_TERMS_EFFECT)


def _kept(name: str, field: RandomField, too_few: bool) -> InputNote:
    text = f"The field {name!r} keeps {100 * field.variance:.1f} % of its variance, in "
    text += f"{field.terms} terms. "
    if too_few:
        text += "Failure depends on its fine detail, so the terms left out may change Pf by more "
        text += f"than {100 * _LATE_TERMS_EFFECT:.0f} %. "
    more = min(2 * field.terms, MOST_TERMS)
    check = f": check Pf with terms={more}" if more > field.terms else ""
    text += f"The interval does not cover the rest{check}."
    return InputNote(text, too_few)
