"""The default method's accuracy and cost, problem by problem and in all, beside Pystra's."""

import math
from dataclasses import dataclass
from statistics import fmean, median

from benchmarks.default_method import CALL_TARGETS, FORMULA_GROUPS, names_in
from benchmarks.harness import cost
from benchmarks.peers.environment import PYSTRA
from benchmarks.report.text import (
    MISSING,
    Measure,
    count,
    geometric,
    median_of,
    over,
    ratio,
    select,
    share,
    show,
    table,
    worst,
)
from benchmarks.store import Record
from torchrel import problems

BATCH = 4
ONE_MARGIN = "With one margin"
OUTCOME_HEADER = ["Seeds", "Calls", "Target", "Median error", "Largest error", "Covered"]
OUTCOME_HEADER += ["Converged", "Confidently wrong", "Right", "Seconds", "Per iteration"]


def error(run: Record) -> float:
    """Relative to the reference. A run without an estimate is infinitely wrong."""
    if run["pf"] is None or math.isnan(run["pf"]):
        return math.inf
    return abs(run["pf"] / problems.get(run["problem"]).pf - 1)


def converged(run: Record) -> bool:
    return run["status"] == "converged"


def right(run: Record) -> bool:
    return converged(run) and error(run) <= 0.05


def confidently_wrong(run: Record) -> bool:
    return converged(run) and error(run) > 0.15


def covers(run: Record) -> bool:
    low, high = run.get("interval", (math.nan, math.nan))
    return low <= problems.get(run["problem"]).pf <= high


def finished(runs: list[Record]) -> list[Record]:
    """A run that timed out is neither right nor wrong."""
    return [run for run in runs if run["status"] != "timed_out"]


@dataclass(frozen=True)
class Case:
    """All runs on one problem: ours one at a time and in batches, and Pystra's."""

    name: str
    runs: list[Record]
    batched: list[Record]
    pystra: list[Record]

    @property
    def calls(self) -> float | None:
        return median_of(self.runs, "calls")

    @property
    def paired_seeds(self) -> set[int]:
        return {run["seed"] for run in self.runs} & {run["seed"] for run in self.batched}

    @property
    def batch_ratio(self) -> float | None:
        seeds = self.paired_seeds
        paired = ([r for r in runs if r["seed"] in seeds] for runs in (self.batched, self.runs))
        return ratio(*(median_of(runs, "calls") for runs in paired))

    def peer(self, setting: str) -> list[Record]:
        return select(self.pystra, setting=setting)


def cases_of(records: list[Record], pystra: list[Record], names: list[str]) -> list[Case]:
    """The problems among `names` on which we have runs."""
    return [
        Case(
            name,
            runs,
            select(records, problem=name, batch_size=BATCH),
            select(pystra, problem=name),
        )
        for name in names
        if (runs := select(records, problem=name, batch_size=1))
    ]


def peer_cells(runs: list[Record]) -> list[str]:
    if not runs:
        return [MISSING, MISSING]
    done = finished(runs)
    cut = len(runs) - len(done)
    outcome = [f"{sum(map(right, done))}/{len(done)}"] * bool(done) + [f"{cut} cut"] * bool(cut)
    return [", ".join(outcome), "≥ " * bool(cut) + show(median_of(runs, "calls"))]


def outcome_cells(case: Case) -> list[object]:
    """The columns of `OUTCOME_HEADER`."""
    runs = case.runs
    return [
        len(runs),
        show(case.calls),
        show(CALL_TARGETS.get(case.name)),
        *(show(statistic(map(error, runs)), ".1%") for statistic in (median, max)),
        *(sum(map(test, runs)) for test in (covers, converged, confidently_wrong, right)),
        show(over(median, (cost(r, r["device"]) for r in runs if "seconds" in r)), ".1f"),
        show(median_of(runs, "iteration_seconds"), ".2f"),
    ]


def problem_table(records: list[Record], pystra: list[Record]) -> str:
    header = ["Problem", *OUTCOME_HEADER]
    header += [f"Calls in batches of {BATCH} (seeds)"]
    header += [
        f"Pystra {setting}: {what}" for setting in PYSTRA.settings for what in ("right", "calls")
    ]
    rows = []
    for case in cases_of(records, pystra, names_in(*FORMULA_GROUPS)):
        batch = case.batch_ratio
        mark = " †" * (case.name in problems.names("held_out"))
        rows.append(
            [
                f"`{case.name}`{mark}",
                *outcome_cells(case),
                MISSING if batch is None else f"× {batch:.2f} ({len(case.paired_seeds)})",
                *(cell for setting in PYSTRA.settings for cell in peer_cells(case.peer(setting))),
            ]
        )
    return table(header, rows)


