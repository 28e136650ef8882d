"""The notes of an answer: what went wrong or needs a second look, and what the user can do."""

from collections.abc import Iterable, Iterator

import torch

from torchrel._base import UNFINISHED, Note, Status
from torchrel.inputs import failure_notes, input_warnings
from torchrel.learning.cases import Case, Knowledge
from torchrel.learning.checks.periods import period_notes
from torchrel.learning.plateaus import never_safe
from torchrel.learning.sources import row_words
from torchrel.learning.unfinished import runs_to_go
from torchrel.learning.valueless import NOTEWORTHY
from torchrel.results.evidence import evidence_notes
from torchrel.results.scatter import scatter_model_notes
from torchrel.stopping.probes import unexplored

# A surrogate whose errors stay this many times its own standard deviation does not fit g.
_MISFIT = 2.5
# If the inputs' medians fail, a Pf over `_LIKELY` gets a note that g may have the wrong sign, and
# one over `_NEARLY_SURE` a warning.
_LIKELY, _NEARLY_SURE = 0.55, 0.9


def notes_on(case: Case, status: Status, pf: float, own: Iterable[Note]) -> list[Note]:
    """Collect all notes of an answer.

    Args:
        case: The failure probability for which the stopping rule's checks were made.
        status: How the study ends.
        pf: The probability with which that of a region without values is compared.
        own: The notes that belong to the question.

    Returns:
        The notes on the status and on unused runs, then `own`, and then those on the surrogates, on
        runs without a value and on the inputs.
    """
    known, pool, domain = case.known, case.pool, case.fits.domain
    notes = [*_on_status(status, known.step), *evidence_notes(case, status), *known.sources.notes()]
    notes += [*own, *_on_surrogates(case, status), *period_notes(known)]
    notes += [*_on_censored_runs(known), *_on_failed_runs(case, status)]
    if known.noise == "aleatory":
        notes += scatter_model_notes(case)
    if (outside := case.valueless.outside) > NOTEWORTHY * known.rtol * pf:
        notes.append(Note(outside_bounds(outside), status != Status.CONVERGED))
    # These were issued as warnings before the first run, so they are not issued again.
    notes += [Note(text, warns=False) for text in input_warnings(domain.inputs)]
    failure_weights = pool.weights * pool.probability
    return notes + failure_notes(domain.inputs, domain.of_inputs(pool.u), failure_weights)


def sign_notes(case: Case, status: Status, pf: float, all_seen: bool = False) -> Iterator[Note]:
    """Look for signs that g has failure and safety the wrong way round.

    Args:
        case: The failure probability.
        status: How the study ends.
        pf: The Pf that is reported.
        all_seen: Whether every possible point was run, so that no failure can have been missed.

    Yields:
        A note if no run failed, and one if g seems to fail where it should not.
    """
    data, failing = case.data, case.assessment.failing
    if not (failing.any() or all_seen):
        yield Note(
            f"No run gave g ≤ 0. They lay up to {float(data.u.norm(dim=1).max()):.1f} standard "
            f"deviations out, and {unexplored(case.assessment.local)[0]:.1f} or more in 95 % of "
            "directions; the interval allows for a failure mode just beyond. Failure is g ≤ 0: "
            "check the sign and units of g, or tell the study a point that fails.",
            warns=status != Status.CONVERGED,
        )
    median_fails = case.pool.probability_at(torch.zeros_like(data.u[:1])) > 0.5
    y = data.y[data.succeeded]
    all_failed = "Every run gave g ≤ 0. " if failing[data.succeeded].all() else ""
    if median_fails and ((y == 0) | (y == 1)).all() and not data.bounded.any():
        yield Note(
            f"{all_failed}g gives only 0 or 1, and 0 at the inputs' medians, so it looks like a "
            "failure flag. Failure is g ≤ 0, which counts 0 as failure. Return a margin such as "
            "capacity minus demand, or else +1 for pass and −1 for fail."
        )
    elif cut_off := never_safe(data.observations()):
        yield Note(
            f"{all_failed}{data.margins[cut_off[0]]} is exactly 0 in many runs and never above, as "
            "-max(0, excess) is. An exact 0 counts as failure, so it fails everywhere. Return "
            "the margin before it is cut off, such as capacity minus demand."
        )
    elif all_failed:
        yield Note(f"{all_failed}Failure is g ≤ 0: check the sign of g.")
    elif median_fails and pf > _LIKELY:
        yield Note(
            "The structure fails at the inputs' medians. Failure is g ≤ 0, as for capacity minus "
            "demand: check the sign of g, and the units of the inputs.",
            warns=pf > _NEARLY_SURE,
        )


def outside_bounds(probability: float) -> str:
    """Return the text of the note that the inputs leave their bounds with this `probability`."""
    return (
        f"The inputs lie outside the bounds with a probability of {probability:.2g}, which matters "
        "beside Pf. There g is taken to be as at the nearest bound, and the interval allows for "
        "all of it being safe or unsafe. Widen the bounds, or use a distribution that keeps within "
        "them, such as LogNormal or TruncatedNormal."
    )


