"""Time and memory against the number of margins, inputs and earlier rows."""

from statistics import fmean

from benchmarks.harness import cost
from benchmarks.margins import SIZES, STEP_INPUTS, STEP_RUNS
from benchmarks.report.text import Measure, count, mean_of, over, ratio, select, show, table
from benchmarks.store import Record

TITLES = {
    "step": f"A later step with {STEP_INPUTS} inputs and {STEP_RUNS} runs; margins",
    "margins": "A whole run of `fan`; margins",
    "inputs": "A whole run of `curved_50`'s g; inputs",
    "rows": "A whole run of `truss`; earlier rows",
}


def _seconds(runs: list[Record]) -> float | None:
    return over(fmean, (cost(run, run["device"]) for run in runs))


def measures(records: list[Record]) -> list[Measure]:
    one, many = (select(records, part="step", size=size) for size in (1, 10_000))
    most = select(records, part="margins", size=100_000)
    slower, basis = ratio(_seconds(many), _seconds(one)), count(len(many), "run")
    first = ratio(*(_seconds([run | run.get("first", {}) for run in it]) for it in (many, one)))
    converged = over(fmean, (run["status"] == "converged" for run in most))
    return [
        Measure("First step with 10,000 margins / with one", first, ".2f", basis, ("≤", 3)),
        Measure("Later step with 10,000 margins / with one", slower, ".2f", basis, ("≤", 3)),
        Measure(
            "Step with 10,000 margins: peak GB", mean_of(many, "peak_gb"), ".2f", basis, ("<", 2)
        ),
        Measure(
            "Converged with 100,000 margins", converged, ".0%", count(len(most), "run"), ("≥", 1)
        ),
    ]


def size_table(records: list[Record]) -> str:
    rows = (
        [
            f"{TITLES[part]}: {size:,}",
            show(_seconds(runs), ".3g"),
            show(mean_of(runs, "peak_gb"), ".2f"),
            show(mean_of(runs, "calls")),
            show(mean_of(runs, "error"), "+.1%"),
            ", ".join(sorted({run.get("status", "") for run in runs})),
        ]
        for part, sizes in SIZES.items()
        for size in sizes
        if (runs := select(records, part=part, size=size))
    )
    return table(["Work", "Seconds", "Peak GB", "New calls", "Error", "Status"], rows)
