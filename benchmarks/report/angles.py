"""Calls and errors on problems with a heading, with and without `periodic=`."""

from benchmarks.angles.problems import PROBLEMS
from benchmarks.report.text import Measure, geometric, median_of, ratio, select, share, show, table
from benchmarks.store import Record

# Its g jumps at the seam, so declaring the angle is a mistake there.
MISTAKEN = "not periodic"


def _covers(run: Record) -> bool:
    return run["interval"][0] <= run["reference"] <= run["interval"][1]


def measures(records: list[Record]) -> list[Measure]:
    def calls(problem: str, periodic: bool) -> float | None:
        return median_of(select(records, problem=problem, periodic=periodic), "calls")

    ratios = [ratio(calls(name, True), calls(name, False)) for name in PROBLEMS if name != MISTAKEN]
    declared = select(records, periodic=True)
    return [
        geometric("Calls with `periodic=` / without", ratios),
        share("Intervals that cover, with it", list(map(_covers, declared)), None),
    ]


def angle_table(records: list[Record]) -> str:
    rows = (
        [problem, "Yes" if periodic else "No", *_cells(runs)]
        for problem in PROBLEMS
        for periodic in (False, True)
        if (runs := select(records, problem=problem, periodic=periodic))
    )
    header = ["Problem", "`periodic=`", "Median calls", "Converged", "Covered", "Largest error"]
    return table([*header, "Warned"], rows)


def _cells(runs: list[Record]) -> list[str]:
    converged = sum(run["status"] == "converged" for run in runs)
    covered = sum(map(_covers, runs))
    error = max(abs(run["pf"] / run["reference"] - 1) for run in runs)
    counts = (f"{count} of {len(runs)}" for count in (converged, covered))
    warned = sum(run["warned"] for run in runs)
    return [show(median_of(runs, "calls")), *counts, show(error, ".1%"), str(warned)]
