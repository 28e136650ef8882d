"""The parts of a report that depend on the kind of answer: its conclusion, plots and checks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, singledispatch
from typing import Any, Literal, NamedTuple

from torchrel import plots
from torchrel._base import UNFINISHED, Status
from torchrel.inputs import Inputs, parameter_text
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.plots._canvas import unit_suffix
from torchrel.plots._evidence import updated_panels
from torchrel.plots._inputs import Panel
from torchrel.results import Answer, Curve, Design, Lifetime, Result, Surface, Tail, record_of
from torchrel.results.display import Row, estimate_cells, interval_text, probability_text

Picture = tuple[str, Callable[..., Any], str]
"""The arguments of `Figures.plot`: a caption, a function that draws, and a size."""

# A report plots the profiles of at most this many arrays, and explains this many of a design's
# margins.
_MOST_ARRAYS, _MOST_MARGINS = 6, 4


class Conclusion(NamedTuple):
    """The answer in a sentence or two, for the box at the top. `tone` is the box's CSS class."""

    tone: Literal["good", "bad", "open", ""]
    headline: str
    detail: str


_TOO_FEW = Conclusion("open", "There is no estimate yet.", "The notes below say why.")


@dataclass
class Subject:
    """What a report shows of one answer. The defaults are for an answer with too few runs.

    Attributes:
        title: The default heading of the page.
        inputs: The inputs by a heading that says where they apply, or by "" without parameters.
        has_modes: Whether this kind of answer has failure modes.
        unsafe: Whether the structure fails at each run, if that is known.
        conclusion: The answer in words.
        checks: The rows that its question adds to the table of checks.
        pictures: The plots of the answer itself.
        results: The results whose failure modes are shown, by their headings.
        history: The plots of how the study went.
        updated: The panels that show how evidence has moved the inputs.
    """

    title: str
    inputs: dict[str, Inputs]
    has_modes: bool = False
    unsafe: list[bool] | None = None
    conclusion: Conclusion = _TOO_FEW
    checks: list[Row] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    results: dict[str, Result] = field(default_factory=dict)
    history: list[Picture] = field(default_factory=list)
    updated: list[Panel] = field(default_factory=list)

    def add_surrogate(self, result: Result) -> None:
        """Add the runs at which the system of `result` fails, and the plot of its errors."""
        if final := record_of(result).final:
            self.unsafe = final.unsafe(final.runs).tolist()
            seen = f"In {sum(self.unsafe):,} of {len(self.unsafe):,} runs."
            self.checks.append(("Failure seen", seen if any(self.unsafe) else "In no run."))
        caption = "The surrogate's errors, in its standard deviations. 95 % belong in the band."
        self.history.append((caption, partial(plots.diagnostics, result), "half"))


@singledispatch
def subject_of(answer: Answer) -> Subject:
    """Return what a report shows of `answer`. Each kind of answer registers a function below."""
    raise TypeError(f"There is no report of a {type(answer).__name__} with these arguments.")


@subject_of.register
def _analysis(result: Result) -> Subject:
    subject = Subject("Reliability analysis", {"": result.inputs}, True, _at_or_below_zero(result))
    if record_of(result).final is None:
        return subject
    subject.conclusion, subject.results = _of_result(result), {"": result}
    subject.checks.append(_width(result))
    subject.updated = updated_panels(result)
    margins = record_of(result).sources.told.margins
    arrays = [each.name for each in margins.outputs if each.is_array and margins.has_named_array]
    for name in arrays[:_MOST_ARRAYS]:
        caption = f"Each member's own Pf along {name}."
        subject.pictures.append((caption, partial(plots.profile, result, name), "half"))
    caption = "The estimate and its interval, as the runs came in."
    subject.history.append((caption, partial(plots.convergence, result), "half"))
    subject.add_surrogate(result)
    return subject


@subject_of.register
def _tail(tail: Tail) -> Subject:
    subject = Subject("Tail of a response", {"": tail.inputs})
    if len(tail.pf):
        rarest = tail.probabilities[-1]
        level, verb = tail.quantile(rarest), "exceeds" if tail.side == "upper" else "falls below"
        headline = f"The response {verb} {level.value:.5g} with a probability of {rarest:g}."
        detail = "The 95 % interval of that level is {:.5g} to {:.5g}.".format(*level.interval)
        subject.conclusion = _without_target(tail, headline, detail)
        subject.checks.append(_along(tail, "levels"))
        caption = "The tail of the response. Beyond what was asked for, its band may be wider."
        subject.pictures.append((caption, partial(plots.tail, tail), "whole"))
    return subject


