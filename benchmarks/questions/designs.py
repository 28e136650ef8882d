"""`design`, against the true optimum. The true β of each answer is sampled from g itself."""

import math
from typing import Any

import numpy as np

from benchmarks.questions import truth, tuned, unseen
from benchmarks.questions.program import Program, Summary, by_group, costs, timed
from benchmarks.questions.references import stored
from benchmarks.report.text import Measure, share
from benchmarks.store import Record, Store

STORE = Store("designs", key=("problem", "seed", "device"))
CASES = {case.name: case for case in (*tuned.designs(), *unseen.designs())}
GROUPS = {"tuned": [c.name for c in tuned.designs()], "unseen": [c.name for c in unseen.designs()]}


def measure(problem: str, seed: int, device: str) -> Record:
    case = CASES[problem]

    def read(design: Any) -> Record:
        parameters = {name: float(value) for name, value in design.parameters.items()}
        slacks = np.atleast_1d(case.constraints(**parameters)) if case.constraints else [0]
        return {
            "parameters": parameters,
            "cost": case.cost(**parameters),
            "allowed": bool(min(slacks) >= -1e-6),
            "meets_target": design.meets_target,
            "betas": [round(float(it.beta), 4) for it in design.components.values()],
            "true_betas": [round(it, 4) for it in truth.betas(case, parameters)],
        }

    return timed(case.solve, case.model, read, seed=seed, device=device)


def excess(run: Record) -> float:
    """The cost over the optimum's, less 1."""
    return run.get("cost", math.inf) / stored()[run["problem"]]["cost"] - 1


def reserve(run: Record) -> float:
    """The least true β, less the target."""
    return min(run.get("true_betas", [-math.inf])) - CASES[run["problem"]].beta


def cheap(run: Record) -> bool:
    return abs(excess(run)) <= 0.01


def safe(run: Record) -> bool:
    return reserve(run) >= -0.02 and run["allowed"]


def describe(run: Record) -> str:
    line = f"cost {excess(run):+.2%}, true β {reserve(run):+.3f}"
    return line + " MISSED" * (not (cheap(run) and safe(run)))


def measures(runs: list[Record]) -> list[Measure]:
    return [
        share("Cost within 1 % of the optimum", list(map(cheap, runs)), None),
        share("True β at most 0.02 below the target", list(map(safe, runs)), None),
        share(
            "Cost within 1 % and β within 0.02",
            [cheap(run) and safe(run) for run in runs],
            ("≥", 0.95),
        ),
        *costs(runs, {name: case.calls for name, case in CASES.items()}),
    ]


def summary(records: list[Record]) -> Summary:
    return by_group(GROUPS, measures, records)


if __name__ == "__main__":
    Program(STORE, GROUPS, measure, describe, summary).main(__doc__)
