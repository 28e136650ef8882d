"""`verify` with 200 runs of the true g, on sound results and on results that were biased.

Each result is made once, and the seeds are those of the check. "doubled" and "halved" come from a
g that was shifted to give that Pf, and "no_mode" from a g that lacks a mode.
"""

from functools import cache
from statistics import fmean, median

from torch import Tensor

import torchrel as tr
from benchmarks.harness import stopwatch
from benchmarks.questions import truth
from benchmarks.questions.cases import Model
from benchmarks.questions.program import MAX_CALLS, Program, Summary
from benchmarks.report.text import Measure, count, over, select, share
from benchmarks.store import Record, Store
from torchrel import problems

CALLS = 200
STORE = Store("checks", key=("problem", "bias", "seed", "device"))
NAMES = ["four_branch_6", "oscillator", "oscillator_very_rare", "truss", "lognormal_sum_40"]
NAMES += ["hidden_mode", "corner", "correlated_girder", "four_branch_6_system", "rounded_rod"]
SHIFTED = ("four_branch_6", "oscillator", "correlated_girder")
FACTORS = {"doubled": 2.0, "halved": 0.5}


def _two_branches(u: Tensor) -> Tensor:
    return problems.get("four_branch_6_system").g(u)[:, :2].amin(-1)


# They keep 39 % and 25 % of Pf.
WITHOUT_A_MODE: dict[str, Model] = {
    "four_branch_6": _two_branches,
    "hidden_mode": lambda u: 3.6 - u[:, 0],
}
TITLES = {
    "doubled": "Disagrees where a shift doubled Pf",
    "halved": "Disagrees where a shift halved Pf",
    "no_mode": "Disagrees where a mode is missing",
}


def variants(problem: str, seed: int) -> list[Record]:
    biases = [
        "none",
        *[*FACTORS] * (problem in SHIFTED),
        *["no_mode"] * (problem in WITHOUT_A_MODE),
    ]
    return [{"bias": bias} for bias in biases]


@cache
def analysis(problem: str, bias: str, device: str) -> tr.Result:
    case = problems.get(problem)
    g = WITHOUT_A_MODE[problem] if bias == "no_mode" else case.g
    shift = truth.shift_to(case, FACTORS[bias] * case.pf) if bias in FACTORS else None
    return tr.analyze(
        g if shift is None else lambda x: g(x) - shift,
        case.inputs,
        system=case.system,
        max_calls=MAX_CALLS,
        vectorized=True,
        seed=0,
        device=device,
        progress=False,
    )


def measure(problem: str, bias: str, seed: int, device: str) -> Record:
    result = analysis(problem, bias, device)
    with stopwatch() as times:
        check = tr.verify(problems.get(problem).g, result, calls=CALLS, vectorized=True, seed=seed)
    return times | {
        "status": result.status,
        "calls": CALLS,
        "result_pf": result.pf,
        "pf": check.pf,
        "interval": list(check.interval),
        "agrees": check.agrees,
    }


def covers(run: Record) -> bool:
    return run["interval"][0] <= problems.get(run["problem"]).pf <= run["interval"][1]


def relative(run: Record, field: str) -> float:
    return run[field] / problems.get(run["problem"]).pf


def describe(run: Record) -> str:
    low, high = (it / problems.get(run["problem"]).pf for it in run["interval"])
    found = f"result {relative(run, 'result_pf'):.2f}, check {relative(run, 'pf'):.2f}"
    return f"{found} ({low:.2f} to {high:.2f}) of the reference, agrees: {run['agrees']}"


def summary(records: list[Record]) -> Summary:
    sound = select(records, bias="none")
    basis = count(len(sound), "run")
    widths = (
        (high - low) / 2 / run["result_pf"] for run in sound for low, high in [run["interval"]]
    )
    measures = [
        share("Covers the reference, from a sound result", list(map(covers, sound)), ("≥", 0.9)),
        share("Agrees with a sound result", [bool(run["agrees"]) for run in sound], None),
        Measure(
            "Mean estimate / reference",
            over(fmean, (relative(r, "pf") for r in sound)),
            ".3f",
            basis,
        ),
        Measure("Half the interval / Pf, median", over(median, widths), ".0%", basis),
    ]
    for bias, title in TITLES.items():
        flags = [run["agrees"] is False for run in select(records, bias=bias)]
        measures.append(share(title, flags, ("≥", 0.9)))
    return {"Measured": measures}


if __name__ == "__main__":
    Program(STORE, {"tuned": NAMES}, measure, describe, summary, variants).main(__doc__)
