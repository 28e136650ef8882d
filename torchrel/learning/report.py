"""Turns a case into the fields, the notes and the result that users see."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchrel._base.devices import to_device
from torchrel._base.status import Status
from torchrel._base.warning import ReliabilityWarning
from torchrel.inputs.derived.notes import failure_notes, input_warnings
from torchrel.learning.cases import NOTEWORTHY, Case
from torchrel.learning.components import Components, Models
from torchrel.learning.subsystems import MOST_SEPARATE
from torchrel.moments.estimate import Estimate
from torchrel.pools.domain import Domain
from torchrel.records.data import Evaluations
from torchrel.results import advice
from torchrel.results.advice import Note
from torchrel.results.answer import Answer, Checks
from torchrel.results.final import FinalState
from torchrel.results.result import Iteration, Result, WeightedPoints
from torchrel.stopping.interval_stop import IntervalState
from torchrel.stopping.probes import coverage, unreached


def common_fields(
    domain: Domain, told: Evaluations, status: Status, notes: list[Note]
) -> dict[str, Any]:
    """What every answer has of its runs. It also warns of the notes that need action."""
    _warn(notes, status)
    told = to_device(told, domain.draws.device)
    return {
        "status": status,
        "n_calls": len(told),
        "n_failed": int((~told.succeeded).sum()),
        "X": told.x,
        "y": told.y if len(told.margins) > 1 else told.y[:, 0],
        "origins": told.origins,
        "notes": tuple(note.text for note in notes),
        "seed": domain.draws.seed,
        "_told": told,
        "_space": domain.inputs,
    }


def with_notes(build: Callable[[Status], Answer], notes: list[Note], status: Status) -> Answer:
    """Build an answer, and add notes that its question does not know of.

    Args:
        build: A function from the status to the answer.
        notes: The further notes. Those that need action are also issued as warnings.
        status: How the study ends.

    Returns:
        The answer with those notes after its own.
    """
    answer = build(status)
    _warn(notes, status)
    return replace(answer, notes=(*answer.notes, *(note.text for note in notes)))


def _warn(notes: list[Note], status: Status) -> None:
    for note in notes:
        if note.warns and status != Status.RUNNING:
            warnings.warn(note.text, ReliabilityWarning, stacklevel=advice.caller_level())


def answer_fields(case: Case, status: Status, notes: list[Note]) -> dict[str, Any]:
    """All that an `Answer` has. `case` is the one that the checks were made on."""
    known, state = case.known, case.verdict.state
    pairs = zip(known.fits.subsystems, known.fits.margins, strict=True)
    forms = [f"{subsystem.name}: {margin.fitted.description}" for subsystem, margin in pairs]
    surrogate = "; ".join(forms) if len(forms) > 1 else known.fits.margins[0].fitted.description
    checks = Checks(
        errors=tuple(margin.past for margin in known.fits.margins),
        noisy=known.noisy or any(margin.fitted.scatter for margin in known.fits.margins),
    )
    if isinstance(state, IntervalState):
        stake = case.assessment.goal.stake(case.estimate)
        checks = replace(
            checks,
            probes=state.probed,
            coverage=None if stake is None else coverage(case.assessment.own, stake),
            confirmed=case.goal.checked
            and case.status == Status.CONVERGED
            and status != Status.RUNNING,
        )
    fields = common_fields(known.fits.domain, known.sources.told, status, notes)
    return fields | {"surrogate": surrogate, "_checks": checks, "_sources": known.sources}


def notes_on_runs(case: Case, status: Status, pf: float) -> list[Note]:
    """Those that do not depend on the question. Regions without values are weighed against `pf`."""
    known, pool, domain = case.known, case.pool, case.fits.domain
    notes = []
    for subsystem, margin in zip(known.fits.subsystems, known.fits.margins, strict=True):
        notes += advice.on_margin(subsystem.name, margin, status)
    skipped = case.skipped if case.skips_region else None
    notes += advice.on_failed_runs(case.data, skipped, known.on_error, status)
    if domain.bounds and domain.bounds.probability > NOTEWORTHY * known.rtol * pf:
        notes.append(advice.outside_bounds(domain.bounds.probability, status))
    # These were issued as warnings before the first run.
    notes += [Note(text, warns=False) for text in input_warnings(domain.inputs)]
    on_inputs = failure_notes(domain.inputs, pool.u, pool.weights * pool.probability)
    return notes + [Note(note.text, note.needs_action) for note in on_inputs]


def notes_on_status(case: Case, status: Status) -> list[Note]:
    return advice.on_status(status, case.known.step) + case.known.sources.notes()


def notes_on_sign(case: Case, status: Status, pf: float, *, all_seen: bool = False) -> list[Note]:
    """For a g that may have the wrong sign. With `all_seen`, no failure can have been missed."""
    data, failing, notes = case.data, case.assessment.failing, []
    if not (failing.any() or all_seen):
        note = advice.no_failure(data, unreached(case.assessment.own)[0])
        notes.append(replace(note, warns=status != Status.CONVERGED))
    median = case.pool.probability_at(torch.zeros_like(data.u[:1]))
    return notes + advice.on_sign(data, failing, bool(median > 0.5), pf)


def components_of(case: Case) -> Components:
    return Components(
        case.data, case.fits, case.assessment, case.known.parts.pool, case.sampling_cov
    )


def result_of(case: Case, estimate: Estimate, fields: dict[str, Any]) -> Result:
    """The `Result` of a refined case, which takes those `fields`."""
    known, fits, pool = case.known, case.fits, case.pool
    inputs, device, names = fits.domain.inputs, fits.domain.draws.device, case.data.margins
    components = components_of(case)
    models, few = Models(components), len(names) <= MOST_SEPARATE
    sources = known.sources
    if fits.embedding:
        told = sources.told
        sources = replace(sources, told=replace(told, u=fits.embedding.inverse(told.x, told.u)[0]))
    return Result(
        **fields,
        inputs=inputs,
        pf=estimate.pf,
        interval=estimate.interval,
        history=(*known.history, Iteration(known.step, estimate.pf, estimate.interval)),
        model=models[names[0]] if len(names) == 1 else dict(models) if few else models,
        pool=WeightedPoints(inputs.to_physical(pool.u.to(device)), pool.weights.to(device)),
        components={} if len(names) == 1 else dict(components) if few else components,
        _final=FinalState(
            fits.domain, fits.locate, pool, fits.system, fits.subsystems, fits.margins, sources,
            known.on_error, components,
        ),
    )  # fmt: skip
