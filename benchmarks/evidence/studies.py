"""One study of a structure, and how it compares with the reference."""

from typing import Any

import numpy as np
from scipy import special

import torchrel as tr
from benchmarks import harness
from benchmarks.evidence.problems import STRUCTURES
from benchmarks.evidence.references import reference
from benchmarks.store import Record, Store

STORE = Store("evidence", key=("problem", "seed", "device"))
MAX_CALLS, ANNUAL_BETA = 200, 4.2


def answer_of(problem: str, **options: Any) -> Any:
    structure = STRUCTURES[problem]
    options = {"given": structure.given, "system": structure.system, "progress": False} | options
    if structure.years:
        options["renewed"] = structure.renewed
        return tr.lifetime(structure.g, structure.inputs, structure.years, **options)
    return tr.analyze(structure.g, structure.inputs, **options)


def measure(problem: str, seed: int, device: str, max_calls: int = MAX_CALLS) -> Record:
    """The checked values are Pf with the evidence and without it, or both Pf of every year."""
    truth = reference(problem)
    with harness.stopwatch() as times:
        answer = answer_of(problem, seed=seed, device=device, max_calls=max_calls)
    record = times | {"status": answer.status, "calls": answer.n_calls}
    if isinstance(answer, tr.Lifetime):
        years = range(1, answer.years + 1)
        found = [*map(answer.at, years), *map(answer.annual, years)]
        true = [*truth["at"], *truth["annual"]]
        last = int((np.cumsum(truth["annual"] > special.ndtr(-ANNUAL_BETA)) == 0).sum())
        until = answer.until(annual_beta=ANNUAL_BETA)
        record["until"] = [last, until.value, *until.interval]
    else:
        found, true = [answer, answer.prior], [truth["pf"], truth["prior"]]
        record["likelihood_error"] = round(answer.evidence.likelihood / truth["likelihood"] - 1, 4)
    pairs = list(zip(found, true, strict=True))
    return record | {
        "errors": [round(each.pf / value - 1, 4) for each, value in pairs],
        "covers": [int(each.interval[0] <= value <= each.interval[1]) for each, value in pairs],
    }
