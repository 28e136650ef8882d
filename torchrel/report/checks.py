"""The report's section on the checks that the study made, and on what they cannot exclude.

Each sentence rests on something in the answer's record. docs/method.md describes the checks.
"""

from collections.abc import Iterator, Sequence

from torchrel._base import Status
from torchrel.inputs import joint_of
from torchrel.models.calibrated.calibration import PredictionErrors
from torchrel.moments.estimate import Z_95
from torchrel.report.markup import Html, bullets, count, heading, paragraph, table
from torchrel.results import Answer, AnswerRecord, Verification, record_of
from torchrel.results.display import Row
from torchrel.stopping.follow_ups import MOST_INPUTS_TO_FOLLOW

_OUTCOMES = {True: "agree with", False: "CONTRADICT", None: "neither confirm nor contradict"}


def check_table(answer: Answer, own: list[Row], check: Verification | None) -> Html:
    """Tabulate the checks behind an answer.

    Args:
        answer: The answer.
        own: The rows that belong to its question.
        check: Its verification, if the report includes one.

    Returns:
        A table with a row for each check.
    """
    independent = "None is part of this report."
    if check is not None:
        outcome = _OUTCOMES[check.agrees]
        independent = f"{count(check.n_calls, 'further run')} {outcome} the answer."
    rows = [*_stopping_rows(answer, own), *_data_rows(answer)]
    return table([*rows, ("Independent check", independent)])


def _stopping_rows(answer: Answer, own: list[Row]) -> Iterator[Row]:
    checks, options = record_of(answer).checks, record_of(answer).options
    if checks.exact:
        yield "Exact sum", "Every combination of states was run, so Pf rests on no surrogate."
        return
    yield from own
    if checks.probes is None:
        stop = (options.get("method") or {}).get("stopping", {}).get("kind")
        if stop in (None, "IntervalStop"):
            yield "Probes and audits", "None is on record."
        else:
            text = "takes the surrogate at its word. It makes no probes or audits, and does not"
            yield "Stopping rule", f"{stop} {text} widen the interval by the surrogate's errors."
        return
    yield "Predictions", _predictions(checks.errors)
    yield "Probes", _probes(answer)
    text = "Not completed." + f" The status is {answer.status}." * (not answer.converged)
    if checks.confirmed and answer.status in (Status.CONVERGED, Status.INFEASIBLE):
        text = "Passed. The answer held through further runs (audits), made to test it."
    yield "Confirmation", text


def _predictions(past: Sequence[PredictionErrors]) -> str:
    """Say how well the surrogates predicted new runs, and whether their bands were widened."""
    errors = [error for each in past for error in each.errors]
    if errors:
        inside = sum(abs(error) <= Z_95 for error in errors)
        values = count(len(errors), "value")
        text = f"Of {values} predicted before the run, {inside:,} lay in the surrogate's 95 % band."
    else:
        text = "No prediction error is on record."
    text += " Only runs near the limit state count, and those far short of their prediction."
    widest = max(past, key=lambda each: each.widening, default=PredictionErrors())
    if round(widest.widening, 1) == 1:
        return f"{text} The band is not widened."
    cause = "its recent errors" if widest.widening > widest.least else "its few runs in many inputs"
    return f"{text} For {cause}, the surrogate's band is widened up to {widest.widening:.1f} times."


def _probes(answer: Answer) -> str:
    probes, coverage = record_of(answer).checks.probes, record_of(answer).checks.coverage
    text = f"{count(probes, 'run') if probes else 'No run'} went to a search for missed modes."
    if coverage is None or answer.status == Status.NO_FAILURE_FOUND:
        return text
    # Rounded down, so that 100 % means all.
    return (
        f"{text} A further steep mode with a plane limit state, about as likely as the known ones "
        f"or the target, would have shown in a run in about {int(100 * coverage)} % of directions."
    )


def _data_rows(answer: Answer) -> Iterator[Row]:
    if answer.n_failed:
        as_failure = record_of(answer).options.get("on_error") == "failure"
        fate = "A region of such runs counts as failure." if as_failure else "They were skipped."
        yield "Failed runs", f"{answer.n_failed:,} of {answer.n_calls:,} gave no value. {fate}"
    if given := answer.origins.count("given"):
        text = f"{given:,} of {count(answer.n_calls, 'run')} came as data. "
        sources = record_of(answer).sources
        if sources.corrected:
            text += f"They correct the values of {count(len(sources.corrected), 'earlier run')}. "
        if left_out := sources.distrusted:
            text += f"New runs contradict them, and the answer leaves out {len(left_out):,}."
        elif sources.checked:
            text += f"Of those, {len(sources.checked)} gave the same values when run again."
        else:
            text += "They are taken to come from this model."
        yield "Given data", text


def limit_parts(record: AnswerRecord) -> list[Html]:
    """Return the heading and the list of the errors that an answer's interval does not cover."""
    opening = paragraph(
        "A 95 % interval here estimates the surrogate's error and the sampling error. It is not a "
        "guaranteed bound, and it does not cover the following.",
        kind="lead",
    )
    openings = [] if record.checks.exact else [opening]
    return [heading("What the checks cannot exclude"), *openings, bullets(_limits(record))]


def _limits(record: AnswerRecord) -> Iterator[str]:
    joint, options = joint_of(record.space), record.options
    yield (
        "Errors in the model or in the distributions. Both are taken as true. A mesh error, or a "
        "wrong tail, can move a small probability by far more than its interval."
    )
    if record.checks.exact:
        return
    yield (
        "A failure mode that left no trace in any run, which would make the probability too low. "
        f"{_missed_modes(record)} A small island of failure with no slope towards it is likely to "
        "be missed, as is a narrow band of one input in which the model behaves differently."
    )
    if options.get("noise") == "aleatory":
        yield (
            "A scatter of the model that is not normal, on the scale that the surrogate is fitted "
            "on. The runs say little about its far tail."
        )
    elif record.checks.noisy:
        yield "The effect of noise. Where the model scatters, the answer is for its smooth part."
    if record.sources.given:
        yield (
            "A wrong error of a measurement, or errors that several have in common. Each is taken "
            "as stated, and as independent of the others."
        )
    if len(record.sources.told.margins) > 1:
        yield "Correlation between the errors of separate margins' surrogates."
    for name in joint.fields:
        lost = 100 * (1 - record.space.variables[name].variance)
        if lost > 1e-6:
            yield f"The {lost:.2g} % of the variance of the field {name} that its terms leave out."
    if set(options.get("bounds", ())) - set(options.get("question", {}).get("ranges", ())):
        yield "What the model does beyond the bounds. It is taken to be as at the nearest bound."


def _missed_modes(record: AnswerRecord) -> str:
    dim = record.space.dim
    if record.checks.probes is None:
        return "No probe looked for one."
    if not record.checks.confirmed:
        return "The answer was not confirmed, so the search for one may be incomplete."
    if dim > MOST_INPUTS_TO_FOLLOW:
        return f"In {dim} dimensions, one is found only if the model slopes towards it at a run."
    return "The search can miss a mode that begins to govern only at its own limit state."
