"""`design` from stock, against trying every combination on the true g."""

import math
from typing import Any

from benchmarks.questions import stock_cases, truth
from benchmarks.questions.program import Program, Summary, by_group, costs, timed
from benchmarks.questions.references import stored
from benchmarks.report.text import Measure, share, worst
from benchmarks.store import Record, Store

STEP_SECONDS = 1.5
STORE = Store("stock", key=("problem", "seed", "device"))
_GROUPS = {"tuned": stock_cases.tuned(), "unseen": stock_cases.unseen()}
CASES = {case.name: case for cases in _GROUPS.values() for case in cases}
GROUPS = {group: [case.name for case in cases] for group, cases in _GROUPS.items()}


def measure(problem: str, seed: int, device: str) -> Record:
    case, best = CASES[problem], stored()[problem]

    def read(design: Any) -> Record:
        parameters = dict(design.parameters)
        is_known = parameters == best["parameters"]
        return {
            "parameters": parameters,
            "cost": float(case.cost(**parameters)),
            "allowed": not case.constraints or case.constraints(**parameters) >= 0,
            "meets_target": design.meets_target,
            "betas": [round(float(it.beta), 4) for it in design.components.values()],
            "true_betas": best["betas"] if is_known else truth.betas(case, parameters),
        }

    return timed(case.solve, case.model, read, seed=seed, device=device)


def excess(run: Record) -> float:
    """The cost over the optimum's, less 1."""
    return run.get("cost", math.inf) / stored()[run["problem"]]["cost"] - 1


def shortfall(run: Record) -> float:
    """The target less the least true β. A design that breaks a constraint is never safe."""
    return CASES[run["problem"]].beta - min(run["true_betas"]) if run.get("allowed") else math.inf


def is_optimum(run: Record) -> bool:
    """Whether it has the optimum's sizes and, with continuous parameters, its cost within 0.5 %."""
    best, ranges = stored()[run["problem"]]["parameters"], CASES[run["problem"]].ranges
    listed = (name for name, given in ranges.items() if not isinstance(given, tuple))
    return abs(excess(run)) <= 0.005 and all(run["parameters"][it] == best[it] for it in listed)


def describe(run: Record) -> str:
    line = f"cost {excess(run):+.2%}, true β {-shortfall(run):+.3f}"
    return line + " NOT THE OPTIMUM" * (not is_optimum(run))


def measures(runs: list[Record]) -> list[Measure]:
    def largest(of: Any) -> dict[str, float | None]:
        return {n: max((of(it) for it in runs if it["problem"] == n), default=None) for n in CASES}

    return [
        share("The true optimum", list(map(is_optimum, runs)), ("≥", 0.9)),
        worst("Excess cost, largest", largest(excess), ".2%", ("≤", 0.02)),
        worst("Shortfall in β, largest", largest(shortfall), ".3f", ("≤", 0.02)),
        *costs(runs, {name: case.calls for name, case in CASES.items()}, STEP_SECONDS),
    ]


def summary(records: list[Record]) -> Summary:
    return by_group(GROUPS, measures, records)


if __name__ == "__main__":
    Program(STORE, GROUPS, measure, describe, summary).main(__doc__)
