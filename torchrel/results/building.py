"""Builds answers from the last step of a study.

The functions named `…_fields` return the keywords that every `Answer` is constructed with. A
question adds those of its own kind of answer.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchrel._base import Note, Status, warn
from torchrel.learning.cases import Case
from torchrel.learning.question import TooFewRuns
from torchrel.learning.sources import Sources
from torchrel.learning.state import Iteration
from torchrel.learning.subsystems import MOST_SEPARATE
from torchrel.moments.estimate import Estimate
from torchrel.pools import Domain
from torchrel.results.advice import notes_on
from torchrel.results.answer import AnswerRecord, Checks, record_of
from torchrel.results.components import Components
from torchrel.results.final import FinalState, WithScatter
from torchrel.results.result import Result, WeightedPoints
from torchrel.stopping.interval_stop import IntervalState
from torchrel.stopping.probes import coverage

Fields = dict[str, Any]


def run_fields(domain: Domain, sources: Sources, status: Status, notes: Sequence[Note]) -> Fields:
    """Describe the runs of a study, and warn of the notes that need action.

    Args:
        domain: The space that the runs were recorded in.
        sources: The runs.
        status: How the study ends.
        notes: The answer's notes.

    Returns:
        The fields of an answer that has no surrogate.
    """
    record, device = AnswerRecord(domain.inputs, sources), domain.draws.device
    told = record.runs
    return {
        "status": status,
        "n_calls": len(told),
        "n_failed": int((~told.succeeded).sum()),
        "n_coarse_calls": len(sources.coarse.told) if sources.coarse else 0,
        "X": told.x.to(device),
        "y": (told.y if len(told.margins) > 1 else told.y[:, 0]).to(device),
        "origins": told.origins,
        "notes": issued(notes, status),
        "seed": domain.draws.seed,
        "_record": record,
    }


def empty_fields(runs: TooFewRuns, status: Status) -> Fields:
    """Return the fields of an answer whose `runs` are too few for an estimate."""
    text = (
        f"There is no estimate yet: the first surrogate needs {runs.needed} runs that succeeded, "
        f"and has {runs.sources.usable}. Raise max_calls, or tell more points."
    )
    on_sources = runs.sources.notes() if runs.sources.set_aside else []
    return run_fields(runs.domain, runs.sources, status, [Note(text), *on_sources])


def case_fields(
    case: Case, status: Status, own: Iterable[Note], pf: float | None = None, exact: bool = False
) -> Fields:
    """Describe the runs, the surrogates and the stopping rule's checks, and collect the notes.

    Args:
        case: The failure probability for which the checks were made.
        status: How the study ends.
        own: The question's own notes. Any note that needs action is issued as a warning.
        pf: The Pf that a region without values is compared with, if not that of `case`.
        exact: Whether Pf is a sum over discrete states that were all run.

    Returns:
        The fields of an answer that has surrogates.
    """
    notes = notes_on(case, status, case.estimate.pf if pf is None else pf, own)
    known, fits, state = case.known, case.known.fits, case.verdict.state
    label = "{}: " if len(fits.outputs) > 1 else ""
    forms = [label.format(each.name) + margin.fitted.description for each, margin in fits.outputs]
    noisy = known.noisy or any(margin.fitted.remark for margin in fits.margins)
    errors = tuple(margin.past for _, margin in fits.outputs)
    checks = Checks(exact=exact, errors=errors, noisy=noisy)
    if isinstance(state, IntervalState):
        probed_pf = case.assessment.goal.probed_pf(case.estimate)
        covered = None if probed_pf is None else coverage(case.assessment.local, probed_pf)
        held = case.goal.checked and case.status == Status.CONVERGED and status != Status.RUNNING
        checks = replace(checks, probes=state.probed, coverage=covered, confirmed=held)
    fields = run_fields(fits.domain, known.sources, status, notes)
    return with_record(fields, checks=checks) | {"surrogate": "; ".join(forms)}


def with_record(fields: Fields, **entries: Any) -> Fields:
    """Return `fields` with these `entries` set in the `AnswerRecord` among them."""
    return fields | {"_record": replace(fields["_record"], **entries)}


def result_of(case: Case, estimate: Estimate, fields: Fields) -> Result:
    """Build the `Result` for one failure probability.

    Args:
        case: That probability, on its final pool.
        estimate: The Pf and the interval to report.
        fields: What `case_fields` returned, and any further keywords of `Result`.

    Returns:
        The result. With many margins, their models and estimates are computed on demand.
    """
    known, names, components = case.known, case.data.margins, Components.of(case)
    models, estimates = components.models, components.estimates
    if len(names) <= MOST_SEPARATE:
        models, estimates = dict(models), dict(estimates) if len(names) > 1 else {}
    runs, scattered = known.sources.told, with_scatter(case)
    final = FinalState(case.fits, case.pool, runs, known.on_error, components, scattered)
    return Result(
        **with_record(fields, final=final),
        inputs=case.fits.domain.inputs,
        pf=estimate.pf,
        interval=estimate.interval,
        history=(*known.history, Iteration(known.step, estimate.pf, estimate.interval)),
        model=models[names[0]] if len(names) == 1 else models,
        pool=pool_of(case),
        components=estimates,
    )


def pool_of(case: Case) -> WeightedPoints:
    """Return the pool of `case` in physical units, on the study's device."""
    domain, device = case.fits.domain, case.fits.domain.draws.device
    x = domain.inputs.to_physical(domain.of_inputs(case.pool.u).to(device))
    return WeightedPoints(x, case.pool.weights.to(device))


def with_scatter(case: Case) -> WithScatter | None:
    """Return the Pf of `case` with g's scatter, if that is counted or has an effect."""
    if not (case.fits.counted_scatter or case.scatter_matters):
        return None
    counted = case.reading(with_scatter=True)
    return WithScatter(counted.estimate, counted.pool, counted.fits.domain)


def completed(
    answer: Any, notes: Sequence[Note], options: Fields, fingerprint: str | None, path: Path | None
) -> Any:
    """Add to an answer what its question does not know of.

    Args:
        answer: As the question built it.
        notes: Further notes. Those that need action are issued as warnings.
        options: The study's options, as in its journal.
        fingerprint: The digest of g, if one was taken.
        path: The study's directory, if it has one.

    Returns:
        A copy of the answer with those additions.
    """
    record = replace(record_of(answer), options=options, fingerprint=fingerprint, directory=path)
    return replace(answer, notes=(*answer.notes, *issued(notes, answer.status)), _record=record)


def issued(notes: Sequence[Note], status: str) -> tuple[str, ...]:
    """Return the notes' texts, and warn of those that need action once the study has ended."""
    for note in notes:
        if note.warns and status != Status.RUNNING:
            warn(note.text)
    return tuple(note.text for note in notes)
