"""`sweep` over several parameters: its worst and best Pf, and nine places in between."""

import math
from typing import Any

from benchmarks.questions import surface_cases
from benchmarks.questions.program import Program, Summary, by_group, costs, timed
from benchmarks.questions.references import stored
from benchmarks.report.text import Measure, share
from benchmarks.store import Record, Store

RTOL, STEP_SECONDS = 0.05, 1.5
STORE = Store("surfaces", key=("problem", "seed", "device"))
_GROUPS = {"tuned": surface_cases.tuned(), "unseen": surface_cases.unseen()}
CASES = {case.name: case for cases in _GROUPS.values() for case in cases}
GROUPS = {group: [case.name for case in cases] for group, cases in _GROUPS.items()}


def measure(problem: str, seed: int, device: str) -> Record:
    def read(surface: Any) -> Record:
        inside = [surface.at(**point["at"]) for point in stored()[problem]["points"][2:]]
        found = ([it.pf, *it.interval] for it in (surface.worst, surface.best, *inside))
        return {"points": [[float(f"{x:.5g}") for x in row] for row in found]}

    return timed(CASES[problem].solve, CASES[problem].model, read, seed=seed, device=device)


def _beside(run: Record) -> list[tuple[list[float], float]]:
    """Each estimate with the true Pf, the extremes first. A crashed run is wrong everywhere."""
    truths = [point["pf"] for point in stored()[run["problem"]]["points"]]
    return list(zip(run.get("points", [[math.inf] * 3] * len(truths)), truths, strict=True))


def errors(run: Record) -> list[float]:
    """Where `rtol` is promised: everywhere for two parameters, and for more at the extremes."""
    promised = _beside(run)[: None if len(CASES[run["problem"]].ranges) == 2 else 2]
    return [abs(row[0] / true - 1) for row, true in promised]


def covered(run: Record) -> list[bool]:
    return [low <= true <= high for (_, low, high), true in _beside(run)]


def describe(run: Record) -> str:
    (worst, best, *_), flags = errors(run), covered(run)
    line = f"worst {worst:.1%}, best {best:.1%}, largest {max(errors(run)):.1%}"
    return f"{line}, covered {sum(flags)}/{len(flags)}"


def measures(runs: list[Record]) -> list[Measure]:
    within = [it <= RTOL for run in runs for it in errors(run)]
    extremes = [it for run in runs for it in covered(run)[:2]]
    return [
        share("Pf within 5 %", within, ("≥", 0.95), "value"),
        share(
            "Intervals that cover", [it for r in runs for it in covered(r)], ("≥", 0.93), "value"
        ),
        share("Those of the extremes", extremes, ("≥", 0.93), "value"),
        *costs(runs, {name: case.calls for name, case in CASES.items()}, STEP_SECONDS),
    ]


def summary(records: list[Record]) -> Summary:
    return by_group(GROUPS, measures, records)


if __name__ == "__main__":
    Program(STORE, GROUPS, measure, describe, summary).main(__doc__)
