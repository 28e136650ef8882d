"""What floors, ceilings, collapses and returned bounds cost, beside the uncut g."""

from benchmarks.censored.studies import CUTS, FORMULAS, MOST_RATIO, ROD, ROD_CALLS, RODS, UNCUT
from benchmarks.report.text import (
    Measure,
    count,
    geometric,
    median_of,
    ratio,
    select,
    share,
    show,
    table,
)
from benchmarks.store import Record


def _calls(records: list[Record], problem: str, cut: str) -> float | None:
    return median_of(select(records, problem=problem, cut=cut), "calls")


def measures(records: list[Record]) -> list[Measure]:
    found = []
    for name, cut in RODS.items():
        runs = select(records, problem=ROD.name, cut=cut)
        calls, basis = median_of(runs, "calls"), count(len(runs), "run")
        found.append(Measure(f"`{name}`: median calls", calls, "g", basis, ("≤", ROD_CALLS)))
    for cut in CUTS:
        ratios = [
            ratio(_calls(records, name, cut), _calls(records, name, UNCUT)) for name in FORMULAS
        ]
        found.append(geometric(f"Calls with {cut} / uncut", ratios, ("≤", MOST_RATIO)))
    cut_runs = [run for run in records if run["cut"] != UNCUT]
    right = [run["status"] == "converged" and abs(run["error"]) <= 0.05 for run in cut_runs]
    return [
        *found,
        share("Censored studies that are right", right, ("≥", 0.95)),
        share(
            "Censored studies whose interval covers",
            [run["covers"] for run in cut_runs],
            ("≥", 0.93),
        ),
    ]


def call_table(records: list[Record]) -> str:
    rows = (
        [f"`{name}`", *(show(_calls(records, name, cut)) for cut in (UNCUT, *CUTS))]
        for name in (ROD.name, *FORMULAS)
        if select(records, problem=name)
    )
    return table(["Median calls", *(cut.capitalize() for cut in (UNCUT, *CUTS))], rows)
