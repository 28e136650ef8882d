"""What each safeguard and each choice of form earns, and what it costs."""

import math
from statistics import fmean, geometric_mean

from benchmarks.ablation import NOTHING, PARTS, SHARED
from benchmarks.intervals.__main__ import VARIANTS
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


def part_summary(records: list[Record]) -> str:
    usual = {(run["problem"], run["seed"]): run for run in select(records, without=NOTHING)}
    helps = []
    for name, part in PARTS.items():
        runs = [run for run in select(records, without=name) if run["problem"] in part.problems]
        pairs = [
            (run, usual[key]) for run in runs if (key := (run["problem"], run["seed"])) in usual
        ]
        if pairs:
            calls = geometric_mean(run["calls"] / whole["calls"] for run, whole in pairs)
            lost = sum(right(whole) - right(run) for run, whole in pairs)
            helps.append(lost > 0 or 1 / calls < 0.9)
    return (
        f"{sum(helps)} of {len(helps)} parts add right answers, or save over a tenth of the calls."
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


def interval_summary(records: list[Record]) -> str:
    studies = [run["without"] for run in records if run["without"]]
    whole, *_, plain = VARIANTS
    covered = [
        over(fmean, (study[name]["covered"] for study in studies)) for name in (whole, plain)
    ]
    return "The interval covers at {} of the steps with all parts, and at {} with none.".format(
        *(show(share, ".1%") for share in covered)
    )


def interval_table(records: list[Record]) -> str:
    """Each study weighs the same, however many steps it has."""
    studies = [run["without"] for run in records if run["without"]]

    def row(name: str) -> list[object]:
        own = [study[name] for study in studies]
        shares = (fmean(it[field] for it in own) for field in ("covered", "far"))
        sizes = (geometric_mean(it[field] + 1e-4 for it in own) for field in ("width", "error"))
        jumps = (sum(it["jump"] > math.log(factor) for it in own) for factor in (10, 100))
        factors = (f"{math.exp(size):.3f}" for size in sizes)
        return [name, *(f"{share:.1%}" for share in shares), *factors, *jumps]

    header = ["Without", "Covers", "Over a factor of 2 away", "Width, high / low", "Error, factor"]
    header += [f"Of {len(studies)} studies, Pf jumped tenfold", "A hundredfold"]
    return table(header, map(row, studies[0] if studies else ()))
