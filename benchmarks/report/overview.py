"""The first screen of the page: a few figures of each kind, with the unseen problems apart."""

from statistics import median

from benchmarks.report import solver
from benchmarks.report.reliability import cases_of, confidently_wrong, covers, right
from benchmarks.report.text import MISSING, Measure, seeds, table
from benchmarks.store import Record

# The starts of the names of the figures that are shown.
HEADLINES = {
    "verdicts": ("False", "Calls / a full analysis, target 0.5"),
    "curves": ("Pf within", "Intervals of Pf", "Calls / one"),
    "surfaces": ("Pf within", "Intervals that cover"),
    "stock": ("The true optimum", "Excess cost", "Shortfall"),
    "designs": ("Cost within 1 % and",),
    "checks": ("Covers", "Disagrees where a shift halved", "Disagrees where a mode"),
}


def analysis_table(records: list[Record]) -> str:
    header = ["Problems", "Seeds", "Converged within 5 %", "Interval covers"]
    rows = []
    for title, names in solver.sets().items():
        if cases := cases_of(records, [], names):
            runs = [run for case in cases for run in case.runs]
            shares = (solver.mean_share("", cases, holds, None).value for holds in (right, covers))
            calls = [case.calls for case in cases]
            rows.append(
                [
                    f"{title}, {len(cases)}",
                    seeds(runs),
                    *(f"{share:.0%}" for share in shares),
                    f"{sum(map(confidently_wrong, runs))} of {len(runs)}",
                    f"{median(calls):.0f} ({min(calls):.0f} to {max(calls):.0f})",
                ]
            )
    return table([*header, "Converged over 15 % off", "Median calls"], rows)


def question_table(
    summaries: dict[str, dict[str, list[Measure]]], results: dict[str, list[Record]]
) -> str:
    rows = []
    for question, summary in summaries.items():
        for found in zip(*summary.values(), strict=True):
            name, known = found[0].name, any(it.value is not None for it in found)
            if known and name.startswith(HEADLINES[question]):
                cells = [*(it.marked for it in found), MISSING][:2]
                title = f"[{question.capitalize()}](#{question})"
                rows.append([title, seeds(results[question]), name, found[0].goal, *cells])
    return table(["Question", "Seeds", "Figure", "Target", "Tuned on", "Unseen"], rows)
