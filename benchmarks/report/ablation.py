"""What each safeguard and each choice of form earns, and what it costs."""

from statistics import geometric_mean

from benchmarks.ablation import NOTHING, PARTS, SHARED
from benchmarks.report.reliability import error, right
from benchmarks.report.text import over, select, show, table
from benchmarks.store import Record

HEADER = (
    "Without",
    "Meant for",
    "Calls there",
    "Right there",
    "Calls on the shared",
    "Worst error",
)


def part_table(records: list[Record]) -> str:
    usual = {(run["problem"], run["seed"]): run for run in select(records, without=NOTHING)}

    def calls(runs: list[Record]) -> str:
        ratios = (run["calls"] / usual[run["problem"], run["seed"]]["calls"] for run in runs)
        cut = any(run["status"] != "converged" for run in runs)
        return "≥ " * cut + show(over(geometric_mean, ratios), ".2f")

    rows = []
    for name, part in PARTS.items():
        runs = [r for r in select(records, without=name) if (r["problem"], r["seed"]) in usual]
        own, shared = (
            [r for r in runs if r["problem"] in each] for each in (part.problems, SHARED)
        )
        before = [usual[run["problem"], run["seed"]] for run in own]
        rights = f"{sum(map(right, before))} → {sum(map(right, own))} of {len(own)}"
        worst = over(max, (abs(error(run)) for run in runs if run["status"] == "converged"))
        meant = ", ".join(f"`{problem}`" for problem in part.problems)
        rows.append([name, meant, calls(own), rights, calls(shared), show(worst, ".1%")])
    return table(HEADER, rows)
