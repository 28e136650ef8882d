"""Calls and errors on problems with a heading, with and without `periodic=`."""

from benchmarks.angles.problems import PROBLEMS
from benchmarks.report.text import median_of, select, show, table
from benchmarks.store import Record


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
    covered = sum(run["interval"][0] <= run["reference"] <= run["interval"][1] for run in runs)
    error = max(abs(run["pf"] / run["reference"] - 1) for run in runs)
    counts = (f"{count} of {len(runs)}" for count in (converged, covered))
    warned = sum(run["warned"] for run in runs)
    return [show(median_of(runs, "calls")), *counts, show(error, ".1%"), str(warned)]
