"""Studies that are given the runs of an older model, whose β is off by 0.01 to 1.

Every problem has a closed-form Pf. The older model is g plus an error of one of four kinds, sized
so that it moves the design point by `shift`. A shift of 0 gives rows of the unchanged model, which
should save nearly all calls. A verdict's target lies midway between the two models' β.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

import numpy as np
import torch
from scipy import integrate, stats
from torch import Tensor

import torchrel as tr
from benchmarks import harness
from benchmarks.report.text import Measure, share
from benchmarks.store import Record, Store

STORE = Store("given_rows", key=("problem", "question", "error", "shift", "rows", "seed"))
SHIFTS = (0.01, -0.01, 0.03, -0.03, 0.1, -0.1, 1.0, -1.0)
ERRORS = ("offset", "scale", "tilt", "near")
# "study" gives the runs of a whole study of the older model, and a number that many random points.
ROWS = (15, "study", 150)
QUESTIONS = ("analyze", "verdict", "ask_tell", "tail", "sweep", "design")
NEW_CALLS = 150


@dataclass(frozen=True)
class Problem:
    """A margin of standard normal inputs whose gradient has length 1 at its design points.

    It fails where `load(u)` reaches `capacity`. `pf` gives Pf for any capacity.
    """

    dim: int
    capacity: float
    load: Callable[[Tensor], Tensor]
    pf: Callable[[float], float]
    system: str | None = None


def _curved_pf(capacity: float) -> float:
    def integrand(x: float) -> float:
        return stats.norm.pdf(x) * stats.norm.sf(capacity + 0.15 * x * x)

    return integrate.quad(integrand, -9, 9)[0]


PROBLEMS = {
    "plane": Problem(2, 4.7, lambda u: 0.8 * u[:, 0] - 0.6 * u[:, 1], stats.norm.sf),
    "product": Problem(
        5,
        3.0,
        lambda u: 3 + 4 * ((u.sum(1) / 5**0.5 - 3) / 4).expm1(),
        lambda capacity: stats.norm.sf(3 + 4 * math.log1p((capacity - 3) / 4)),
    ),
    "curved": Problem(2, 3.0, lambda u: u[:, 0] - 0.15 * u[:, 1] ** 2, _curved_pf),
    "series": Problem(
        3,
        3.3,
        lambda u: u[:, :2] - u.new_tensor([0.0, 0.2]),
        lambda capacity: 1 - stats.norm.cdf(capacity) * stats.norm.cdf(capacity + 0.2),
        "series",
    ),
}


def older(problem: Problem, error: str, shift: float, u: Tensor, capacity: Tensor) -> Tensor:
    """The older model's margins. Of a system, only the first margin has changed."""
    load = problem.load(u).reshape(len(u), -1)
    g = capacity[:, None] - load
    shape = {
        "offset": torch.ones_like(g),
        "scale": load / problem.capacity,
        "tilt": 1 + u[:, -1:],
        "near": (-((g / max(0.5, 2 * abs(shift))) ** 2)).exp(),
    }[error]
    return g + shift * shape * (torch.arange(g.shape[1]) == 0)


def _given(problem: Problem, run: Record) -> tuple[Tensor, Tensor]:
    """Points with the capacity as their last column, and the older model's margins there."""
    generator, model = np.random.default_rng(run["seed"]), (problem, run["error"], run["shift"])
    if run["rows"] == "study":

        def g(u: Tensor) -> Tensor:
            return older(*model, u, torch.full_like(u[:, 0], problem.capacity))

        inputs = tr.Inputs.standard_normal(problem.dim)
        options = {"system": problem.system, "seed": run["seed"] + 1000, "max_calls": 25}
        u = tr.analyze(g, inputs, vectorized=True, **options).X
    else:
        u = torch.from_numpy(2 * generator.standard_normal((run["rows"], problem.dim)))
    capacity = torch.full_like(u[:, 0], problem.capacity)
    if run["question"] in ("sweep", "design") and run["rows"] != "study":
        capacity += torch.from_numpy(generator.uniform(-0.5, 0.5, len(u)))
    return torch.column_stack([u, capacity]), older(*model, u, capacity)