@subject_of.register
def _curve(curve: Curve) -> Subject:
    name, ends, floor = curve.name, record_of(curve).ends, curve.min_pf
    unit = unit_suffix(name, record_of(curve).space.units)
    inputs = {f"At {name} = {end:.12g}{unit}": each for end, each in ends.items()}
    title = f"Failure probability against {name}"
    subject = Subject(title, inputs, unsafe=_at_or_below_zero(curve))
    if len(curve.pf):
        parts = []
        for end, found in zip(ends, map(curve.at, ends), strict=True):
            pf = f"below {floor:g}" if found.interval[1] <= floor else probability_text(found.pf)
            parts.append(f"{pf} at {name} = {end:g}{unit}")
        subject.conclusion = _without_target(curve, f"Pf is {', and '.join(parts)}.", "")
        subject.checks.append(_along(curve, f"values of {name}"))
        caption = f"Pf against {name}. No check stands behind a Pf under {floor:g}."
        subject.pictures.append((caption, partial(plots.curve, curve), "whole"))
    return subject


@subject_of.register
def _surface(surface: Surface) -> Subject:
    extremes = {"worst": surface.worst, "best": surface.best}
    inputs = {f"Where Pf is {name}": each.inputs for name, each in extremes.items() if each.inputs}
    title = f"Failure probability against {', '.join(surface.ranges)}"
    subject = Subject(title, inputs, unsafe=_at_or_below_zero(surface))
    if inputs:
        most, least = (estimate_cells(each, surface.min_pf)[0] for each in extremes.values())
        ranges = (
            f"{name} from {low:g} to {high:g}{unit_suffix(name, record_of(surface).space.units)}"
            for name, (low, high) in surface.ranges.items()
        )
        headline = f"Pf is {most} at worst, and {least} at best."
        subject.conclusion = _without_target(surface, headline, f"That is for {', '.join(ranges)}.")
        search = (
            "The extremes were sought on the surrogate, from several starts. A narrow peak that no "
            "run hints at cannot be excluded. Probes and audits were made near both. Those "
            "below are for the smaller Pf."
        )
        subject.checks.append(("Search", search))
        caption = f"Pf on the surrogate. No check stands behind a Pf under {surface.min_pf:g}."
        subject.pictures.append((caption, partial(plots.surface, surface), "whole"))
    return subject


@subject_of.register
def _lifetime(life: Lifetime) -> Subject:
    subject = Subject("Reliability over the years", {"": life.inputs})
    subject.unsafe = _at_or_below_zero(life)
    if not math.isnan((whole := life.at(life.years)).pf):
        headline = (
            f"Pf up to year {life.years} is {probability_text(whole.pf)}, β = {whole.beta:.3f}."
        )
        detail = f"Its 95 % interval is {interval_text(whole)}."
        subject.conclusion = _without_target(life, headline, detail)
        subject.checks.append(_along(life, "years"))
        caption = f"Pf over the years. No check stands behind a Pf under {life.min_pf:g}."
        subject.pictures.append((caption, partial(plots.lifetime, life), "whole"))
        subject.updated = updated_panels(life)
    return subject


@subject_of.register
def _design(best: Design) -> Subject:
    if best.inputs is None:
        return Subject("Reliability-based design", {}, True, _at_or_below_zero(best))
    subject = Subject("Reliability-based design", {"At the design": best.inputs}, has_modes=True)
    subject.conclusion = _of_design(best)
    search = (
        "The cheapest design was sought on the surrogate, from several starts. A cheaper one, in a "
        "small region of its own, cannot be excluded. The checks below are at or near this one."
    )
    if len(set(best.targets.values())) > 1:
        search += " Probes and confirmation are for the margins with the strictest targets."
    subject.checks.append(("Search", search))
    caption = "The designs that meet their targets on the surrogate, and their cost."
    subject.pictures.append((caption, partial(plots.design, best), "whole"))
    if surrogates := record_of(best).surrogates:
        subject.add_surrogate(surrogates.result)
        strictest = sorted(best.governing or best.targets, key=lambda name: -best.targets[name])
        for name in strictest[: _MOST_MARGINS if best.governing else 1]:
            heading = f"{name}, with the target β ≥ {best.targets[name]:g}"
            # That result has a sample of its own, but the page must state one Pf throughout.
            found = surrogates.result_for(name)
            subject.results[heading] = replace(found, pf=best.components[name].pf)
    return subject


