"""The calls with gradients beside the stored ones without, and how often the answers were right."""

from benchmarks.gradients.problems import LARGE, UNSEEN, problem_of
from benchmarks.gradients.studies import CALL_TARGETS, usual_problems
from benchmarks.report import text
from benchmarks.report.text import Measure, median_of, ratio, select, share, show
from benchmarks.store import Record


def _calls(records: list[Record], problem: str, **fields: object) -> float | None:
    return median_of(select(records, problem=problem, **fields), "calls")


def _ratio(runs: list[Record], plain: list[Record], problem: str) -> float | None:
    return ratio(_calls(runs, problem), _calls(plain, problem, batch_size=1))


def measures(runs: list[Record], plain: list[Record]) -> list[Measure]:
    """The targets, for the `runs` with gradients and the default method's `plain` ones."""
    usual = usual_problems()
    ratios = [_ratio(runs, plain, name) for name in usual]
    found = [text.geometric("Calls with gradients / without", ratios, ("≤", 0.4))]
    for title, names in (("usual", usual), ("large", LARGE), ("unseen", UNSEEN)):
        covers = [run["covers"] for run in runs if run["problem"] in names]
        found.append(share(f"Intervals that cover, {title} problems", covers, ("≥", 0.93)))
    wrong = [run["status"] == "converged" and abs(run["error"]) > 0.15 for run in runs]
    found.append(share("Converged and over 15 % off", wrong, ("≤", 0)))
    for name, most in CALL_TARGETS.items():
        basis = text.count(len(select(runs, problem=name)), "run")
        found.append(
            Measure(f"`{name}`: median calls", _calls(runs, name), "g", basis, ("≤", most))
        )
    largest = select(runs, problem="ridge_1000")
    basis = text.count(len(largest), "run")
    steps = text.over(max, (run["cpu_seconds"] / run["calls"] for run in largest))
    longest = text.over(max, (run["longest_step"] for run in largest))
    peak = text.over(min, (run["process_peak_gb"] for run in largest))
    return [
        *found,
        Measure("`ridge_1000`: mean seconds a step", steps, ".1f", basis, ("≤", 3)),
        Measure("`ridge_1000`: the longest step", longest, ".1f", basis, ("≤", 3)),
        Measure("`ridge_1000`: peak GB of a fresh process", peak, ".1f", basis, ("≤", 2)),
    ]


def _row(runs: list[Record], plain: list[Record], name: str) -> list[object]:
    own = select(runs, problem=name)
    return [
        f"`{name}`" + " †" * (name in UNSEEN),
        problem_of(name).inputs.dim,
        len(own),
        show(_calls(runs, name)),
        show(_calls(plain, name, batch_size=1)),
        show(_ratio(runs, plain, name), ".2f"),
        show(max(abs(run["error"]) for run in own), ".1%"),
        sum(run["covers"] for run in own),
        sum(run["status"] == "converged" for run in own),
        show(median_of(own, "cpu_seconds"), ".0f"),
    ]


def problem_table(runs: list[Record], plain: list[Record]) -> str:
    names = [name for name in (*usual_problems(), *LARGE, *UNSEEN) if select(runs, problem=name)]
    header = "Problem,Inputs,Seeds,Calls,Without,Ratio,Largest error,Covered,Converged,Seconds"
    return text.table(header.split(","), (_row(runs, plain, name) for name in names))
