"""The targets and the table of evidence and lifetimes."""

import statistics

from benchmarks.evidence.problems import STRUCTURES, UNSEEN
from benchmarks.report.text import (
    Measure,
    count,
    median_of,
    select,
    share,
    show,
    table,
    worst,
)
from benchmarks.store import Record

RTOL, MOST_SECONDS = 0.05, 1.5


def _all(runs: list[Record], field: str) -> list[float]:
    return [value for run in runs for value in run[field]]


def _seconds(runs: list[Record]) -> float | None:
    """The median CPU seconds of a step. Each run after the initial design is one."""
    if not runs:
        return None
    design = max(10, STRUCTURES[runs[0]["problem"]].inputs.dim + ("until" in runs[0]) + 5)
    return statistics.median(run["cpu_seconds"] / (run["calls"] - design + 1) for run in runs)


def measures(records: list[Record]) -> list[Measure]:
    found, lifetimes = [], [run for run in records if "until" in run]
    groups = {"`given`": [run for run in records if "until" not in run], "`lifetime`": lifetimes}
    for name, runs in groups.items():
        right = [abs(error) <= RTOL for error in _all(runs, "errors")]
        found += [
            share(f"{name}: values within 5 %", right, ("≥", 0.95), "value"),
            share(f"{name}: intervals that cover", _all(runs, "covers"), ("≥", 0.93), "value"),
        ]
    holds = [low <= true <= high for true, _, low, high in (run["until"] for run in lifetimes)]
    found.append(share("`until`: intervals that cover", holds, ("≥", 0.93)))
    targets = {name: each.calls for name, each in STRUCTURES.items() if each.calls}
    for name, target in targets.items():
        runs = select(records, problem=name)
        calls, basis = median_of(runs, "calls"), count(len(runs), "run")
        found.append(Measure(f"`{name}`: median calls", calls, "g", basis, ("≤", target)))
    seconds = {name: _seconds(select(records, problem=name)) for name in targets}
    return [*found, worst("CPU seconds a step, of those", seconds, ".2f", ("≤", MOST_SECONDS))]


def problem_table(records: list[Record]) -> str:
    rows = [
        [
            f"`{name}`" + " †" * (name in UNSEEN),
            f"{len(select(runs, status='converged'))} of {len(runs)}",
            show(median_of(runs, "calls")),
            show(max(map(abs, _all(runs, "errors"))), ".1%"),
            show(statistics.fmean(_all(runs, "covers")), ".0%"),
            show(_seconds(runs), ".2f"),
        ]
        for name in STRUCTURES
        if (runs := select(records, problem=name))
    ]
    header = ["Problem", "Converged", "Median calls", "Worst error", "Covered", "CPU s a step"]
    return table(header, rows)
