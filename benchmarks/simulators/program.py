"""`analyze` with its defaults on models in third-party solvers, with a budget of 250 calls.

It needs the extra `simulators`. The group `unseen` runs only if it is named, so that no tuning sees
it by accident. Each run is stored with its estimate at every step, and its points and values go to
`<studies>/<release>/<problem>-<seed>.npz`, from which it can be replayed without the solver.
"""

import argparse
import math
import os
import sys
import time
import traceback
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any

import numpy as np

import torchrel as tr
from benchmarks import simulators
from benchmarks.harness import (
    OutOfTime,
    base_parser,
    commit_of,
    complete,
    cpu_limit,
    positive,
    stopwatch,
)
from benchmarks.store import Record, Store

ROOT = Path(__file__).resolve().parents[2]
MAX_CALLS = 250
SEEDS = 5
# The name under which this checkout's own torchrel is stored. Any other goes by its commit.
CURRENT = "current"
STORE = Store("simulators", key=("release", "problem", "seed", "device"))

# Both checkouts have a `torchrel` and a `benchmarks`, so no order of the path would pick these two.
_WITH_OTHER_TORCHREL = """
import sys
sys.path.insert(0, sys.argv[1])
import torchrel
sys.path[0] = sys.argv[2]
from benchmarks.simulators.program import main
main(sys.argv[3:])
"""


def trace_of(result: tr.Result) -> list[list[float]]:
    """The calls, Pf and the ends of its interval at each step, to four significant digits."""
    return [
        [step.n_calls, *(float(f"{it:.4g}") for it in (step.pf, *step.interval))]
        for step in result.history
    ]


def _timed(g: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    """`g`, which adds the CPU seconds of each of its calls to the list."""

    @wraps(g)
    def timed(**inputs: float) -> Any:
        start = time.process_time()
        try:
            return g(**inputs)
        finally:
            seconds.append(time.process_time() - start)

    return timed


def _result_so_far(error: BaseException, time_limit: int | None) -> tr.Result | None:
    """What the study had when the error ended it. That may take one more step, which may fail."""
    try:
        with cpu_limit(time_limit):
            return error.study.result()
    except (OutOfTime, Exception):
        return None


def _save_study(result: tr.Result, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Another process may be reading the folder, and must not see half a file.
    unfinished = path.with_suffix(".part")
    with unfinished.open("wb") as file:
        np.savez(
            file,
            names=result.inputs.names,
            x=result.X.cpu().numpy(),
            y=result.y.cpu().numpy(),
            design_size=result.history[0].n_calls if result.history else result.n_calls,
        )
    unfinished.replace(path)


def measure(
    release: str, problem: str, seed: int, device: str, studies: Path, time_limit: int | None = None
) -> Record:
    simulator = simulators.get(problem)
    inputs = simulator.inputs
    # A missing solver is not a result, and the time that it takes to load is not the method's.
    simulator.g(**{name: float(it.quantile(0.5)) for name, it in inputs.variables.items()})
    seconds_in_g: list[float] = []
    ending: Record = {}
    try:
        with stopwatch() as times, cpu_limit(time_limit):
            result = tr.analyze(
                _timed(simulator.g, seconds_in_g),
                inputs,
                max_calls=MAX_CALLS,
                seed=seed,
                device=device,
                progress=False,
                **simulator.options,
            )
    except OutOfTime as error:
        result, ending = _result_so_far(error, time_limit), {"status": "timed_out"}
    except Exception as error:
        if not seconds_in_g:
            raise  # A bad option is not a result.
        traceback.print_exc()
        ending = {"status": "error", "error": repr(error)}
        result = _result_so_far(error, time_limit)
    in_g = math.fsum(seconds_in_g)
    times = {"cpu_seconds": round(times["cpu_seconds"] - in_g, 2), "g_seconds": round(in_g, 2)}
    if result is None:
        return times | {"pf": None, "calls": len(seconds_in_g), "trace": []} | ending
    _save_study(result, studies / release / f"{problem}-{seed}.npz")
    outcome = {
        "pf": result.pf,
        "interval": list(result.interval),
        "status": result.status,
        "calls": result.n_calls,
        "crashes": result.n_failed,
        "surrogate": result.surrogate,
        "trace": trace_of(result),
    }
    return times | outcome | ending


def add_problems(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--problems",
        nargs="+",
        default=["tuned"],
        choices=[*simulators.GROUPS, *simulators.names()],
        metavar="NAME",
        help="simulators, or the groups tuned (the default) and unseen",
    )


def expand(choices: list[str]) -> list[str]:
    """Each group replaced by its simulators."""
    return [name for it in choices for name in simulators.GROUPS.get(it, [it])]


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = base_parser(__doc__)
    add_problems(parser)
    parser.add_argument("--runs", "--seeds", type=positive, default=SEEDS, help="seeds a problem")
    parser.add_argument(
        "--time-limit",
        type=positive,
        help="CPU seconds after which a run is cut, and stored as timed out with what it had",
    )
    parser.add_argument("--studies", type=Path, default=ROOT / "build" / "studies")
    parser.add_argument("--checkout", type=Path, help="measure the torchrel of that git checkout")
    args = parser.parse_args(arguments)
    release = CURRENT
    if args.checkout:
        checkout = args.checkout.resolve()
        release = commit_of(checkout)
        if release is None or not (checkout / "torchrel" / "__init__.py").is_file():
            parser.error(f"{args.checkout} is no checkout of torchrel. Make one with git worktree.")
        if Path(tr.__file__).resolve() != (checkout / "torchrel" / "__init__.py").resolve():
            command = ["-c", _WITH_OTHER_TORCHREL, checkout, ROOT, *arguments]
            os.execv(sys.executable, [sys.executable, *command])
    runs = [
        {"release": release, "problem": name, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for name in expand(args.problems)
    ]
    job = partial(measure, studies=args.studies, time_limit=args.time_limit)
    complete(STORE, args.results, runs, job)
