"""The total cost with a coarse model, with a bad one and with earlier runs, beside g alone."""

from benchmarks.coarse.studies import ALONE, BAD, NOT_TUNED_ON, OWN, STUDIES, TUNED_ON
from benchmarks.report.text import (
    Measure,
    count,
    geometric,
    median_of,
    ratio,
    select,
    share,
    show,
    table,
    worst,
)
from benchmarks.store import Record

MOST_RATIO, MOST_RATIO_IF_BAD, HOOK_RATIO, MULTIMODAL_COST = 0.5, 1.3, 0.4, 14


def _alone(records: list[Record], plain: list[Record], problem: str) -> float | None:
    """The median calls without a coarse model, from this benchmark or the default method's."""
    own = select(records, problem=problem, coarse=ALONE)
    return median_of(own or select(plain, problem=problem, batch_size=1), "calls")


def _ratio(records: list[Record], plain: list[Record], problem: str, kind: str) -> float | None:
    cost = median_of(select(records, problem=problem, coarse=kind), "cost")
    return ratio(cost, _alone(records, plain, problem))


def _is_right(run: Record) -> bool:
    return run["status"] == "converged" and abs(run["error"]) <= 0.05


def measures(records: list[Record], plain: list[Record]) -> list[Measure]:
    found = []
    for title, names in (("tuned on", TUNED_ON), ("unseen", NOT_TUNED_ON)):
        ratios = [_ratio(records, plain, name, OWN) for name in names]
        found.append(geometric(f"Cost / g alone, {title}", ratios, ("≤", MOST_RATIO)))
    waves, hooks = (select(records, problem=name, coarse=OWN) for name in ("multimodal", "hook"))
    cost, of_hook = median_of(waves, "cost"), _ratio(records, plain, "hook", OWN)
    bad = {
        f"{name}, {kind}": _ratio(records, plain, name, kind)
        for name, kind in STUDIES
        if kind in BAD
    }
    with_bad = [run for run in records if run["coarse"] in BAD]
    others = [run for run in records if run["coarse"] not in (ALONE, *BAD)]
    steps = [covers for run in (*with_bad, *others) for covers in run["steps_cover"][:-1]]
    return [
        *found,
        Measure(
            "`multimodal`: cost", cost, ".1f", count(len(waves), "run"), ("≤", MULTIMODAL_COST)
        ),
        Measure(
            "`hook`: cost / g alone", of_hook, ".2f", count(len(hooks), "run"), ("≤", HOOK_RATIO)
        ),
        share("Converged within 5 %", list(map(_is_right, others)), None),
        share("Interval covers", [run["covers"] for run in others], ("≥", 0.93)),
        worst("Bad coarse models: cost / g alone", bad, ".2f", ("≤", MOST_RATIO_IF_BAD)),
        share(
            "Bad coarse models: converged within 5 %", list(map(_is_right, with_bad)), ("≥", 0.95)
        ),
        share("Bad coarse models: interval covers", [r["covers"] for r in with_bad], ("≥", 0.93)),
        share("Interval covers before the end", steps, None, "step"),
    ]


def cost_table(records: list[Record], plain: list[Record]) -> str:
    rows = (
        [
            f"`{name}`",
            kind,
            *(show(median_of(runs, field)) for field in ("calls", "coarse_calls")),
            show(_alone(records, plain, name)),
            show(_ratio(records, plain, name, kind), ".2f"),
            show(max(abs(run["error"]) for run in runs), ".1%"),
            f"{sum(run['covers'] for run in runs)} of {len(runs)}",
        ]
        for name, kind in STUDIES
        if kind != ALONE and (runs := select(records, problem=name, coarse=kind))
    )
    header = "Problem", "Coarse model", "Calls", "Coarse runs", "Calls of g alone", "Cost / that"
    return table([*header, "Worst error", "Covers"], rows)
