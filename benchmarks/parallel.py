"""Wall time on `four_branch_6` with 1 and with 8 workers, when a call of g sleeps 4 to 12 s.

    python -m benchmarks.parallel --runs 3

The target is a ratio of at least 4. The times include the start of the workers and the wait for
the runs that are in flight at convergence.
"""

import argparse
import math
import random
import statistics
import time
from dataclasses import replace
from pathlib import Path

import torchrel as tr
from benchmarks.store import RESULTS, Record, Store, commit_of, hardware
from torchrel import problems

STORE = Store("parallel", key=("workers", "seed", "device"))
WORKERS = (1, 8)
SLEEP_SECONDS = (4, 12)


def slow_four_branch(x1: float, x2: float) -> float:
    """In plain floats, as a solver's wrapper would be, so that the workers do not import torch."""
    time.sleep(random.Random(repr((x1, x2))).uniform(*SLEEP_SECONDS))
    curved = 3 + 0.1 * (x1 - x2) ** 2 - abs(x1 + x2) / math.sqrt(2)
    return min(curved, 6 / math.sqrt(2) - abs(x1 - x2))


def measure(workers: int, seed: int, device: str) -> Record:
    problem = problems.get("four_branch_6")
    start = time.perf_counter()
    result = tr.analyze(slow_four_branch, problem.inputs, workers=workers, seed=seed, device=device)
    return {
        "seconds": time.perf_counter() - start,
        "calls": result.n_calls,
        "error": result.pf / problem.pf - 1,
        "converged": result.converged,
        "hardware": hardware(),
        "commit": commit_of(Path(__file__).parent),
    }


def table(records: list[Record]) -> str:
    lines = [
        "| Workers | Runs | Converged | Mean seconds | Mean calls | Largest error | Speed-up |",
        "| ---: | ---: | ---: | ---: | ---: | ---: | ---: |",
    ]
    groups = {count: [each for each in records if each["workers"] == count] for count in WORKERS}
    seconds = {n: statistics.mean(each["seconds"] for each in runs) for n, runs in groups.items()}
    for count, runs in groups.items():
        lines.append(
            f"| {count} | {len(runs)} | {sum(each['converged'] for each in runs)} "
            f"| {seconds[count]:.0f} | {statistics.mean(each['calls'] for each in runs):.1f} "
            f"| {max(abs(each['error']) for each in runs):.1%} "
            f"| {seconds[1] / seconds[count]:.2f} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=3, help="seeds for each number of workers")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder of the result files")
    options = parser.parse_args()
    store = replace(STORE, directory=options.results)
    for seed in range(options.runs):
        for workers in WORKERS:
            run = {"workers": workers, "seed": seed, "device": options.device}
            if run not in store:
                store.append(run | measure(**run))
    records = [each for each in store.records() if each["device"] == options.device]
    print(table([each for each in records if each["seed"] < options.runs]))


if __name__ == "__main__":
    main()
