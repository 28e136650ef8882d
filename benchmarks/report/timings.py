"""The benchmarks of speed, of parallel runs and of long calls."""

import math
import statistics
from collections.abc import Callable
from operator import itemgetter

from benchmarks import parallel
from benchmarks.harness import cost
from benchmarks.report.text import (
    Measure,
    Target,
    count,
    mean_of,
    over,
    ratio,
    select,
    show,
    table,
    worst,
)
from benchmarks.speed import (
    KERNELS,
    PAIRED_POINTS,
    POOL_SIZES,
    PREDICTIONS,
    SMOOTH,
    STAGES,
    STOCK_POINTS,
)
from benchmarks.store import Record

_RUNS = {"wco": "our wco", "u": "our U", "pystra": "Pystra's U"}


def _seconds(runs: list[Record], side: str | None = None) -> float | None:
    times = (cost(run[side] if side else run, run["device"]) for run in runs)
    return over(statistics.fmean, times)


def _whole_runs(records: list[Record], case: str) -> list[Record]:
    return [run for run in select(records, part="runs", case=case) if run["status"] != "error"]


def _posterior(case: int | str) -> str:
    return "on a smooth g" if case == SMOOTH else f"at {case} calls"


def _source(case: str) -> str:
    dim, points = PREDICTIONS[case]
    return f"from {points} in {dim} inputs"


def speed_table(records: list[Record]) -> str:
    rows = []

    def add(work: str, runs: list[Record], side: str | None = None, note: str = "") -> None:
        rows.append([work, len(runs), show(_seconds(runs, side), "#.3g").rstrip("."), note])

    for case, name in _RUNS.items():
        if runs := _whole_runs(records, case):
            statuses = ", ".join(sorted({run["status"] for run in runs}))
            add(f"Whole run, {name}", runs, note=f"{mean_of(runs, 'calls'):.0f} calls, {statuses}")
    for run in select(records, part="covariance"):
        work = f"Row sums of {PAIRED_POINTS:,} × {PAIRED_POINTS:,} {_posterior(run['case'])}"
        strong = f"{run['strong']:.0%} strong pairs"
        add(f"{work}, ours", [run], "ours", f"blocks of {run['ours']['size']} rows; {strong}")
        add(f"{work}, `bvnu`", [run], "peer", f"blocks of {run['peer']['size']} rows")
    for run in select(records, part="prediction"):
        work = f"Prediction at {run['points']:,} points {_source(run['case'])}"
        add(f"{work}, ours", [run], "ours", f"largest error {run['error']:.0e} σ")
        add(f"{work}, `SingleTaskGP`", [run], "peer", f"chunks of {run['peer']['size']}")
    for run in select(records, part="stock"):
        work = f"Prediction at {STOCK_POINTS:,} points with `{run['case']}`"
        add(f"{work}, ours", [run], "ours", f"largest difference {run['error']:.0e} σ")
        add(f"{work}, `ExactGP`", [run], "peer", f"chunks of {run['peer']['size']}")
    for run in sorted(select(records, part="step"), key=lambda run: run["case"]):
        peak = f"peak of {show(run['peak_gb'], '.2f')} GB"
        add(f"A wco step on a pool of {run['case']:,}", [run], note=peak)
    return table(["Work", "Runs", "Seconds", ""], rows)


def speed_measures(records: list[Record]) -> list[Measure]:
    def slower(name: str, top: list[Record], bottom: list[Record], target: Target) -> Measure:
        basis = f"{len(top)} and {count(len(bottom), 'run')}"
        return Measure(name, ratio(_seconds(top), _seconds(bottom)), ".2f", basis, target)

    def gain(name: str, runs: list[Record], least: float) -> Measure:
        value = ratio(_seconds(runs, "peer"), _seconds(runs, "ours"))
        return Measure(name, value, ".1f", count(len(runs), "run"), ("≥", least))

    def recorded(name: str, runs: list[Record], field: str, target: Target) -> Measure:
        return Measure(name, mean_of(runs, field), ".3g", count(len(runs), "run"), target)

    wco, u, pystra = (_whole_runs(records, case) for case in _RUNS)
    sums = {case: select(records, part="covariance", case=case) for case in (*STAGES, SMOOTH)}
    small, large, huge = (select(records, part="step", case=size) for size in POOL_SIZES)
    return [
        slower("Pystra's U run / our wco run", pystra, wco, ("≥", 10)),
        slower("Our wco run / our U run", wco, u, ("≤", 2)),
        *(
            gain(f"Row sums {_posterior(case)}: `bvnu` / ours", runs, 60)
            for case, runs in sums.items()
        ),
        *(
            recorded(f"Row sums {_posterior(case)}: relative error", runs, "error", ("≤", 1e-3))
            for case, runs in sums.items()
        ),
        *(
            gain(
                f"Prediction {_source(case)}: `SingleTaskGP` / ours",
                select(records, part="prediction", case=case),
                8,
            )
            for case in PREDICTIONS
        ),
        *(
            gain(f"With `{case}`: `ExactGP` / ours", select(records, part="stock", case=case), 5)
            for case in KERNELS
        ),
        slower("Step on 1e6 / step on 1e5", large, small, ("≤", 12)),
        recorded("Step on 1e6: peak GB", large, "peak_gb", ("<", 2)),
        Measure("Step on 1e7: runs completed", len(huge) or None, "d", "1 process", ("≥", 1)),
    ]


def parallel_table(records: list[Record]) -> str:
    comparable = all(select(records, workers=workers) for workers in parallel.WORKERS)
    return parallel.table(records) if comparable else ""


def parallel_measure(records: list[Record]) -> Measure:
    one, many = (select(records, workers=workers) for workers in parallel.WORKERS)
    value = ratio(mean_of(one, "seconds"), mean_of(many, "seconds"))
    basis = f"{len(one)} and {count(len(many), 'seed')}"
    return Measure("Wall time: 1 worker / 8 workers", value, ".2f", basis, ("≥", 4))


def stall_measures(records: list[Record]) -> list[Measure]:
    def longest(part: str, of: Callable[[Record], float]) -> dict[str, float | None]:
        runs = select(records, part=part)
        return {run["case"]: max(map(of, select(runs, case=run["case"]))) for run in runs}

    def relative_to(field: str) -> Callable[[Record], float]:
        # A case that timed out has no time to be compared with.
        return lambda run: run["cost"] / run[field] if field in run else math.inf

    seconds = itemgetter("cost")
    profiles = longest("profile", relative_to("study"))
    helps = longest("help", relative_to("import_torch"))
    return [
        worst("`ask(4)` with 200 inputs, seconds", longest("ask", seconds), ".1f", ("≤", 2)),
        worst("`done` after 400 told runs, seconds", longest("done", seconds), ".1f", ("≤", 15)),
        worst("`profile()` / its study", profiles, ".2f", ("≤", 1)),
        worst("`torchrel --help` / `import torch`", helps, ".2f", ("≤", 0.2)),
    ]
