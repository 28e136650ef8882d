"""The estimate and its interval at every step, with one part of them switched off at a time.

All variants are scored on the same runs and fits, so they cost no further pick or call. Steps count
from 20 calls on, once a run has failed.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple
from unittest.mock import patch

import torchrel as tr
from benchmarks.harness import base_parser, complete, positive
from benchmarks.store import Record, Store
from torchrel._base import Status
from torchrel.learning import unfinished
from torchrel.learning.cases import Case, CaseState, Knowledge
from torchrel.learning.state import Iteration
from torchrel.moments import quantiles
from torchrel.questions import probability
from torchrel.stopping.assessment import Assessment

STORE = Store("intervals", key=("problem", "seed", "device"))
# Cheap problems on which a surrogate is often wrong for a while: kinks, steep g, further modes.
PROBLEMS = (
    *("corner", "corroded_pipe", "weld_fatigue", "mooring", "two_valleys"),
    *("flow_rate", "hidden_10", "printed_strut", "mechanisms"),
)
# The interval's constants were chosen on seeds below this one.
FIRST_SEED = 10
LEAST_CALLS, MAX_CALLS = 20, 120


class Variant(NamedTuple):
    patched: AbstractContextManager[object] = nullcontext()
    changed: Callable[[Assessment], Assessment] = replace


def unwidened(assessment: Assessment) -> Assessment:
    margins = [replace(points, std=points.plain_std) for points in assessment.pool.margins]
    return replace(assessment, pool=replace(assessment.pool, margins=margins))


def unbiased(assessment: Assessment) -> Assessment:
    return replace(assessment, uncertainty=[replace(it, bias=0) for it in assessment.uncertainty])


VARIANTS = {
    "Nothing": Variant(),
    "Widening by past errors": Variant(changed=unwidened),
    "The bias": Variant(changed=unbiased),
    "The posterior's correlation": Variant(patch.object(quantiles, "_MOST_CORRELATION", 0.0)),
    "Less scatter at the lower end": Variant(patch.object(quantiles, "_LEAST_SCATTER", 1.0)),
    "The limit on narrowing": Variant(patch.object(unfinished, "_LEAST_SHARE_KEPT", 0.0)),
    "The allowance for unchecked modes": Variant(patch.object(unfinished, "_UNCHECKED_REACH", 1.0)),
    "The allowance for few failures": Variant(patch.object(unfinished, "_FEW_FAILURES", 0.0)),
    "Averaging over the last steps": Variant(
        patch.multiple(unfinished, _MEMORY=1e-9, _MEMORY_SHARE=0.0)
    ),
    "All of these: the posterior's mean and variance": Variant(
        changed=lambda assessment: replace(unwidened(assessment), calibrated=False)
    ),
}


class Shadow:
    """What a study would have reported at each step with one `variant`."""

    def __init__(self, variant: Variant) -> None:
        self._variant, self._reach = variant, CaseState().reach
        self._history: tuple[Iteration, ...] = ()
        self.counted: list[Iteration] = []

    def follow(self, case: Case) -> None:
        with self._variant.patched:
            known = replace(case.known, history=self._history)
            own = known.case_on(case.pool, case.fits, case.goal, CaseState(reach=self._reach))
            own = replace(own, assessment=self._variant.changed(own.assessment))
            estimate, self._reach = probability._reported(own, Status.MAX_CALLS), own.reach
        self._history += (Iteration(known.step, estimate.pf, estimate.interval),)
        if known.step >= LEAST_CALLS and own.assessment.failing.any():
            self.counted.append(self._history[-1])


def scores(steps: list[Iteration], truth: float) -> Record:
    """Shares and medians over the steps. Widths, errors and jumps are logarithms of factors."""

    def distance(a: float, b: float) -> float:
        return abs(math.log(max(a, 1e-300) / max(b, 1e-300)))

    def share_within(factor: float) -> float:
        return fmean(it.interval[0] / factor <= truth <= it.interval[1] * factor for it in steps)

    found = {
        "covered": share_within(1),
        "far": 1 - share_within(2),
        "width": median(distance(*it.interval) for it in steps),
        "error": median(distance(it.pf, truth) for it in steps),
        "jump": max((distance(a.pf, b.pf) for a, b in pairwise(steps)), default=0.0),
    }
    return {name: round(value, 4) for name, value in found.items()}


def measure(problem: str, seed: int, device: str) -> Record:
    shadows, make = {name: Shadow(it) for name, it in VARIANTS.items()}, Knowledge.case

    def followed(known: Knowledge, fits, *arguments) -> Case:
        case = make(known, fits, *arguments)
        for shadow in shadows.values() if fits is known.fits else ():
            shadow.follow(case)
        return case

    it = tr.problems.get(problem)
    with patch.object(Knowledge, "case", followed):
        options = {"vectorized": True, "seed": seed, "device": device, "progress": False}
        result = tr.analyze(it.g, it.inputs, system=it.system, max_calls=MAX_CALLS, **options)
    without = {name: scores(each.counted, it.pf) for name, each in shadows.items() if each.counted}
    outcome = {"pf": result.pf, "interval": list(result.interval), "status": result.status}
    return outcome | {"calls": result.n_calls, "without": without}


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=10, help="seeds of each problem")
    parser.add_argument("--problems", nargs="+", default=PROBLEMS, metavar="NAME")
    args = parser.parse_args()
    runs = [
        {"problem": problem, "seed": FIRST_SEED + seed, "device": args.device}
        for seed in range(args.runs)
        for problem in args.problems
    ]
    complete(STORE, args.results, runs, measure, lambda run: f"{run['problem']} {run['seed']}")


if __name__ == "__main__":
    main()
