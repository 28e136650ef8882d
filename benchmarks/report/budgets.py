"""How far an estimate and its interval can be trusted at each budget of calls, and at the stop.

It takes the runs of any benchmark that have a `problem`, `seed`, `status`, `calls`, `pf`,
`interval` and a `trace` of [calls, pf, low, high], once `with_references` has added the truth.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import geometric_mean, median

from scipy.special import ndtri

from benchmarks.report.reliability import converged
from benchmarks.report.text import (
    MISSING,
    Measure,
    count,
    median_of,
    over,
    select,
    share,
    show,
    table,
)
from benchmarks.store import Record

# None stands for the stop.
BUDGETS = (30, 60, 120, None)
BETA_BUDGET = 40
# The truth is taken to lie within this many standard errors of the reference.
ALLOWANCE = 2


def with_references(
    records: list[Record], reference_of: Callable[[str], tuple[float, float]]
) -> list[Record]:
    """The runs with the `reference` Pf of their problem, and its `standard_error`."""
    fields = ("reference", "standard_error")
    return [run | dict(zip(fields, reference_of(run["problem"]), strict=True)) for run in records]


@dataclass(frozen=True)
class Reading:
    """What a run said at some budget, beside the reference."""

    pf: float
    low: float
    high: float
    reference: float
    standard_error: float

    @property
    def _truth(self) -> tuple[float, float]:
        slack = ALLOWANCE * self.standard_error
        return self.reference - slack, self.reference + slack

    def reaches(self, factor: float) -> bool:
        """Whether the interval comes within that factor of the truth."""
        least, most = self._truth
        return self.low <= factor * most and self.high >= least / factor

    @property
    def covers(self) -> bool:
        """Whether the interval holds the reference, once each arm has grown by its error.

        The two errors are independent, so they add in quadrature. Adding them plainly would let a
        narrow interval cover far more often than it claims to.
        """
        arm = self.high - self.pf if self.reference > self.pf else self.pf - self.low
        allowed = math.hypot(arm, ALLOWANCE * self.standard_error)
        return abs(self.reference - self.pf) <= allowed

    def within(self, tolerance: float) -> bool:
        """Whether the estimate is within that share of some value that the truth may have."""
        least, most = self._truth
        return (1 - tolerance) * least <= self.pf <= (1 + tolerance) * most

    @property
    def error(self) -> float:
        """The factor between the estimate and the reference, which is at least 1."""
        return max(self.pf / self.reference, self.reference / self.pf) if self.pf else math.inf

    @property
    def width(self) -> float:
        return self.high / self.low if self.low else math.inf

    @property
    def beta_error(self) -> float:
        return abs(float(ndtri(self.pf) - ndtri(self.reference)))


def cut_short(run: Record) -> bool:
    return run["status"] in ("timed_out", "error")


def reading(run: Record, budget: int | None = None) -> Reading | None:
    """The last estimate within the budget, or None if there was none.

    A study that has stopped keeps its answer at later budgets. One that was cut short has none.
    """
    if budget is None or (run["calls"] <= budget and not cut_short(run)):
        numbers = [run["pf"], *run.get("interval", ())]
    else:
        steps = [step for step in run["trace"] if step[0] <= budget <= run["calls"]]
        numbers = steps[-1][1:] if steps else [None]
    if any(it is None or math.isnan(it) for it in numbers):
        return None
    return Reading(*numbers, run["reference"], run["standard_error"])


def readings(runs: list[Record], budget: int | None) -> list[Reading]:
    return [it for run in runs if (it := reading(run, budget))]


def right(run: Record) -> bool:
    return converged(run) and reading(run).within(0.05)


def confidently_wrong(run: Record) -> bool:
    return converged(run) and not reading(run).within(0.15)


def beta_is_close(run: Record) -> bool:
    return (it := reading(run, BETA_BUDGET)) is not None and it.beta_error <= 0.1


def calls_ratios(runs: list[Record], baseline: list[Record]) -> list[float | None]:
    """For each problem, the geometric mean of calls over the baseline's, on the seeds of both."""
    theirs = {(run["problem"], run["seed"]): run["calls"] for run in baseline}
    return [
        over(
            geometric_mean,
            (
                run["calls"] / theirs[name, run["seed"]]
                for run in select(runs, problem=name)
                if (name, run["seed"]) in theirs
            ),
        )
        for name in dict.fromkeys(run["problem"] for run in runs)
    ]


def _when(budget: int | None) -> str:
    return "the stop" if budget is None else f"{budget} calls"


def _at_budget(runs: list[Record], budget: int | None) -> list[Measure]:
    found, at = readings(runs, budget), f"At {_when(budget)}"

    def middle(name: str, values: list[float]) -> Measure:
        return Measure(f"{at}: {name}", over(median, values), ".3g", count(len(values), "run"))

    return [
        share(f"{at}: covers", [it.covers for it in found], ("≥", 0.93)),
        share(f"{at}: over a factor of 2 away", [not it.reaches(2) for it in found], ("≤", 0.01)),
        middle("median width, high / low", [it.width for it in found]),
        middle("median error, as a factor", [it.error for it in found]),
    ]


def measures(runs: list[Record]) -> list[Measure]:
    calls = over(geometric_mean, (run["calls"] for run in runs))
    cut = list(map(cut_short, runs))
    return [
        *(it for budget in BUDGETS for it in _at_budget(runs, budget)),
        share("Converged and over 15 % off", list(map(confidently_wrong, runs)), ("≤", 0)),
        share("Converged and within 5 %", list(map(right, runs)), ("≥", 0.9)),
        share(f"β within 0.1 at {_when(BETA_BUDGET)}", list(map(beta_is_close, runs)), ("≥", 0.8)),
        Measure("Calls, geometric mean", calls, ".0f", count(len(runs), "run")),
        share("Cut short by the time limit or an error", cut, None),
    ]


def budget_table(groups: Mapping[str, list[Record]]) -> str:
    """One line for each budget and titled set of runs."""
    rows = (
        [_when(budget), title.lower(), *(it.brief + it.mark for it in _at_budget(runs, budget))]
        for budget in BUDGETS
        for title, runs in groups.items()
        if runs
    )
    covers, far = (it.goal for it in _at_budget([], None)[:2])
    header = ["At", "Models", f"Covers (target {covers})", f"Far off (target {far})"]
    return table([*header, "Width", "Error"], rows)


def problem_table(rows: Mapping[str, list[Record]]) -> str:
    """One line for each titled set of runs."""

    def at(runs: list[Record], budget: int | None) -> str:
        if not (found := readings(runs, budget)):
            return MISSING
        width, error = median(it.width for it in found), median(it.error for it in found)
        return f"{sum(it.covers for it in found)}/{len(found)}, {width:.3g}, {error:.3g}"

    header = ["Problem", "Seeds", "Calls", "Converged", "Right", "Confidently wrong"]
    header += [f"β within 0.1 at {BETA_BUDGET}"]
    header += [f"At {_when(budget)}: covers, width, error" for budget in BUDGETS]
    tests = (converged, right, confidently_wrong, beta_is_close)
    lines = (
        [
            title,
            len(runs),
            show(median_of(runs, "calls")),
            *(sum(map(test, runs)) for test in tests),
            *(at(runs, budget) for budget in BUDGETS),
            show(median_of(runs, "cpu_seconds"), ".0f"),
        ]
        for title, runs in rows.items()
        if runs
    )
    return table([*header, "Seconds"], lines)
