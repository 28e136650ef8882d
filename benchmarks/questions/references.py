"""Compute the questions' references from the true g, and keep them in references.json."""

import argparse
import json
from functools import cache
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks.harness import use_one_thread
from benchmarks.questions import catalogue, stock_cases, surface_cases, truth, tuned, unseen
from benchmarks.questions.cases import CurveCase, DesignCase, TailCase
from benchmarks.questions.surface_cases import SurfaceCase
from benchmarks.store import Record
from torchrel.problems import Problem

PATH = Path(__file__).with_suffix(".json")
# Where along a curve it is checked: nowhere that a grid of round numbers would pass through.
FRACTIONS = np.linspace(0.023, 0.983, 9)
# Two starts that end at one cost are some evidence that the optimum is the global one.
STARTS = (0.5, 0.65)


@cache
def stored() -> dict[str, Record]:
    return json.loads(PATH.read_text(encoding="utf-8"))


def _rounded(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def _probability(problem: Problem) -> Record:
    pf, error = truth.probability(problem)
    return {"pf": _rounded(pf), "error": _rounded(error, 2)}


def _curve(case: CurveCase) -> Record:
    """The checked `points`, and where the curve is `rarest`."""
    if isinstance(case, TailCase):
        sign = -1 if case.side == "upper" else 1
        first, last = (sign * truth.shift_to(case.at(0), pf) for pf in case.probabilities)
    else:
        first, last = case.span
    places = [_rounded(first + fraction * (last - first)) for fraction in FRACTIONS]
    points = [{"at": at} | _probability(case.at(at)) for at in places]
    return {"rarest": _rounded(first if points[0]["pf"] < points[-1]["pf"] else last)} | {
        "points": points
    }


def _surface(case: SurfaceCase) -> Record:
    """The checked `points`: the worst, the best, and nine that are spread over the ranges."""
    spread = qmc.LatinHypercube(len(case.ranges), seed=0).random(len(FRACTIONS))
    places = [*(surface_cases.extreme(case, sign) for sign in (-1, 1)), *map(case.values, spread)]
    return {"points": [{"at": at} | _probability(case.at(at)) for at in places]}


def _design(case: DesignCase) -> Record:
    if not all(isinstance(each, tuple) for each in case.ranges.values()):
        return catalogue.optimum(case)
    ends = [truth.optimum(case, np.full(len(case.ranges), start)) for start in STARTS]
    found = [(case.cost(**end), truth.betas(case, end, 16), end) for end in ends]
    cost, betas, best = min(
        (each for each in found if min(each[1]) > case.beta - 0.003), key=lambda each: each[0]
    )
    return {
        "cost": _rounded(cost),
        "parameters": {name: _rounded(value, 5) for name, value in best.items()},
        "betas": [round(beta, 3) for beta in betas],
        "costs_by_start": [_rounded(each[0]) for each in found],
    }


def reference(case: Problem | CurveCase | DesignCase | SurfaceCase) -> Record:
    if isinstance(case, SurfaceCase):
        return _surface(case)
    if isinstance(case, Problem):
        return _probability(case)
    return _design(case) if isinstance(case, DesignCase) else _curve(case)


def main() -> None:
    cases = [*tuned.curves(), *tuned.designs()]
    cases += [*unseen.verdicts(), *unseen.curves(), *unseen.designs()]
    for module in (stock_cases, surface_cases):
        cases += [*module.tuned(), *module.unseen()]
    by_name = {case.name: case for case in cases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=by_name, default=by_name, metavar="NAME")
    use_one_thread()
    known = dict(stored())
    for name in parser.parse_args().problems:
        known[name] = reference(by_name[name])
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in known.items())
        PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
        print(name, known[name], flush=True)


if __name__ == "__main__":
    main()
