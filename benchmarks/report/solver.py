"""The default method on sets of problems, in which each problem weighs the same."""

from collections.abc import Callable
from statistics import fmean, median

from benchmarks.default_method import SOLVER_GROUPS, SOLVER_MAX_CALLS, names_in
from benchmarks.report.reliability import (
    OUTCOME_HEADER,
    Case,
    calls_against_targets,
    cases_of,
    confidently_wrong,
    covers,
    outcome_cells,
    right,
)
from benchmarks.report.text import Measure, Target, count, geometric, over, ratio, share, table
from benchmarks.store import Record
from torchrel import problems

HIDDEN_MODES = ("hidden_6", "hidden_10", "hidden_20")
TITLES = {"solver": "Tuned on", "solver_held_out": "Unseen"}
SOLVER_SETS = {title: names_in(group) for group, title in TITLES.items()}
FORMULA_SETS = {"Tuned on": names_in("standard", "extra"), "Unseen": names_in("held_out")}

# Median calls of version 0.1.0, which the method must not exceed in the geometric mean.
BASELINE_CALLS = {
    "rastrigin": 47,
    "four_branch_6": 41,
    "four_branch_7": 39.5,
    "four_branch_rare": 41,
    "oscillator": 23,
    "oscillator_rare": 31.5,
    "oscillator_very_rare": 35,
    "rastrigin_rotated": 204,
    "lognormal_sum_40": 61.5,
    "truss": 50,
    "curved_50": 82,
    "steep": 18.5,
    "lognormal_sum_100": 125,
    "hidden_mode": 29,
    "corner": 37,
    "resonance": 13,
    "jump": 60,
    "three_lobes": 21,
    "correlated_girder": 20,
    "rotated_saddle_8": 46,
    "corroded_pipe": 42,
    "idle_kink_20": 97.5,
    "levee": 18,
    "weld_fatigue": 67,
    "sliding_wall": 23,
    "two_valleys": 38.5,
    "leading_load_15": 57.5,
    "tainted_well": 47,
    "rotated_wave_10": 76,
    "mooring": 59.5,
}


def _runs(cases: list[Case]) -> list[Record]:
    return [run for case in cases for run in case.runs]


def mean_share(
    name: str, cases: list[Case], holds: Callable[[Record], bool], target: Target | None
) -> Measure:
    """Each problem weighs the same, since the dearest may have fewer seeds."""
    shares = [fmean(map(holds, case.runs)) for case in cases if case.runs]
    basis = f"{sum(map(holds, _runs(cases)))} of {count(len(_runs(cases)), 'run')}"
    return Measure(name, over(fmean, shares), ".1%", basis, target)


def solver_measures(cases: list[Case]) -> list[Measure]:
    runs = _runs(cases)

    def wrong(title: str, names: tuple[str, ...], most: float) -> Measure:
        flags = [confidently_wrong(run) for run in runs if run["problem"] in names]
        return share(f"Confidently wrong: {title}", flags, ("≤", most))

    others = tuple(case.name for case in cases if case.name not in ("band", *HIDDEN_MODES))
    return [
        mean_share(f"Converged within {SOLVER_MAX_CALLS} calls and 5 %", cases, right, ("≥", 0.93)),
        mean_share("Intervals that cover the reference", cases, covers, ("≥", 0.93)),
        wrong("`band`", ("band",), 0),
        wrong("hidden modes", HIDDEN_MODES, 0.05),
        wrong("all others", others, 0.005),
        *calls_against_targets(cases),
    ]


def summaries(records: list[Record]) -> dict[str, list[Measure]]:
    return {
        TITLES[group]: solver_measures(cases_of(records, [], names_in(group)))
        for group in SOLVER_GROUPS
    }


def formula_measures(records: list[Record]) -> list[Measure]:
    cases = cases_of(records, [], problems.names())
    return [
        mean_share("Right runs, mean over problems", cases, right, ("≥", 0.97)),
        mean_share("Intervals that cover, mean over problems", cases, covers, ("≥", 0.93)),
        share("Confidently wrong runs", list(map(confidently_wrong, _runs(cases))), ("≤", 0.005)),
    ]


def against_baseline(records: list[Record]) -> Measure:
    cases = cases_of(records, [], problems.names())
    calls = [ratio(case.calls, BASELINE_CALLS[case.name]) for case in cases]
    return geometric("Calls / calls of version 0.1.0, geometric mean", calls, ("≤", 1))


def overview(records: list[Record], sets: dict[str, list[str]]) -> str:
    rows = []
    for title, names in sets.items():
        if cases := cases_of(records, [], names):
            runs, calls = _runs(cases), [case.calls for case in cases]
            rows.append(
                [
                    f"{len(cases)} {title.lower()}",
                    *(f"{mean_share('', cases, it, None).value:.1%}" for it in (right, covers)),
                    f"{sum(map(confidently_wrong, runs))}/{len(runs)}",
                    f"{median(calls):.0f} ({min(calls):.0f} to {max(calls):.0f})",
                ]
            )
    return table(["Problems", "Right", "Covers", "Confidently wrong", "Median calls"], rows)


def problem_table(records: list[Record]) -> str:
    def size(name: str) -> list[str]:
        problem = problems.get(name)
        return [str(problem.inputs.dim), f"{problem.pf:.2e}"]

    rows = (
        [f"`{case.name}`" + " †" * (group != "solver"), *size(case.name), *outcome_cells(case)]
        for group in SOLVER_GROUPS
        for case in cases_of(records, [], names_in(group))
    )
    return table(["Problem", "Inputs", "Pf", *OUTCOME_HEADER], rows)
