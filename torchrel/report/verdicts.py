"""The answer in a sentence or two, for the top of the page."""

from dataclasses import dataclass
from typing import Literal

from torchrel._base.status import UNFINISHED, Status
from torchrel.moments.estimate import Estimate, reliability_index
from torchrel.results.answer import Answer
from torchrel.results.curve import Curve
from torchrel.results.design import Design
from torchrel.results.display import interval_text, probability_text
from torchrel.results.result import Result
from torchrel.results.tail import Tail


@dataclass(frozen=True)
class Conclusion:
    tone: Literal["good", "bad", "open", ""]
    headline: str
    detail: str


TOO_FEW = Conclusion("open", "There is no estimate yet.", "The study has too few runs.")


def of_result(result: Result) -> Conclusion:
    (_, high), target = result.interval, result.target_beta
    figures = f"Pf = {probability_text(result.pf)}, β = {result.beta:.3f}."
    detail = f"The 95 % interval of Pf is {interval_text(Estimate(result.pf, result.interval))}."
    if result.status == Status.NO_FAILURE_FOUND:
        figures = f"Pf is below {probability_text(high)}, β above {reliability_index(high):.3f}."
        detail = "No run showed failure, so this rests on how far out the runs lie."
    if target is None:
        return _plain(result, figures, detail)
    detail = f"{figures} {detail} {_ending(result)}"
    if result.meets_target is None:
        return Conclusion(
            "open", f"Whether the target β ≥ {target:g} is met is not decided.", detail
        )
    if result.meets_target:
        return Conclusion("good", f"The target β ≥ {target:g} is met.", detail)
    return Conclusion("bad", f"The target β ≥ {target:g} is NOT met.", detail)


def of_tail(tail: Tail) -> Conclusion:
    rarest = tail.probabilities[-1]
    level, verb = tail.quantile(rarest), "exceeds" if tail.side == "upper" else "falls below"
    headline = f"The response {verb} {level.value:.5g} with a probability of {rarest:g}."
    detail = "The 95 % interval of that level is {:.5g} to {:.5g}.".format(*level.interval)
    return _plain(tail, headline, detail)


def of_curve(curve: Curve) -> Conclusion:
    places = [f"{curve.name} = {end:g}" for end in curve._range]
    ends = (
        f"below {curve.min_pf:g}" if each.interval[1] <= curve.min_pf else probability_text(each.pf)
        for each in map(curve.at, curve._range)
    )
    headline = "Pf is " + ", and ".join(map("{} at {}".format, ends, places)) + "."
    return _plain(curve, headline, "")


def of_design(best: Design) -> Conclusion:
    values = ", ".join(f"{name} = {value:.6g}" for name, value in best.parameters.items())
    detail = f"{values}, at a cost of {best.cost:.6g}. {_ending(best)}"
    if best.meets_target:
        return Conclusion("good", "This design meets its targets.", detail)
    if best.status == Status.INFEASIBLE:
        return Conclusion(
            "bad", "No design in the ranges is safe enough.", f"The safest is {detail}"
        )
    if best.meets_target is None:
        return Conclusion("open", "Whether this design meets its targets is not decided.", detail)
    return Conclusion("bad", "This design does NOT meet its targets.", detail)


def _plain(answer: Answer, headline: str, detail: str) -> Conclusion:
    """Where there is no target."""
    detail = f"{detail} {_ending(answer)}".strip()
    if answer.converged:
        return Conclusion("", headline, detail)
    return Conclusion("open", f"Not converged. {headline}", detail)


def _ending(answer: Answer) -> str:
    runs = f"{answer.n_calls:,} runs of the model"
    if answer.converged:
        return f"The study converged after {runs}."
    is_unfinished = answer.status in UNFINISHED
    unfinished = ", and the answer is provisional" * is_unfinished
    return f"After {runs} the status is {answer.status}{unfinished}."
