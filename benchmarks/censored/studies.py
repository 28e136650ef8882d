"""The problems, their cuts, and one study of each.

Ten of the default benchmark's formulas are each run uncut, and cut in four ways that leave Pf as it
is. Three cuts of a rod in tension have targets of their own.
"""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

import torchrel as tr
from benchmarks import harness
from benchmarks.store import Record, Store
from torchrel import problems

STORE = Store("censored", key=("problem", "cut", "seed", "device"))
FORMULAS = (
    "four_branch_6",
    "oscillator",
    "truss",
    "steep",
    "hidden_mode",
    "corner",
    "resonance",
    "three_lobes",
    "correlated_girder",
    "rotated_saddle_8",
)
UNCUT, CUTS = "uncut", ("floor", "ceiling", "collapse", "bounds")
RODS = {"floored_rod": "ceiling", "collapsing_rod": "collapse", "stopped_rod": "bounds"}
ROD_CALLS, MOST_RATIO, MAX_CALLS = 35, 1.5, 200
# The ceiling, and the margin from which a run is ended early, as shares of the median margin. The
# rod's are 0.1 and 0.4, which is about the same.
_CEILING, _PLAINLY_SAFE = 0.2, 0.7


def _rod(x: Tensor) -> Tensor:
    fy, d, load, model = x.T
    return 1 - model * load / (fy * math.pi * d**2 / 4000)


ROD = problems.Problem(
    "rod",
    _rod,
    tr.Inputs(
        {
            "fy": tr.LogNormal(mean=400, cov=0.07),
            "d": tr.Normal(mean=30, std=0.5),
            "P": tr.Gumbel(mean=120, std=20),
            "m": tr.LogNormal(mean=1, cov=0.1),
        }
    ),
    1.136e-4,
)


def problem_of(name: str) -> problems.Problem:
    return ROD if name == ROD.name else problems.get(name)


@cache
def _levels(name: str) -> tuple[float, float]:
    """The problem's ceiling, and the margin from which a run is plainly safe."""
    if name == ROD.name:
        return 0.1, 0.4
    problem = problems.get(name)
    median = float(problem.g(problem.inputs.sample(4001, seed=0)).median())
    return _CEILING * median, _PLAINLY_SAFE * median


def cut_off(name: str, cut: str) -> Callable[[Tensor], object]:
    """The problem's vectorized g, cut in that way."""
    g, (ceiling, safe) = problem_of(name).g, _levels(name)

    def stopped(y: float) -> object:
        return tr.AtLeast(safe) if y > safe else tr.AtMost(0) if y <= 0 else y

    change = {
        UNCUT: lambda y: y,
        "floor": lambda y: y.clamp(min=0),
        "ceiling": lambda y: y.clamp(max=ceiling),
        "collapse": lambda y: torch.where(y > 0, y, math.nan),
        "bounds": lambda y: list(map(stopped, y.tolist())),
    }[cut]
    return lambda x: change(g(x))


def measure(problem: str, cut: str, seed: int, device: str) -> Record:
    case, g = problem_of(problem), cut_off(problem, cut)
    options = {"max_calls": MAX_CALLS, "seed": seed, "device": device, "progress": False}
    with harness.stopwatch() as times:
        on_error = "failure" if cut == "collapse" else "skip"
        result = tr.analyze(g, case.inputs, vectorized=True, on_error=on_error, **options)
    low, high = result.interval
    return times | {
        "status": result.status,
        "calls": result.n_calls,
        "error": result.pf / case.pf - 1,
        "covers": low <= case.pf <= high,
        "surrogate": result.surrogate,
    }