def _of_result(result: Result) -> Conclusion:
    high = result.interval[1]
    figures = f"Pf = {probability_text(result.pf)}, β = {result.beta:.3f}."
    detail = f"The 95 % interval of Pf is {interval_text(Estimate(result.pf, result.interval))}."
    if result.evidence:
        detail += f" Before the evidence, β was {result.prior.beta:.3f}."
    if result.status == Status.NO_FAILURE_FOUND:
        figures = f"Pf is below {probability_text(high)}, β above {reliability_index(high):.3f}."
        detail = "No run showed failure, so this rests on how far out the runs lie."
    if result.target_beta is None:
        return _without_target(result, figures, detail)
    target, detail = f"target β ≥ {result.target_beta:g}", f"{figures} {detail} {_ending(result)}"
    if result.meets_target is None:
        return Conclusion("open", f"Whether the {target} is met is not decided.", detail)
    if result.meets_target:
        return Conclusion("good", f"The {target} is met.", detail)
    return Conclusion("bad", f"The {target} is NOT met.", detail)


def _of_design(best: Design) -> Conclusion:
    units = record_of(best).space.units
    values = (parameter_text({n: v}) + unit_suffix(n, units) for n, v in best.parameters.items())
    detail = f"{', '.join(values)}, at a cost of {best.cost:.6g}. {_ending(best)}"
    if best.meets_target:
        return Conclusion("good", "This design meets its targets.", detail)
    if best.status == Status.INFEASIBLE:
        detail = f"The safest is {detail}"
        return Conclusion("bad", "No design in the ranges is safe enough.", detail)
    if best.meets_target is None:
        return Conclusion("open", "Whether this design meets its targets is not decided.", detail)
    return Conclusion("bad", "This design does NOT meet its targets.", detail)


def _without_target(answer: Answer, headline: str, detail: str) -> Conclusion:
    detail = f"{detail} {_ending(answer)}".strip()
    if answer.converged:
        return Conclusion("", headline, detail)
    return Conclusion("open", f"Not converged. {headline}", detail)


def _ending(answer: Answer) -> str:
    runs, given = f"{answer.n_calls:,} runs of the model", record_of(answer).sources.given
    seen = f"The answer is given this evidence: {given}. " * bool(given)
    if answer.converged:
        return f"{seen}The study converged after {runs}."
    provisional = ", and the answer is provisional" * (answer.status in UNFINISHED)
    return f"{seen}After {runs} the status is {answer.status}{provisional}."


def _width(result: Result) -> Row:
    """The row that compares the width of the interval with the goal."""
    (low, high), pf, record = result.interval, result.pf, record_of(result)
    width = max(high - pf, pf - low) / pf if pf > 0 else math.inf
    text = f"It lies within ± {100 * width:.1f} % of Pf." if width < 1 else "It is wider than Pf."
    if (rtol := record.options.get("rtol")) and record.checks.probes is not None:
        text += f" The goal was ± {100 * rtol:g} %"
        text += "." if result.target_beta is None else ", or to lie clear of the target."
    return "Interval", text


def _along(answer: Answer, places: str) -> Row:
    """The row that says at which `places` of a curve the checks were made."""
    text = f"Pf is estimated at several {places}, and interpolated between them."
    if record_of(answer).checks.probes is not None:
        text += " The probes and the confirmation below are for the smallest Pf that was checked."
    return "Along the curve", text


def _at_or_below_zero(answer: Answer) -> list[bool] | None:
    """Whether each run is unsafe, if there is one margin. With several, that takes the system."""
    most = record_of(answer).sources.told.observations().most
    return (most[:, 0] <= 0).tolist() if most.shape[1] == 1 else None
