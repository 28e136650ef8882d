"""The single calls that a user waits longest for, each in a fresh process on one core.

ask       `ask(4)` with 200 inputs, in each round of a whole study (target: at most 2 s)
done      `done` after 400 runs were told at once, at rtol = 0.01 (target: at most 15 s)
profile   `profile()` of 100,000 margins (target: no longer than its study)
quantile  a study whose input has a slow quantile function, and 1,000 of its quantiles
help      `torchrel --help` (target: at most a fifth of the time of `import torch`)
"""

import multiprocessing
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import median

import torch
from scipy import stats

import torchrel as tr
from benchmarks import harness
from benchmarks.margins import earlier_points, elements
from benchmarks.store import Record, Store
from torchrel import problems
from torchrel.problems._solver import fan

STORE = Store("stalls", key=("part", "case", "seed", "device"))
MANY_INPUTS, BATCH, MOST_ROUNDS = 200, 4, 15
TOLD_RUNS, FINE_RTOL = 400, 0.01
MARGINS = 100_000
SLOW_FAMILIES = {
    "vonmises": stats.vonmises(1.0),
    "norminvgauss": stats.norminvgauss(1.25, 0.5),
    "gausshyper": stats.gausshyper(13.8, 3.1, 2.5, 5.2),
}


def ask(case: str, seed: int, device: str) -> Record:
    """The median and the longest `ask(4)` after the initial design."""
    inputs, g = tr.Inputs.standard_normal(MANY_INPUTS), problems.get("curved_50").g
    if case == "lognormal_sum":
        marginal = tr.LogNormal(mean=1, std=0.2)
        inputs = tr.Inputs({f"x{k}": marginal for k in range(MANY_INPUTS)})
        g = problems.get("lognormal_sum_100").g
    study, rounds = tr.Study(inputs, seed=seed, device=device), []
    x = study.ask(MANY_INPUTS + 5)
    while len(rounds) < MOST_ROUNDS:
        study.tell(x, g(x))
        with harness.stopwatch() as times:
            if study.done:
                break
            x = study.ask(BATCH)
        rounds.append(harness.cost(times, device))
    return {"cost": max(rounds), "median": median(rounds), "rounds": rounds}


def done(case: str, seed: int, device: str) -> Record:
    """The longest `done`, from the told runs on until the study ends."""
    problem = problems.get(case)
    study = tr.Study(problem.inputs, rtol=FINE_RTOL, seed=seed, device=device)
    x, rounds = earlier_points(problem.inputs, TOLD_RUNS, seed, device), []
    while len(rounds) < MOST_ROUNDS:
        study.tell(x, problem.g(x))
        with harness.stopwatch() as times:
            ended = study.done
        rounds.append(harness.cost(times, device))
        if ended:
            break
        x = study.ask(BATCH)
    with harness.stopwatch() as times:
        result = study.result()
    outcome = {"status": result.status, "error": result.pf / problem.pf - 1}
    return {"cost": max(rounds), "result": harness.cost(times, device), "rounds": rounds} | outcome


def profile(case: str, seed: int, device: str) -> Record:
    g, dim = {"fan": (fan, 2), "elements": (elements, 5)}[case]
    with harness.stopwatch() as study:
        result = tr.analyze(
            partial(g, margins=MARGINS),
            tr.Inputs.standard_normal(dim),
            system="series",
            vectorized=True,
            seed=seed,
            device=device,
            progress=False,
        )
    with harness.stopwatch() as times:
        result.profile()
    return {"cost": harness.cost(times, device), "study": harness.cost(study, device)}


def quantile(case: str, seed: int, device: str) -> Record:
    """From declaring the input to the end of a study. `quantiles` is for 1,000 points after it."""
    with harness.stopwatch() as times:
        inputs = tr.Inputs({"a": SLOW_FAMILIES[case], "b": tr.Normal(mean=0, std=1)})
        result = tr.analyze(lambda a, b: 5 - a - b, inputs, seed=seed, device=device)
    u = torch.linspace(-5, 5, 1000, dtype=torch.float64, device=device)
    with harness.stopwatch() as later:
        inputs.to_physical(torch.stack([u, u], 1))
    costs = {"cost": harness.cost(times, device), "quantiles": harness.cost(later, device)}
    return costs | {"status": result.status}


def command_help(case: str, seed: int, device: str) -> Record:
    """Wall seconds of the command's help and of `import torch`, each the least of three starts."""

    def seconds(*words: str) -> float:
        with harness.stopwatch() as times:
            subprocess.run([sys.executable, *words], check=True, capture_output=True)
        return times["seconds"]

    cost = min(seconds("-m", "torchrel", "--help") for _ in range(3))
    importing = min(seconds("-c", "import torch") for _ in range(3))
    return {"cost": cost, "import_torch": importing, "target": importing / 5}


PARTS: dict[str, tuple[Callable[[str, int, str], Record], tuple[str, ...]]] = {
    "ask": (ask, ("curved", "lognormal_sum")),
    "done": (done, ("four_branch_6", "truss", "oscillator", "lognormal_sum_40")),
    "profile": (profile, ("fan", "elements")),
    "quantile": (quantile, tuple(SLOW_FAMILIES)),
    "help": (command_help, ("command",)),
}


def _measure_here(part: str, case: str, seed: int, device: str, time_limit: int) -> Record:
    harness.use_one_thread()
    warnings.simplefilter("ignore", tr.ReliabilityWarning)
    try:
        with harness.cpu_limit(time_limit):
            record = PARTS[part][0](case, seed, device)
    except harness.OutOfTime:
        record = {"cost": time_limit, "status": "timed_out"}
    return record | {"peak_gb": harness.peak_gigabytes()}


def measure(time_limit: int, **run: object) -> Record:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_measure_here, time_limit=time_limit, **run).result()


def table(records: list[Record]) -> str:
    lines = ["| Part | Case | Seed | Seconds | Target | Peak GB |"]
    lines.append("| --- | --- | ---: | ---: | ---: | ---: |")
    for run in records:
        target = {"ask": 2, "done": 15}.get(run["part"], run.get("study", run.get("target")))
        lines.append(
            f"| {run['part']} | {run['case']} | {run['seed']} | {run['cost']:.1f} "
            f"| {f'≤ {target:.3g}' if target else ''} | {run['peak_gb']} |"
        )
    return "\n".join(lines)


def main() -> None:
    parser = harness.base_parser(__doc__)
    parser.add_argument("--runs", type=harness.positive, default=1, help="seeds for each case")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--time-limit", type=harness.positive, default=900, help="CPU seconds for each case"
    )
    args = parser.parse_args()
    runs = [
        {"part": part, "case": case, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for part in args.parts
        for case in PARTS[part][1]
    ]
    harness.complete(STORE, args.results, runs, partial(measure, args.time_limit))
    print(table(replace(STORE, directory=args.results).records()))


if __name__ == "__main__":
    main()
