"""`exceedance` and `sweep`, checked at nine points of each curve.

On the first seeds, two more runs stand beside each curve: "single", one analysis at its rarest
point, and "filled", the same question on a space-filling design of as many points as it took.
"""

import math
from functools import partial
from statistics import fmean, median
from typing import Any

import numpy as np
import torch
from scipy import special, stats

import torchrel as tr
from benchmarks.questions import truth, tuned, unseen
from benchmarks.questions.cases import CurveCase, TailCase
from benchmarks.questions.program import Program, Summary, by_group, costs, timed
from benchmarks.questions.references import stored
from benchmarks.report.text import Measure, median_of, over, ratio, select, share, worst
from benchmarks.store import Record, Store

RTOL = 0.05
COMPARED_SEEDS = 3
STORE = Store("curves", key=("problem", "seed", "device"))
CASES = {case.name: case for case in (*tuned.curves(), *unseen.curves())}
GROUPS = {"tuned": [c.name for c in tuned.curves()], "unseen": [c.name for c in unseen.curves()]}


def read(case: CurveCase, curve: Any) -> Record:
    """At each checked point, the estimate and its interval; for a tail, those of the level too."""
    points = stored()[case.name]["points"]
    found = {"points": [[it.pf, *it.interval] for it in (curve.at(p["at"]) for p in points)]}
    if isinstance(case, TailCase):
        quantiles = (curve.quantile(point["pf"]) for point in points)
        found["quantiles"] = [[it.value, *it.interval] for it in quantiles]
    return {key: [[float(f"{x:.7g}") for x in row] for row in rows] for key, rows in found.items()}


def space_filling(case: CurveCase, size: int, seed: int) -> torch.Tensor:
    """Sobol points over a sweep's range, and in a ball that reaches 1 beyond the largest β."""
    reference = stored()[case.name]
    radius = 1 + max(abs(truth.beta(point["pf"])) for point in reference["points"])
    inputs = case.at(reference["rarest"]).inputs
    sobol = stats.qmc.Sobol(inputs.dim + 2, bits=52, seed=seed)
    cube = sobol.random_base2(math.ceil(math.log2(size)))[:size]
    u = special.ndtri(cube[:, 2:])
    u *= radius * cube[:, 1:2] ** (1 / inputs.dim) / np.linalg.norm(u, axis=1, keepdims=True)
    if isinstance(case, TailCase):
        return inputs.to_physical(torch.from_numpy(u))
    values = np.interp(cube[:, 0], (0, 1), case.span).tolist()
    rows = zip(values, torch.from_numpy(u), strict=True)
    return torch.stack([case.at(value).inputs.to_physical(row) for value, row in rows])


def measure(problem: str, seed: int, device: str) -> Record:
    case = CASES[problem]
    solve = partial(timed, case.solve, case.model, partial(read, case), seed=seed, device=device)
    record = solve()
    if seed < COMPARED_SEEDS and "points" in record:
        x = space_filling(case, record["calls"], seed)
        record["filled"] = solve(data=(x, case.model(x)), max_calls=len(x))
        rarest = case.at(stored()[problem]["rarest"])
        analyze = partial(tr.analyze, inputs=rarest.inputs)
        record["single"] = timed(analyze, rarest.g, lambda _: {}, seed=seed, device=device)
    return record


def _beside(run: Record, field: str) -> list[tuple[list[float], Record]]:
    """Each row of the run with its reference. A run that crashed is wrong at every point."""
    points = stored()[run["problem"]]["points"]
    return list(zip(run.get(field, [[math.inf] * 3] * len(points)), points, strict=True))


def errors(run: Record) -> list[float]:
    found = (abs(row[0] / true["pf"] - 1) for row, true in _beside(run, "points"))
    return [math.inf if math.isnan(it) else it for it in found]


def covered(run: Record) -> list[bool]:
    return [low <= true["pf"] <= high for (_, low, high), true in _beside(run, "points")]


def covered_levels(run: Record) -> list[bool]:
    if not isinstance(CASES[run["problem"]], TailCase):
        return []
    return [low <= true["at"] <= high for (_, low, high), true in _beside(run, "quantiles")]


def single_calls(runs: list[Record]) -> float | None:
    return median_of([run["single"] for run in runs if "single" in run], "calls")


def mean_errors(runs: list[Record]) -> tuple[float | None, float | None]:
    """Ours and the space-filling design's: the median run's mean error, on the seeds with both."""
    ours = [run for run in runs if "points" in run.get("filled", {})]
    filled = [run["filled"] | {"problem": run["problem"]} for run in ours]
    return tuple(over(median, (fmean(errors(run)) for run in side)) for side in (ours, filled))


def describe(run: Record) -> str:
    flags = covered(run) + covered_levels(run)
    line = f"worst {max(errors(run)):.1%}, mean {fmean(errors(run)):.1%}"
    line += f", covered {sum(flags)}/{len(flags)}"
    if (filled := mean_errors([run])[1]) is not None:
        line += f"; filled mean {filled:.1%}; single {run['single']['calls']} calls"
    return line


def measures(runs: list[Record]) -> list[Measure]:
    def points(name: str, flags: list[list[bool]], least: float) -> Measure:
        return share(name, [flag for run in flags for flag in run], ("≥", least), "point")

    by_name = {name: select(runs, problem=name) for name in CASES}
    single = {n: ratio(median_of(it, "calls"), single_calls(it)) for n, it in by_name.items()}
    filled = {name: ratio(*mean_errors(it)) for name, it in by_name.items()}
    return [
        points("Pf within 5 %", [[it <= RTOL for it in errors(run)] for run in runs], 0.95),
        points("Intervals of Pf that cover", list(map(covered, runs)), 0.93),
        points("Intervals of a quantile that cover", list(map(covered_levels, runs)), 0.93),
        worst("Calls / one analysis at the rarest point, largest", single, ".2f", ("≤", 2.5)),
        worst("Error / that of a space-filling design, largest", filled, ".2f", ("<", 1)),
        *costs(runs, {name: case.calls for name, case in CASES.items()}),
    ]


def summary(records: list[Record]) -> Summary:
    return by_group(GROUPS, measures, records)


if __name__ == "__main__":
    Program(STORE, GROUPS, measure, describe, summary).main(__doc__)
