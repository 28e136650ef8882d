"""What differs between the answers to the questions: the verdict, the plots and some checks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from torchrel import plots
from torchrel.inputs import Inputs
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.report.checks import Row
from torchrel.results.answer import Answer
from torchrel.results.display import interval_text, probability_text
from torchrel.results.result import Result

Picture = tuple[str, Callable[..., Any]]


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "bad", "open", ""]
    headline: str
    detail: str


@dataclass(frozen=True)
class Subject:
    """An answer as a report needs it.

    Attributes:
        pictures: The plots of the answer itself, with their captions.
        result: What the failure modes are taken from, if anything.
        history: The plots of how the study went.
    """

    title: str
    verdict: Verdict
    inputs: Inputs
    checks: list[Row] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    result: Result | None = None
    history: list[Picture] = field(default_factory=list)


def subject_of(answer: Answer) -> Subject:
    if isinstance(answer, Result):
        return _analysis(answer)
    raise TypeError(f"There is no report of a {type(answer).__name__}.")


def _analysis(result: Result) -> Subject:
    title = "Reliability analysis"
    if result._final is None:
        verdict = Verdict("open", "There is no estimate yet.", "The study has too few runs.")
        return Subject(title, verdict, result.inputs)
    history: list[Picture] = [
        ("The estimate and its interval as the runs came in.", partial(plots.convergence, result)),
        _diagnostics(result),
    ]
    checks = [_width(result), _unsafe_runs(result)]
    return Subject(title, _verdict(result), result.inputs, checks, [], result, history)


def _diagnostics(result: Result) -> Picture:
    caption = "The surrogate's errors, in its own deviations. About 95 % belong in the band."
    return caption, partial(plots.diagnostics, result)


def _verdict(result: Result) -> Verdict:
    estimate, target = Estimate(result.pf, result.interval), result.target_beta
    if result.status == "no_failure_found":
        high = result.interval[1]
        figures = f"Pf is below {probability_text(high)}, and β above {reliability_index(high):.2f}"
        detail = "No run showed failure, so this rests on how far out the runs lie."
    else:
        figures = f"Pf = {probability_text(result.pf)}, β = {result.beta:.3f}"
        detail = f"The 95 % interval of Pf is {interval_text(estimate)}. {_ending(result)}"
    if target is None:
        provisional = "" if result.converged else "Not converged: "
        return Verdict("" if result.converged else "open", f"{provisional}{figures}", detail)
    detail = f"{figures}. {detail}"
    if result.meets_target is None:
        return Verdict("open", f"Whether the target β ≥ {target:g} is met is not decided.", detail)
    if result.meets_target:
        return Verdict("good", f"The target β ≥ {target:g} is met.", detail)
    return Verdict("bad", f"The target β ≥ {target:g} is NOT met.", detail)


def _ending(answer: Answer) -> str:
    runs = f"{answer.n_calls:,} runs of the model"
    if answer.converged:
        return f"The study converged after {runs}."
    return f"After {runs} the status is {answer.status}, and the answer is provisional."


def _width(result: Result) -> Row:
    (low, high), pf, rtol = result.interval, result.pf, result._provenance.options.get("rtol")
    width = max(high - pf, pf - low) / pf if pf > 0 else math.inf
    text = f"It lies within ± {100 * width:.1f} % of Pf." if width < 1 else "It is wider than Pf."
    if rtol and result._checks.probes is not None:
        text += f" The goal was ± {100 * rtol:g} %"
        text += "." if result.target_beta is None else ", or to lie clear of the target."
    return "Interval", text


def _unsafe_runs(result: Result) -> Row:
    assert result._final is not None
    unsafe = int(result._final.failed.sum())
    return "Failure seen", f"In {unsafe:,} of {result.n_calls:,} runs." if unsafe else "In no run."
