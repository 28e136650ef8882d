"""The default method on the real simulators, by group."""

from benchmarks import simulators
from benchmarks.report import budgets
from benchmarks.report.section import Columns
from benchmarks.report.text import Measure, geometric, select, table
from benchmarks.simulators.program import CURRENT
from benchmarks.simulators.simulator import stored_references
from benchmarks.store import Record

# The release whose calls the present method is compared with.
BASELINE = "f5cdb31"
TITLES = {"tuned": "Tuned on", "unseen": "Unseen"}


def with_references(records: list[Record]) -> list[Record]:
    def reference(name: str) -> tuple[float, float]:
        return simulators.get(name).pf, simulators.get(name).standard_error

    return budgets.with_references(records, reference)


def title_of(name: str) -> str:
    return f"`{name}`" + " †" * (name in simulators.names("unseen"))


def _by_group(records: list[Record]) -> dict[str, list[Record]]:
    runs = with_references(records)
    return {
        title: [run for run in runs if run["problem"] in simulators.names(group)]
        for group, title in TITLES.items()
    }


def summaries(records: list[Record]) -> Columns:
    return {title: budgets.measures(runs) for title, runs in _by_group(records).items()}


def against_baseline(records: list[Record]) -> Columns:
    """The calls of this checkout over the baseline's, then all figures of both on all models."""
    ours, theirs = (with_references(select(records, release=it)) for it in (CURRENT, BASELINE))

    def calls(title: str, runs: list[Record]) -> Measure:
        name = f"Calls / calls of the baseline, {title.lower()}"
        return geometric(name, budgets.calls_ratios(runs, theirs), ("≤", 0.7))

    return {
        "Calls": [calls(*group) for group in (*_by_group(ours).items(), ("All", ours))],
        "All models, this checkout": budgets.measures(ours),
        "All models, the baseline": budgets.measures(theirs),
    }


def budget_table(records: list[Record]) -> str:
    return budgets.budget_table(_by_group(records))


def problem_table(records: list[Record]) -> str:
    runs = with_references(records)
    return budgets.problem_table(
        {title_of(name): select(runs, problem=name) for name in simulators.names()}
    )


def model_table() -> str:
    def row(name: str) -> list[object]:
        it, milliseconds = simulators.get(name), stored_references()[name]["milliseconds"]
        reference = f"{it.pf:.2e} ± {it.standard_error / it.pf:.1%}"
        about = [it.field, it.solver, it.behaviour, it.inputs.dim]
        return [title_of(name), *about, milliseconds, reference]

    header = ["Model", "Field", "Solver", "Behaviour", "Inputs", "ms a run", "Pf ± standard error"]
    return table(header, map(row, simulators.names()))
