"""One run of the paper's protocol on its example."""

from dataclasses import replace
from typing import Any

import torchrel as tr
from benchmarks.harness import stopwatch
from benchmarks.store import Record

PROBLEM = tr.problems.get("rastrigin")
INITIAL_DESIGN = 12


def solve(
    criterion: str,
    seed: int,
    device: str,
    /,
    *,
    rule: str = "mmse",
    batch_size: int = 1,
    max_calls: int = 1000,
    **parts: Any,
) -> tuple[tr.Result, Record]:
    """The result and its record. The error is against the true g on the run's own pool.

    `parts` replace those of the paper's method.
    """
    with stopwatch() as times:
        result = tr.analyze(
            PROBLEM.g,
            PROBLEM.inputs,
            method=replace(tr.paper_method(criterion, batch=rule), **parts),
            batch_size=batch_size,
            max_calls=max_calls,
            vectorized=True,
            seed=seed,
            device=device,
            progress=False,
        )
    truth = float(result.pool.weights[PROBLEM.g(result.pool.x) <= 0].sum())
    return result, times | {
        "pf": result.pf,
        "pool_pf": truth,
        "error": abs(result.pf / truth - 1),
        "calls": result.n_calls,
        "rounds": result.n_iterations,
        "status": result.status,
    }