def runs_to_go_notes(case: Case, status: Status) -> Iterator[Note]:
    """Say how many more runs an unfinished study would take to meet its goal."""
    if status not in UNFINISHED or not case.assessment.calibrated:
        return
    if case.assessment.failing.any() and case.expected.pf > 0:
        runs = runs_to_go(case.expected, case.goal, case.known.step)
        text = f"The goal would take about {runs:,} more runs, give or take a factor of 3."
    else:
        text = "No failure is known yet, so it is too early to say how many runs the goal takes."
    yield Note(text, warns=False)


def _on_status(status: Status, calls: int) -> Iterator[Note]:
    if status == Status.MAX_CALLS:
        yield Note(
            f"The budget ended after {calls} calls, before the stopping rule was met. "
            "Raise max_calls or rtol; with directory= or data=, the calls so far count."
        )
    if status == Status.POOL_TOO_SMALL:
        yield Note(
            "The pool holds too few failures: its sampling error alone is too large. Use a larger "
            "or growing pool, or raise rtol. The default ImportancePool reaches a Pf of about "
            "1e-18."
        )


def _on_surrogates(case: Case, status: Status) -> Iterator[Note]:
    for subsystem, margin in case.known.fits.outputs:
        name, fitted, widening = subsystem.name, margin.fitted, margin.past.widening
        if fitted.sign_only and fitted.form is None:
            yield Note(
                f"Only the sign of {name} was used, because it jumps or is flat at the limit "
                "state. A continuous margin, such as capacity minus demand, needs far fewer "
                "calls; if it switches between several, return them all and set system=."
            )
            continue
        if fitted.remark:
            yield Note(f"{name} {fitted.remark}", warns=False)
        if status == Status.MAX_CALLS and widening > _MISFIT:
            yield Note(
                f"The surrogate does not fit {name}: its recent errors were "
                f"{widening:.1f} times what it expected, and the interval is widened by "
                "that. If it is a minimum or maximum of several margins, return them all."
            )


def _on_censored_runs(known: Knowledge) -> Iterator[Note]:
    """Say which runs were taken as bounds, and why."""
    data, plateaus, sources = known.data, known.fits.plateaus, known.sources
    rows = data.u.new_tensor(sources.believed).long()
    causes = {"returned a bound": rows[data.bounded].tolist()}
    if plateaus:
        on = plateaus.holds(data.observations())
        columns = on.any(0).nonzero()[:, 0].tolist()
        which = f"{len(columns):,} margins" if len(columns) > 1 else data.margins[columns[0]]
        if len(columns) == 1 and plateaus.ramps:
            names = known.fits.domain.inputs.random_names
            which += f" that moves with {names[plateaus.ramps[0].column]}"
        elif len(columns) == 1:
            levels = sources.told.y[rows[on.any(1)], columns[0]].unique().tolist()
            which += f", at {' or '.join(f'{level:g}' for level in levels)}"
        causes[f"lay on a floor or a ceiling of {which}"] = rows[on.any(1)].tolist()
    causes["gave no value where g is expected to fail"] = list(sources.collapses)
    listed = [f"{len(own)} {cause} ({row_words(own)})" for cause, own in causes.items() if own]
    if listed and known.parts.surrogate.takes_bounds:
        text = f"These runs were learnt as bounds, with rows counted from 0: {'; '.join(listed)}."
        yield Note(text, warns=False)
    elif listed:
        yield Note(
            f"Of the runs, {listed[0]}. Your own surrogate takes only values, so it got each bound "
            "as a value of the same sign. That costs calls, and its predictions beyond a bound are "
            "wrong. AutoKriging and FixedKriging learn from bounds."
        )


def _on_failed_runs(case: Case, status: Status) -> Iterator[Note]:
    if not (reasons := [error for error in case.data.errors if error is not None]):
        return
    first = reasons[0].strip().partition("\n")[0]
    count = f"{len(reasons)} of {len(case.data)} runs gave no value (the first: {first})."
    retry = "After mending the solver, pass retry_failed=True to run them again."
    as_failure = ' If a failed run means that the structure fails, pass on_error="failure".'
    if case.known.sources.undecided:
        retry, as_failure = "To decide a run, AtLeast needs 0 or more, and AtMost 0 or less.", ""
    if case.known.on_error == "failure":
        yield Note(f"{count} Their region counts as failure. {retry}", warns=False)
    elif not case.valueless.skips_crashes:
        yield Note(f"{count} They form no region, and were skipped. {retry}", warns=False)
    else:
        skipped = case.valueless.skipped
        yield Note(
            f"{count} They cluster in a region of probability about {skipped:.2g} that is "
            "left undecided, and the interval allows for all of it being safe or unsafe. "
            f"{retry}{as_failure}",
            warns=status != Status.CONVERGED,
        )