def accuracy(runs: list[Record]) -> list[Measure]:
    coverage: dict[str, float | None] = {
        name: fmean(map(covers, select(runs, problem=name)))
        for name in dict.fromkeys(run["problem"] for run in runs)
    }
    return [
        share("Converged runs within 5 %", [right(r) for r in runs if converged(r)], ("≥", 0.95)),
        share("Intervals that cover the reference", list(map(covers, runs)), ("≥", 0.93)),
        worst("Lowest coverage of a problem", coverage, ".0%", ("≥", 0.8)),
        share("Confidently wrong runs", list(map(confidently_wrong, runs)), ("≤", 0.01)),
        share(
            "Converged runs, without `jump`",
            [converged(run) for run in runs if run["problem"] != "jump"],
            ("≥", 0.95),
        ),
    ]


def calls_against_targets(cases: list[Case]) -> list[Measure]:
    calls = {case.name: ratio(case.calls, CALL_TARGETS.get(case.name)) for case in cases}
    on_target = [value <= 1 for value in calls.values() if value is not None]
    return [
        share("Problems within their target of calls", on_target, ("≥", 1), "problem"),
        worst("Calls / target, largest", calls, ".2f", ("≤", 1)),
    ]


def _costs(cases: list[Case]) -> list[Measure]:
    batches = {case.name: case.batch_ratio for case in cases}
    dims = {case.name: problems.get(case.name).inputs.dim for case in cases}
    few = {
        c.name: median_of(c.runs, "iteration_seconds_to_100") for c in cases if dims[c.name] <= 10
    }
    many = {c.name: median_of(c.runs, "iteration_seconds") for c in cases if dims[c.name] > 10}
    peaks = [run.get("process_peak_gb") for case in cases for run in case.runs]
    return [
        *calls_against_targets(cases),
        geometric(
            f"Calls in batches of {BATCH} / calls, geometric mean", [*batches.values()], ("≤", 1.4)
        ),
        worst(f"Calls in batches of {BATCH} / calls, largest", batches, ".2f", ("≤", 1.4)),
        worst("Seconds an iteration, to 10 inputs and 100 points", few, ".2f", ("≤", 0.3)),
        worst("Seconds an iteration, 11 to 100 inputs", many, ".2f", ("≤", 2)),
        Measure(
            "Peak GB of the process", over(max, peaks), ".2f", count(len(peaks), "run"), ("<", 2)
        ),
    ]


def against_pystra(cases: list[Case], setting: str) -> list[Measure]:
    """Problems count equally, as Pystra has fewer seeds, and unequal numbers of finished runs."""
    judged = [case for case in cases if finished(case.peer(setting))]
    ours = over(fmean, (fmean(map(right, case.runs)) for case in judged))
    theirs = over(fmean, (fmean(map(right, finished(case.peer(setting)))) for case in judged))
    lead = None if ours is None or theirs is None else ours - theirs
    basis = f"{show(ours, '.0%')} against {show(theirs, '.0%')}, {count(len(judged), 'problem')}"
    ratios = [ratio(case.calls, median_of(case.peer(setting), "calls")) for case in cases]
    where_right = [
        ratio(case.calls, median_of(list(filter(right, case.peer(setting))), "calls"))
        for case in cases
    ]
    name = f"Pystra {setting}"
    return [
        Measure(f"Right runs, lead over {name}", lead, "+.0%", basis, (">", 0)),
        geometric(f"Calls / calls of {name}, geometric mean", ratios, ("≤", 2 / 3)),
        geometric(f"Calls / calls of the right runs of {name}", where_right),
    ]


def summaries(records: list[Record], pystra: list[Record]) -> dict[str, list[Measure]]:
    """The same figures for each set of runs; for the batches, those of accuracy alone."""
    groups = {ONE_MARGIN: None, "Unseen": "held_out", "In systems": "system"}
    columns = {}
    for title, group in groups.items():
        cases = cases_of(records, pystra, problems.names(group))
        columns[title] = accuracy([run for case in cases for run in case.runs]) + _costs(cases)
        columns[title] += [
            it for setting in PYSTRA.settings for it in against_pystra(cases, setting)
        ]
    formulas = names_in(*FORMULA_GROUPS)
    batched = [run for run in select(records, batch_size=BATCH) if run["problem"] in formulas]
    return columns | ({f"In batches of {BATCH}": accuracy(batched)} if batched else {})


def call_measures(records: list[Record]) -> list[Measure]:
    by_name = {name: select(records, problem=name, batch_size=1) for name in CALL_TARGETS}
    return [
        Measure(
            name, median_of(runs, "calls"), "g", count(len(runs), "seed"), ("≤", CALL_TARGETS[name])
        )
        for name, runs in by_name.items()
    ]
