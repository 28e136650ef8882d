"""What differs between the answers to the questions: the verdict, the plots and some checks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, singledispatch
from typing import Any

from torchrel import plots
from torchrel.inputs import Inputs
from torchrel.report import verdicts
from torchrel.report.checks import Row
from torchrel.report.verdicts import TOO_FEW, Conclusion
from torchrel.results.answer import Answer
from torchrel.results.curve import Curve
from torchrel.results.design import Design
from torchrel.results.result import Result
from torchrel.results.tail import Tail

Picture = tuple[str, Callable[..., Any], str]
"""A caption, what draws it, and its kind among `Figures`."""

_MOST_ARRAYS, _MOST_MARGINS = 6, 4


@dataclass(frozen=True)
class Subject:
    """An answer as a report needs it.

    Attributes:
        inputs: By where they hold, if they depend on parameters.
        checks: Those that belong to its question.
        pictures: The plots of the answer itself.
        results: What the failure modes are taken from, by their headings.
        history: The plots of how the study went.
        unsafe: At which runs the structure fails, if that is known.
    """

    title: str
    verdict: Conclusion
    inputs: dict[str, Inputs]
    has_modes: bool
    checks: list[Row] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    results: dict[str, Result] = field(default_factory=dict)
    history: list[Picture] = field(default_factory=list)
    unsafe: list[bool] | None = None


@singledispatch
def subject_of(answer: Answer) -> Subject:
    raise TypeError(f"There is no report of a {type(answer).__name__} with these arguments.")


@subject_of.register
def _analysis(result: Result) -> Subject:
    subject = Subject("Reliability analysis", TOO_FEW, {"": result.inputs}, has_modes=True)
    if result._final is None:
        return replace(subject, unsafe=_at_or_below_zero(result))
    margins, unsafe = result._told.margins, result._final.failed.tolist()
    arrays = [each.name for each in margins.outputs if each.is_array and margins.has_named_array]
    caption = "The estimate and its interval, as the runs came in."
    return replace(
        subject,
        verdict=verdicts.of_result(result),
        checks=[_width(result), _seen(unsafe)],
        pictures=[
            (f"Each member's own Pf along {name}.", partial(plots.profile, result, name), "half")
            for name in arrays[:_MOST_ARRAYS]
        ],
        results={"": result},
        history=[(caption, partial(plots.convergence, result), "half"), _diagnostics(result)],
        unsafe=unsafe,
    )


@subject_of.register
def _tail(tail: Tail) -> Subject:
    subject = Subject("Tail of a response", TOO_FEW, {"": tail.inputs}, has_modes=False)
    if not len(tail.pf):
        return subject
    caption = "The tail of the response. Beyond what was asked for, its band may be wider."
    return replace(
        subject,
        verdict=verdicts.of_tail(tail),
        checks=[_along(tail, "levels")],
        pictures=[(caption, partial(plots.tail, tail), "whole")],
    )


@subject_of.register
def _curve(curve: Curve) -> Subject:
    ends = zip(curve._range, curve._inputs, strict=True)
    inputs = {f"At {curve.name} = {end:.12g}": each for end, each in ends}
    title, unsafe = f"Failure probability against {curve.name}", _at_or_below_zero(curve)
    subject = Subject(title, TOO_FEW, inputs, has_modes=False, unsafe=unsafe)
    if not len(curve.pf):
        return subject
    caption = f"Pf against {curve.name}. No check stands behind a Pf under {curve.min_pf:g}."
    return replace(
        subject,
        verdict=verdicts.of_curve(curve),
        checks=[_along(curve, f"values of {curve.name}")],
        pictures=[(caption, partial(plots.curve, curve), "whole")],
    )


@subject_of.register
def _design(best: Design) -> Subject:
    subject = Subject("Reliability-based design", TOO_FEW, {}, has_modes=True)
    if best.inputs is None:
        return replace(subject, unsafe=_at_or_below_zero(best))
    caption = (
        "The designs on the surrogate, which is accurate near the chosen one and rough elsewhere."
    )
    search = (
        "The cheapest design was sought on the surrogate, from several starts. A cheaper one, in a "
        "small region of its own, cannot be excluded. The checks below are at or near this one."
    )
    if len(set(best.targets.values())) > 1:
        search += " Probes and confirmation are for the margins with the strictest targets."
    subject = replace(
        subject,
        verdict=verdicts.of_design(best),
        inputs={"At the design": best.inputs},
        checks=[("Search", search)],
        pictures=[(caption, partial(plots.design, best), "whole")],
    )
    if (whole := best._result) is None or whole._final is None:
        return subject
    strictest = sorted(best.governing or best.targets, key=lambda name: -best.targets[name])
    results = {
        f"{name}, with the target β ≥ {best.targets[name]:g}": result
        for name in strictest[: _MOST_MARGINS if best.governing else 1]
        if (result := best._result_for(name))
    }
    unsafe = whole._final.failed.tolist()
    checks = [*subject.checks, _seen(unsafe)]
    history = [_diagnostics(whole)]
    return replace(subject, checks=checks, results=results, history=history, unsafe=unsafe)


def _diagnostics(result: Result) -> Picture:
    caption = "The surrogate's errors, in its own deviations. About 95 % belong in the band."
    return caption, partial(plots.diagnostics, result), "half"


def _width(result: Result) -> Row:
    (low, high), pf, rtol = result.interval, result.pf, result._provenance.options.get("rtol")
    width = max(high - pf, pf - low) / pf if pf > 0 else math.inf
    text = f"It lies within ± {100 * width:.1f} % of Pf." if width < 1 else "It is wider than Pf."
    if rtol and result._checks.probes is not None:
        text += f" The goal was ± {100 * rtol:g} %"
        text += "." if result.target_beta is None else ", or to lie clear of the target."
    return "Interval", text


def _along(answer: Tail | Curve, places: str) -> Row:
    text = f"Pf is estimated at several {places}, and interpolated between them."
    if answer._checks.probes is not None:
        text += " The probes and the confirmation below are those at the rarest that was checked."
    return "Along the curve", text


def _seen(unsafe: list[bool]) -> Row:
    count = sum(unsafe)
    return "Failure seen", f"In {count:,} of {len(unsafe):,} runs." if count else "In no run."


def _at_or_below_zero(answer: Answer) -> list[bool] | None:
    return (answer.y <= 0).tolist() if answer.y.ndim == 1 else None
