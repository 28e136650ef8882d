"""`analyze` with a target 0.1 and 0.5 to either side of the true β.

The offset is the target less the true β, so the right verdict is "met" where it is negative. The
calls are compared with those of a full analysis: the stored ones of `default_method`, or for the
unseen problems those of runs without a target, on the first seeds.
"""

from dataclasses import replace
from functools import partial
from statistics import geometric_mean

import torchrel as tr
from benchmarks import default_method
from benchmarks.questions import truth, unseen
from benchmarks.questions.program import Program, Summary, timed
from benchmarks.questions.references import stored
from benchmarks.report.text import Measure, geometric, median_of, over, ratio, select, share
from benchmarks.store import Record, Store
from torchrel import problems

OFFSETS = (0.1, -0.1, 0.5, -0.5)
FULL_SEEDS = 5
# `analyze` takes a smaller target for a probability given by mistake, and refuses it.
LEAST_TARGET = 0.2
STORE = Store("verdicts", key=("problem", "offset", "seed", "device"))
UNSEEN = {problem.name: problem for problem in unseen.verdicts()}
GROUPS = {"formulas": problems.names(), "unseen": list(UNSEEN)}


def _case(name: str) -> problems.Problem:
    return replace(UNSEEN[name], pf=stored()[name]["pf"]) if name in UNSEEN else problems.get(name)


def variants(problem: str, seed: int) -> list[Record]:
    offsets = [it for it in OFFSETS if truth.beta(_case(problem).pf) + it >= LEAST_TARGET]
    full = [None] * (problem in UNSEEN and seed < FULL_SEEDS)
    return [{"offset": offset} for offset in (*offsets, *full)]


def measure(problem: str, offset: float | None, seed: int, device: str) -> Record:
    case = _case(problem)
    target = None if offset is None else truth.beta(case.pf) + offset

    def read(result: tr.Result) -> Record:
        return {
            "meets_target": result.meets_target,
            "pf": result.pf,
            "interval": [*result.interval],
        }

    solve = partial(tr.analyze, inputs=case.inputs, target_beta=target)
    return timed(solve, case.g, read, seed=seed, device=device)


def describe(run: Record) -> str:
    verdict = run["meets_target"]
    wrong = verdict is not None and verdict != (run["offset"] < 0)
    return {True: "met", False: "not met", None: "no verdict"}[verdict] + " WRONG" * wrong


def measures(runs: list[Record], full: list[Record]) -> list[Measure]:
    """`full` are analyses without a target."""

    def given(verdict: bool | None, offsets: tuple[float, ...]) -> list[bool]:
        return [run.get("meets_target") is verdict for run in runs if run["offset"] in offsets]

    def ratios(offset: float) -> list[float | None]:
        return [
            ratio(
                median_of(select(runs, problem=name, offset=offset), "calls"),
                median_of(select(full, problem=name), "calls"),
            )
            for name in dict.fromkeys(run["problem"] for run in runs)
        ]

    def one_side(offset: float) -> Measure:
        side = "above" if offset > 0 else "below"
        return geometric(f"The same, target {abs(offset)} {side} β", ratios(offset))

    both = [over(geometric_mean, pair) for pair in zip(ratios(0.5), ratios(-0.5), strict=True)]
    return [
        share('False "met"', given(True, (0.1, 0.5)), ("≤", 0)),
        share('False "not met"', given(False, (-0.1, -0.5)), ("≤", 0.01)),
        share("No verdict", given(None, OFFSETS), None),
        geometric("Calls / a full analysis, target 0.5 from β", both, ("≤", 0.7)),
        *map(one_side, (0.5, -0.5, 0.1, -0.1)),
    ]


def summary(records: list[Record], analyses: list[Record] | None = None) -> Summary:
    analyses = default_method.STORE.records() if analyses is None else analyses
    full = select(analyses, batch_size=1) + select(records, offset=None)
    return {
        title: measures([run for run in records if run["problem"] in GROUPS[group]], full)
        for group, title in (("formulas", "Tuned on"), ("unseen", "Unseen"))
    }


if __name__ == "__main__":
    Program(STORE, GROUPS, measure, describe, summary, variants).main(__doc__)
