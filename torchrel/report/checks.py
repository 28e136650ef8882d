"""The checks that this study made, and what they cannot exclude.

Each sentence rests on something that the answer records. docs/method.md has the checks in full.
"""

from collections.abc import Iterator

from torchrel.explain.tables import Table
from torchrel.inputs.joint import joint_of
from torchrel.moments.estimate import Z_95
from torchrel.report.markup import Html, bullets, count, heading, paragraph, table
from torchrel.results.answer import Answer
from torchrel.results.final import FinalState
from torchrel.stopping.leads import MOST_INPUTS_TO_FOLLOW

Row = tuple[str, str]


def check_parts(
    answer: Answer, final: FinalState | None, own: list[Row], verified: bool
) -> list[Html]:
    """`own` are the checks that belong to the answer's question."""
    rows = list(_stop(answer, final, own))
    rows += _data(answer, final)
    rows.append(("Independent check", "Made: see its section." if verified else "None was made."))
    return [table(Table(rows))]


def _stop(answer: Answer, final: FinalState | None, own: list[Row]) -> Iterator[Row]:
    checks = answer._checks
    if checks.exact:
        yield "Exact sum", "Every combination of states was run, so Pf rests on no surrogate."
        return
    yield from own
    if checks.probes is None:
        stop = (answer._provenance.options.get("method") or {}).get("stopping", {}).get("kind")
        if stop in (None, "IntervalStop"):
            yield "Probes and audits", "None is on record."
        else:
            text = "takes the surrogate at its word. It makes no probes or audits, and does not"
            yield "Stopping rule", f"{stop} {text} widen the interval by the surrogate's errors."
        return
    if final is not None:
        yield "Predictions", _predictions(final)
    yield "Probes", _probes(answer)
    if answer.converged:
        text = "Passed. The answer held through further runs, made to test it."
    else:
        text = f"Not passed: the status is {answer.status}."
    yield "Confirmation", text


def _predictions(final: FinalState) -> str:
    errors = [error for margin in final.margins for error in margin.past.errors]
    if not errors:
        return (
            "No error is on record, so the surrogate's band is not widened. A run counts only if "
            "it is a few deviations from the limit state at most, or far short of its prediction."
        )
    inside = sum(abs(error) <= Z_95 for error in errors)
    widening = max(margin.past.widening for margin in final.margins)
    text = (
        f"Of {count(len(errors), 'value')} predicted before the run, {inside:,} lay in the "
        "surrogate's 95 % band. Those rightly predicted far from the limit state do not count. "
    )
    if round(widening, 1) == 1:
        return text + "Its recent errors call for no widening."
    return text + f"For its recent errors, its deviations are widened up to {widening:.1f} times."


def _probes(answer: Answer) -> str:
    probes, coverage = answer._checks.probes, answer._checks.coverage
    text = f"{count(probes, 'run') if probes else 'No run'} went to a search for missed modes."
    if coverage is None or answer.status == "no_failure_found":
        return text
    # Rounded down, so that 100 % means all.
    return (
        f"{text} A steep, flat mode as likely as the known ones would have shown in some run in "
        f"about {int(100 * coverage)} % of directions."
    )


def _data(answer: Answer, final: FinalState | None) -> Iterator[Row]:
    if answer.n_failed:
        as_failure = answer._provenance.options.get("on_error") == "failure"
        fate = "A region of such runs counts as failure." if as_failure else "They were skipped."
        yield "Failed runs", f"{answer.n_failed:,} of {answer.n_calls:,} gave no value. {fate}"
    if given := answer.origins.count("given"):
        text = f"{given:,} of {count(answer.n_calls, 'run')} came as data. "
        if final and final.sources.set_aside:
            text += f"New runs contradict them, and {len(final.sources.set_aside):,} are left out."
        elif final and final.sources.doubted is not None:
            text += "They are in doubt, and were not yet run again."
        else:
            text += "They are taken to come from this model."
        yield "Given data", text


def limit_parts(answer: Answer, final: FinalState | None) -> list[Html]:
    return [
        heading("What the checks cannot exclude"),
        paragraph(
            "" if answer._checks.exact else "A 95 % interval here is a model's statement about the "
            "surrogate's error and the sampling error, and not a bound.",
            "The following lie outside it.",
            kind="lead",
        ),
        bullets(_limits(answer, final)),
    ]  # fmt: skip


def _limits(answer: Answer, final: FinalState | None) -> Iterator[str]:
    joint, options = joint_of(answer._space), answer._provenance.options
    yield (
        "Errors in the model or in the distributions. Both are taken as true. A mesh error, or a "
        "wrong tail, can move a small probability by far more than its interval."
    )
    if answer._checks.exact:
        return
    yield (
        "A failure mode that left no trace in any run, which would make the probability too low. "
        f"{_missed_modes(answer)} A small island of failure with no slope towards it is likely to "
        "be missed, as is a narrow band of one input in which the model behaves differently."
    )
    if options.get("noise") or (final and any(each.fitted.scatter for each in final.margins)):
        yield "The effect of noise. Where the model scatters, the answer is for its smooth part."
    if len(answer._told.margins) > 1:
        yield "Correlation between the errors of separate margins' surrogates."
    for name in joint.fields:
        lost = 100 * (1 - answer._space.variables[name].variance)
        if lost > 1e-6:
            yield f"The {lost:.2g} % of the variance of the field {name} that its terms leave out."
    if options.get("bounds"):
        yield "What the model does beyond the bounds. It is taken to be as at the nearest bound."


def _missed_modes(answer: Answer) -> str:
    dim = answer._space.dim
    if answer._checks.probes is None:
        return "No probe looked for one."
    if not answer.converged:
        return "The study did not converge, so the search for one may be incomplete."
    if dim > MOST_INPUTS_TO_FOLLOW:
        return f"In {dim} dimensions, one is found only if the model slopes towards it at a run."
    return "The search can miss a mode that begins to govern only at its own limit state."