def measure(**run: object) -> Record:
    problem, question, shift = PROBLEMS[run["problem"]], run["question"], run["shift"]
    variables, capacity = tr.Inputs.standard_normal(problem.dim).variables, problem.capacity
    inputs = tr.Inputs({**variables, "c": capacity})
    ranges = {"c": (capacity - 0.5, capacity + 0.5)}
    X, y = _given(problem, run) if run["rows"] else (torch.zeros(0, problem.dim + 1), None)
    options = {"system": problem.system, "seed": run["seed"], "max_calls": len(X) + NEW_CALLS}
    running = options | {"vectorized": True, "data": (X, y) if len(X) else None}
    truth, record = problem.pf(capacity), {}

    def g(x: Tensor) -> Tensor:
        return x[:, -1:] - problem.load(x[:, :-1]).reshape(len(x), -1)

    with harness.stopwatch() as times:
        if question == "ask_tell":
            study = tr.Study(inputs, **options)
            if len(X):
                study.tell(X, y)
            while not study.done:
                study.tell(x := study.ask(2), g(x))
            answer = estimate = study.result()
        elif question == "tail":
            answer = tr.exceedance(g, inputs, (min(5 * truth, 0.1), truth), side="lower", **running)
            estimate = answer.at(0.0)
        elif question == "sweep":
            answer = tr.sweep(g, tr.Inputs(variables), ranges, **running)
            estimate = answer.at(capacity)
        elif question == "design":
            target = {"target_beta": stats.norm.isf(truth), "cost": lambda c: c}
            answer = tr.design(g, tr.Inputs(variables), ranges, **target, **running)
            (estimate,), aim = answer.components.values(), truth
            truth = problem.pf(answer.parameters["c"])
            record["false_verdict"] = bool(answer.meets_target and truth > aim)
        else:
            # With the unchanged model, the target lies a little above β.
            target = stats.norm.isf(truth) + (shift or 0.2) / 2 if question == "verdict" else None
            answer = estimate = tr.analyze(g, inputs, target_beta=target, **running)
            if target is not None:
                record["verdict"] = answer.meets_target
                record["false_verdict"] = answer.meets_target is (shift >= 0)
    low, high = estimate.interval
    record |= {"status": answer.status, "calls": answer.n_calls - len(X)}
    record |= {"covers": bool(low <= truth <= high), "off_by": float(estimate.pf / truth - 1)}
    return times | record | {"left_out": any("contradict" in note for note in answer.notes)}


def runs(repeats: int) -> list[Record]:
    """Every error, shift and size of table, while the problems and questions take turns."""
    found, seeds = [], itertools.count()
    for repeat in range(repeats):
        # Curves and designs cost several times as much as one Pf, so they come up less often.
        pairs = list(itertools.product(PROBLEMS, [*QUESTIONS, *QUESTIONS[:2], "verdict"]))
        order = np.random.default_rng(repeat).permutation(len(pairs))
        turns = itertools.cycle(pairs[k] for k in order)
        changed = [(*next(turns), *each) for each in itertools.product(ERRORS, SHIFTS, ROWS)]
        sizes = itertools.cycle([*ROWS, ROWS[1]])
        cheap = itertools.product(PROBLEMS, QUESTIONS[:3])
        cases = [*cheap, *zip(("curved", "plane", "plane"), QUESTIONS[3:], strict=True)]
        same = [(*case, "offset", 0.0, rows) for case in cases for rows in (0, next(sizes))]
        found += [dict(zip(STORE.key, (*it, next(seeds)), strict=True)) for it in changed + same]
    return found


def measures(records: list[Record]) -> list[Measure]:
    """The targets, for the studies that were given rows of a changed model."""
    changed = [record for record in records if record["shift"]]
    verdicts = [record["false_verdict"] for record in changed if "false_verdict" in record]
    return [
        share("Intervals that cover", [record["covers"] for record in changed], ("≥", 0.93)),
        share("False verdicts", verdicts, ("≤", 0)),
    ]


def table(records: list[Record]) -> str:
    changed = [record for record in records if record["shift"]]
    groups = {"No rows": [record for record in records if not record["rows"]]}
    for rows in ROWS:
        groups[f"Unchanged model, rows: {rows}"] = [
            record for record in records if not record["shift"] and record["rows"] == rows
        ]
    groups["Changed model, all"] = changed
    for size in sorted({abs(shift) for shift in SHIFTS}):
        groups[f"off by {size:g}"] = [record for record in changed if abs(record["shift"]) == size]
    for field, values in (("error", ERRORS), ("rows", ROWS), ("question", QUESTIONS)):
        for value in values:
            groups[f"{field}: {value}"] = [record for record in changed if record[field] == value]
    lines = ["| Given rows | Studies | Cover | False verdicts | Rows left out | New calls |"]
    lines.append("| --- " * 6 + "|")
    for name, group in ((name, group) for name, group in groups.items() if group):
        verdicts = [record["false_verdict"] for record in group if "false_verdict" in record]
        covers, left_out = (np.mean([it[key] for it in group]) for key in ("covers", "left_out"))
        lines.append(
            f"| {name} | {len(group)} | {covers:.1%} | {sum(verdicts)} of {len(verdicts)} "
            f"| {left_out:.0%} | {median(record['calls'] for record in group):g} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = harness.base_parser(__doc__)
    parser.add_argument("--runs", type=harness.positive, default=1, help="passes over all cases")
    args = parser.parse_args()
    harness.complete(STORE, args.results, runs(args.runs), measure)
    print(table(Store(STORE.name, STORE.key, args.results).records()))


if __name__ == "__main__":
    main()
