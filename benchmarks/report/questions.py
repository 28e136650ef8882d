"""Verdicts, curves, surfaces and designs, problem by problem."""

from statistics import fmean, median

from benchmarks.questions import curves, designs, stock, surfaces, verdicts
from benchmarks.questions.cases import TailCase
from benchmarks.questions.references import stored
from benchmarks.report.text import median_of, over, select, show, table
from benchmarks.store import Record


def _name(name: str, groups: dict[str, list[str]]) -> str:
    return f"`{name}`" + " †" * (name in groups["unseen"])


def _percent(flags: list[bool]) -> str:
    return show(over(fmean, flags), ".0%")


def _costs(runs: list[Record], target: int | None) -> list[object]:
    converged = len(select(runs, status="converged"))
    step = show(median_of(runs, "step_seconds"), ".2f")
    return [len(runs), converged, show(median_of(runs, "calls")), show(target), step]


COSTS = ["Seeds", "Converged", "Calls", "Target", "Seconds a step"]


def verdict_table(records: list[Record], analyses: list[Record]) -> str:
    """Median calls for each target, and the verdicts that were false or missing."""
    full = select(analyses, batch_size=1) + select(records, offset=None)
    offsets = sorted(verdicts.OFFSETS)
    header = ["Problem", "Seeds", "Full analysis", *(f"β {it:+}" for it in offsets)]
    rows = []
    for name in (name for names in verdicts.GROUPS.values() for name in names):
        if runs := [run for run in select(records, problem=name) if run["offset"] is not None]:
            given = [run for run in runs if run.get("meets_target") is not None]
            rows.append(
                [
                    _name(name, verdicts.GROUPS),
                    len({run["seed"] for run in runs}),
                    show(median_of(select(full, problem=name), "calls")),
                    *(show(median_of(select(runs, offset=it), "calls")) for it in offsets),
                    sum(run["meets_target"] != (run["offset"] < 0) for run in given),
                    len(runs) - len(given),
                ]
            )
    return table([*header, "False", "None"], rows)


def curve_table(records: list[Record]) -> str:
    header = ["Problem", "Kind", "Pf", *COSTS, "One analysis", "Within 5 %", "Covered"]
    header += ["Quantiles covered", "Mean error", "Space-filling"]
    rows = []
    for name, case in curves.CASES.items():
        if runs := select(records, problem=name):
            pfs = [point["pf"] for point in stored()[name]["points"]]
            rows.append(
                [
                    _name(name, curves.GROUPS),
                    f"{case.side} tail" if isinstance(case, TailCase) else "sweep",
                    f"{min(pfs):.0e} to {max(pfs):.2g}",
                    *_costs(runs, case.calls),
                    show(curves.single_calls(runs)),
                    _percent([it <= curves.RTOL for run in runs for it in curves.errors(run)]),
                    _percent([it for run in runs for it in curves.covered(run)]),
                    _percent([it for run in runs for it in curves.covered_levels(run)]),
                    *(show(it, ".2%") for it in curves.mean_errors(runs)),
                ]
            )
    return table(header, rows)


def design_table(records: list[Record]) -> str:
    header = ["Problem", "Parameters", *COSTS, "Cost: median excess", "Largest"]
    header += ["Least true β − target", "Cheap and safe"]
    rows = []
    for name, case in designs.CASES.items():
        if runs := select(records, problem=name):
            excesses = list(map(designs.excess, runs))
            rows.append(
                [
                    _name(name, designs.GROUPS),
                    len(case.ranges),
                    *_costs(runs, case.calls),
                    *(f"{statistic(excesses):+.2%}" for statistic in (median, max)),
                    f"{min(map(designs.reserve, runs)):+.3f}",
                    sum(designs.cheap(run) and designs.safe(run) for run in runs),
                ]
            )
    return table(header, rows)


def surface_table(records: list[Record]) -> str:
    header = ["Problem", "Parameters", "Pf", *COSTS, "Within 5 %", "Largest error", "Covered"]
    rows = []
    for name, case in surfaces.CASES.items():
        if runs := select(records, problem=name):
            most, least = (point["pf"] for point in stored()[name]["points"][:2])
            errors = [it for run in runs for it in surfaces.errors(run)]
            rows.append(
                [
                    _name(name, surfaces.GROUPS),
                    len(case.ranges),
                    f"{least:.0e} to {most:.2g}",
                    *_costs(runs, case.calls),
                    _percent([it <= surfaces.RTOL for it in errors]),
                    f"{max(errors):.1%}",
                    _percent([it for run in runs for it in surfaces.covered(run)]),
                ]
            )
    return table(header, rows)


def stock_table(records: list[Record]) -> str:
    header = ["Problem", "Combinations", "Optimum's β − target", *COSTS, "True optimum"]
    header += ["Largest excess cost", "Least true β − target"]
    rows = []
    for name, case in stock.CASES.items():
        if runs := select(records, problem=name):
            best = stored()[name]
            rows.append(
                [
                    _name(name, stock.GROUPS),
                    f"{best['combinations']:,}",
                    f"{min(best['betas']) - case.beta:+.3f}",
                    *_costs(runs, case.calls),
                    sum(map(stock.is_optimum, runs)),
                    f"{max(map(stock.excess, runs)):+.2%}",
                    f"{-max(map(stock.shortfall, runs)):+.3f}",
                ]
            )
    return table(header, rows)
