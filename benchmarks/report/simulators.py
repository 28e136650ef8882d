"""The default method on the real simulators, by group and by release."""

from benchmarks import simulators
from benchmarks.report import budgets
from benchmarks.report.reliability import summary_table
from benchmarks.report.text import Measure, section, select, table
from benchmarks.simulators.program import CURRENT
from benchmarks.simulators.simulator import stored_references
from benchmarks.store import Record

# The release whose calls the present method is compared with.
BASELINE = "f5cdb31"
TITLES = {"tuned": "Tuned on", "unseen": "Unseen", None: "All"}


def _by_release(records: list[Record]) -> dict[str, list[Record]]:
    def reference(name: str) -> tuple[float, float]:
        return simulators.get(name).pf, simulators.get(name).standard_error

    runs = budgets.with_references(records, reference)
    releases = dict.fromkeys([CURRENT, *(run["release"] for run in runs)])
    return {release: select(runs, release=release) for release in releases}


def _title(name: str) -> str:
    return f"`{name}`" + " †" * (name in simulators.names("unseen"))


def summaries(records: list[Record]) -> dict[str, list[Measure]]:
    releases = _by_release(records)
    return {
        f"{title}, {release}": budgets.measures(
            [run for run in runs if run["problem"] in simulators.names(group)],
            None if release == BASELINE else releases.get(BASELINE),
        )
        for release, runs in releases.items()
        for group, title in TITLES.items()
    }


def problem_table(records: list[Record]) -> str:
    releases = _by_release(records)
    return budgets.problem_table(
        {
            f"{_title(name)}, {release}": select(runs, problem=name)
            for name in simulators.names()
            for release, runs in releases.items()
        }
    )


def model_table() -> str:
    def row(name: str) -> list[object]:
        it, milliseconds = simulators.get(name), stored_references()[name]["milliseconds"]
        reference = f"{it.pf:.2e} ± {it.standard_error / it.pf:.1%}"
        about = [it.field, it.solver, it.behaviour, it.inputs.dim]
        return [_title(name), *about, milliseconds, reference]

    header = ["Model", "Field", "Solver", "Behaviour", "Inputs", "ms a run", "Pf ± standard error"]
    return table(header, map(row, simulators.names()))


def results_section(records: list[Record]) -> str:
    columns = {
        title: measures
        for title, measures in summaries(records).items()
        if any(it.value is not None for it in measures)
    }
    # A record's commit is that of the benchmark, which is not what another release ran on.
    measured = [
        run if run["release"] == CURRENT else run | {"commit": run["release"]} for run in records
    ]
    summary = summary_table(columns) if columns else ""
    return section(measured, summary, problem_table(records), counted=True)
