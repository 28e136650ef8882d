"""`analyze` with its defaults on the problems of `torchrel.problems`.

Formulas get 400 calls and 20 seeds, or 10 from 40 inputs on. Solver-like problems get 250 calls
and 10 seeds, `band` 20. The group `solver_held_out` runs only if it is named, so that no tuning
sees it by accident. The report shows batches of 1 and of 4.
"""

import argparse
import time
import traceback
from functools import partial

from torch import Tensor

import torchrel as tr
from benchmarks.harness import (
    OutOfTime,
    base_parser,
    complete,
    cpu_limit,
    peak_gigabytes,
    positive,
    stopwatch,
)
from benchmarks.simulators.program import trace_of
from benchmarks.store import Record, Store
from torchrel import problems

FORMULA_GROUPS = ("standard", "extra", "held_out", "system")
SOLVER_GROUPS = ("solver", "solver_held_out")
GROUPS = (*FORMULA_GROUPS, *SOLVER_GROUPS)
MAX_CALLS = 400
SOLVER_MAX_CALLS = 250
MANY_INPUTS = 40
STORE = Store("default_method", key=("problem", "batch_size", "seed", "device"))

# The most calls, in the median over seeds, initial design included.
CALL_TARGETS = {
    "rastrigin": 55,
    "rastrigin_rotated": 220,
    "four_branch_6": 48,
    "four_branch_7": 48,
    "four_branch_rare": 60,
    "oscillator": 26,
    "oscillator_rare": 32,
    "oscillator_very_rare": 38,
    "truss": 54,
    "lognormal_sum_40": 80,
    "lognormal_sum_100": 150,
    "curved_50": 160,
    "steep": 35,
    "hidden_mode": 45,
    "corner": 100,
    "jump": 200,
    "four_branch_6_system": 30,
    "corner_system": 25,
    "fan": 20,
    "truss_checks": 50,
    "truss_envelope": 120,
    "time_history": 100,
    "mechanisms": 60,
    "paraboloid_50": 130,
    "paraboloid_50_rotated": 130,
    "hidden_6": 80,
    "hidden_10": 80,
    "hidden_20": 80,
    "flow_rate": 35,
    "branch_jump": 120,
    "band": 150,
    "thin_parallel": 60,
    "noisy_rod": 45,
    "rounded_rod": 25,
    "rare_load": 150,
}


class TimedModel:
    """A problem's g that notes the time spent outside it, and at how many evaluated points."""

    def __init__(self, problem: problems.Problem, device: str) -> None:
        self._g = problem.g
        self._clock = time.process_time if device == "cpu" else time.perf_counter
        self._returned = self._clock()
        self.calls = 0
        self.pauses: list[tuple[int, float]] = []

    def __call__(self, x: Tensor) -> Tensor:
        self.note_pause()
        values = self._g(x)
        self.calls += len(x)
        self._returned = self._clock()
        return values

    def note_pause(self) -> None:
        self.pauses.append((self.calls, self._clock() - self._returned))


def seconds_per_iteration(pauses: list[tuple[int, float]], design: int, most: int) -> float | None:
    """The mean of the pauses at `design` to `most` evaluated points."""
    steps = [seconds for calls, seconds in pauses if design <= calls <= most]
    return round(sum(steps) / len(steps), 4) if steps else None


def measure(
    problem: str, batch_size: int, seed: int, device: str, time_limit: int | None = None
) -> Record:
    case = problems.get(problem)
    budget = SOLVER_MAX_CALLS if problem in names_in(*SOLVER_GROUPS) else MAX_CALLS
    g = TimedModel(case, device)
    try:
        with stopwatch() as times, cpu_limit(time_limit):
            result = tr.analyze(
                g,
                case.inputs,
                system=case.system,
                batch_size=batch_size,
                max_calls=budget,
                vectorized=True,
                seed=seed,
                device=device,
                progress=False,
            )
    except OutOfTime:
        return times | {"status": "timed_out", "pf": None, "calls": g.calls}
    except Exception as error:
        if not g.calls:
            raise  # A bad option is not a result.
        traceback.print_exc()
        return times | {"status": "error", "error": repr(error), "pf": None, "calls": g.calls}
    g.note_pause()
    design = result.history[0].n_calls if result.history else 0
    return times | {
        "pf": result.pf,
        "interval": list(result.interval),
        "status": result.status,
        "calls": result.n_calls,
        "iterations": result.n_iterations,
        "surrogate": result.surrogate,
        "trace": trace_of(result),
        "iteration_seconds": seconds_per_iteration(g.pauses, design, budget),
        "iteration_seconds_to_100": seconds_per_iteration(g.pauses, design, 100),
        # Over the earlier runs of this process too, so an upper bound for this one.
        "process_peak_gb": peak_gigabytes(),
    }


def names_in(*groups: str) -> list[str]:
    return [name for group in groups for name in problems.names(group)]


def usual_seeds(name: str) -> int:
    if name in names_in(*SOLVER_GROUPS):
        # Whether a run finds the band is a matter of chance, which takes more seeds to see.
        return 20 if name == "band" else 10
    return 20 if problems.get(name).inputs.dim < MANY_INPUTS else 10


def schedule(seeds: dict[str, int], batch_size: int, device: str) -> list[Record]:
    """The runs for that many seeds of each problem, seed by seed."""
    return [
        {"problem": name, "batch_size": batch_size, "seed": seed, "device": device}
        for seed in range(max(seeds.values()))
        for name, count in seeds.items()
        if seed < count
    ]


def add_run_options(parser: argparse.ArgumentParser, time_limit: int | None) -> None:
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=[*GROUPS, *names_in(*GROUPS)],
        metavar="NAME",
        help=f"problems, or groups of them: {', '.join(GROUPS)}",
    )
    parser.add_argument("--runs", "--seeds", type=positive, help="seeds for every problem")
    parser.add_argument("--batch-size", type=positive, default=1)
    parser.add_argument(
        "--time-limit",
        type=positive,
        default=time_limit,
        help="CPU seconds after which a run is cut and stored as timed out (default: %(default)s)",
    )


def expand(choices: list[str]) -> list[str]:
    """Each group replaced by its problems."""
    return [name for it in choices for name in (names_in(it) if it in GROUPS else [it])]


def main() -> None:
    parser = base_parser(__doc__)
    add_run_options(parser, time_limit=None)
    args = parser.parse_args()
    names = expand(args.problems or [*FORMULA_GROUPS, "solver"])
    seeds = {name: args.runs or usual_seeds(name) for name in names}
    runs = schedule(seeds, args.batch_size, args.device)
    complete(STORE, args.results, runs, partial(measure, time_limit=args.time_limit))


if __name__ == "__main__":
    main()
