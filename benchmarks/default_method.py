"""`analyze` with its defaults, and a budget of 400 calls, on every problem of `torchrel.problems`.

Problems with 40 or more inputs get half the seeds. The report shows batches of 1 and of 4.
"""

import time
import traceback

from torch import Tensor

import torchrel as tr
from benchmarks.harness import base_parser, complete, peak_gigabytes, positive, stopwatch
from benchmarks.store import Record, Store
from torchrel import problems

GROUPS = ("standard", "extra", "held_out", "system")
MAX_CALLS = 400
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


def measure(problem: str, batch_size: int, seed: int, device: str) -> Record:
    case = problems.get(problem)
    g = TimedModel(case, device)
    try:
        with stopwatch() as times:
            result = tr.analyze(
                g,
                case.inputs,
                system=case.system,
                batch_size=batch_size,
                max_calls=MAX_CALLS,
                vectorized=True,
                seed=seed,
                device=device,
                progress=False,
            )
    except Exception as error:
        if not g.calls:
            raise  # A bad option is not a result.
        traceback.print_exc()
        return {"status": "error", "error": repr(error), "pf": None, "calls": g.calls}
    g.note_pause()
    design = result.history[0].n_calls if result.history else 0
    return times | {
        "pf": result.pf,
        "interval": list(result.interval),
        "status": result.status,
        "calls": result.n_calls,
        "iterations": result.n_iterations,
        "surrogate": result.surrogate,
        "iteration_seconds": seconds_per_iteration(g.pauses, design, MAX_CALLS),
        "iteration_seconds_to_100": seconds_per_iteration(g.pauses, design, 100),
        # Over the earlier runs of this process too, so an upper bound for this one.
        "process_peak_gb": peak_gigabytes(),
    }


def schedule(names: list[str], runs: int) -> list[tuple[str, int]]:
    """Problems and seeds, seed by seed."""
    return [
        (name, seed)
        for seed in range(runs)
        for name in names
        if problems.get(name).inputs.dim < MANY_INPUTS or seed < runs / 2
    ]


def all_names() -> list[str]:
    return [name for group in GROUPS for name in problems.names(group)]


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=20, help="seeds for each problem")
    parser.add_argument("--batch-size", type=positive, default=1)
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=[*GROUPS, *all_names()],
        default=GROUPS,
        metavar="NAME",
        help=f"problems, or groups of them: {', '.join(GROUPS)}",
    )
    args = parser.parse_args()
    names = [n for it in args.problems for n in (problems.names(it) if it in GROUPS else [it])]
    runs = [
        {"problem": name, "batch_size": args.batch_size, "seed": seed, "device": args.device}
        for name, seed in schedule(names, args.runs)
    ]
    complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
