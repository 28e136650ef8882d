"""The tables of models whose response scatters."""

from statistics import median

from benchmarks.questions.scatter import NOISES, PROBLEMS, RTOL, TARGETS
from benchmarks.report.text import Measure, count, median_of, select, share, show, table
from benchmarks.store import Record

_WORDS = {True: "met", False: "not met", None: "left open"}


def _is_right(run: Record) -> bool:
    return run["status"] == "converged" and abs(run["error"]) <= RTOL


def measures(records: list[Record]) -> list[Measure]:
    counted = select(records, target=None)
    own = select(counted, problem="random_response")
    verdicts = [run for run in records if run["target"] is not None]
    false = [run["verdict"] not in (None, run["expected"]) for run in verdicts]
    calls, basis = median_of(own, "calls"), count(len(own), "run")
    return [
        share("Converged, and within 30 %", list(map(_is_right, counted)), ("≥", 0.9)),
        share("The interval covers", [run["covers"] for run in counted], ("≥", 0.93)),
        Measure("Median calls of `random_response`", calls, "g", basis, ("≤", 250)),
        share("False verdicts", false, ("≤", 0)),
    ]


def pf_table(records: list[Record]) -> str:
    def accuracy(runs: list[Record], when: str) -> list[str]:
        covered = sum(run[f"covers{when}"] for run in runs)
        return [f"{median(abs(run[f'error{when}']) for run in runs):.0%}", f"{covered}"]

    rows = (
        [
            *(f"`{name}`", f"{problem.pf:.2e}", f"{problem.pf / problem.smooth:.1f}", len(runs)),
            *(show(median_of(runs, "calls")), *accuracy(runs, ""), *accuracy(runs, "_at_250")),
            show(median_of(runs, "cpu_seconds"), ".0f"),
        ]
        for name, problem in PROBLEMS.items()
        if (runs := select(records, problem=name, target=None))
    )
    header = ["Problem", "Pf", "Over smooth Pf", "Runs", "Calls", "Error", "Covered"]
    return table([*header, "Error by 250 calls", "Covered then", "Seconds"], rows)


def verdict_table(records: list[Record]) -> str:
    rows = (
        [
            *(f"`{noise!r}`", f"{target:g}", _WORDS[runs[0]["expected"]], len(runs)),
            sum(run["verdict"] == run["expected"] and run["status"] != "max_calls" for run in runs),
            show(median_of(runs, "calls")),
        ]
        for noise in NOISES
        for target in TARGETS
        if (runs := select(records, noise=noise, target=target))
    )
    return table(["`noise`", "Target β", "Right verdict", "Runs", "Ended with it", "Calls"], rows)
