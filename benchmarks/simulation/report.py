"""The coverage of `simulate`, and what it costs beside subset sampling at the same error.

The squared error of subset sampling falls as 1 / calls, so its calls and time are scaled by that to
the error in question.
"""

import statistics
from dataclasses import replace

from benchmarks.report.text import (
    Measure,
    geometric,
    mean_of,
    select,
    share,
    show,
    table,
)
from benchmarks.simulation.runs import RTOL, TUNED, UNSEEN
from benchmarks.store import Record
from torchrel.moments.estimate import Z_95

# The most error that a converged simulation promises, as a standard error.
PROMISED = RTOL / Z_95
# The references are known only to this, so no smaller error is credited to either sampler.
LEAST_ERROR = 0.002


def _error(runs: list[Record], field: str) -> float | None:
    """The root mean square error, or None if a run gave no estimate."""
    if not runs or any(run[field] is None for run in runs):
        return None
    return max(statistics.fmean(run[field] ** 2 for run in runs) ** 0.5, LEAST_ERROR)


def _ratio(runs: list[Record], cost: str, error: float | None = None) -> float | None:
    """Our `cost` over that which the peer needs for that `error`, by default ours."""
    if (theirs := _error(runs, "peer_error")) is None:
        return None
    scale = (theirs / (error or _error(runs, "error"))) ** 2
    return mean_of(runs, cost) / (scale * mean_of(runs, f"peer_{cost}"))


def measures(records: list[Record]) -> list[Measure]:
    found = []
    for title, names in (("Tuned", TUNED), ("Unseen", UNSEEN)):
        covers = [run["covers"] for run in records if run["problem"] in names]
        found.append(share(f"{title} problems: the interval covers", covers, ("≥", 0.93)))
    right = [run["status"] == "converged" and abs(run["error"]) <= RTOL for run in records]
    found.append(share("Converged within 5 %", right, None))
    found.append(Measure("Mean error", mean_of(records, "error"), "+.2%", f"{len(records)} runs"))
    groups = [runs for name in (*TUNED, *UNSEEN) if (runs := select(records, problem=name))]
    for words, error in (("our measured error", None), ("the error that `rtol` allows", PROMISED)):
        for title, cost in (("Calls", "calls"), ("CPU time", "cpu_seconds")):
            name = f"{title} / subset sampling's at {words}"
            ratios = [_ratio(runs, cost, error) for runs in groups]
            found.append(replace(geometric(name, ratios, ("≤", 0.5)), form=".2g"))
    return found


def problem_table(records: list[Record]) -> str:
    def row(name: str, runs: list[Record]) -> list[str]:
        cells = [f"`{name}`" + " †" * (name in UNSEEN)]
        for who in ("", "peer_"):
            cells.append(show(mean_of(runs, f"{who}calls") / 1000, ",.0f"))
            cells.append(show(mean_of(runs, f"{who}cpu_seconds"), ".2f"))
            cells.append(show(_error(runs, f"{who}error"), ".1%"))
        return cells + [show(_ratio(runs, cost), ".2g") for cost in ("calls", "cpu_seconds")]

    ours = ["Calls / 1,000", "CPU s", "Error"]
    header = ["Problem", *ours, *(f"Subset: {each}" for each in ours), "Calls ratio", "Time ratio"]
    groups = ((name, select(records, problem=name)) for name in (*TUNED, *UNSEEN))
    return table(header, (row(name, runs) for name, runs in groups if runs))
