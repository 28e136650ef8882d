"""The default method's time and memory with many margins, many inputs and many earlier rows.

Each case has a fresh process, whose peak resident memory includes torch.
"""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

import torchrel as tr
from benchmarks import harness
from benchmarks.store import Record, Store
from torchrel import problems
from torchrel.problems._solver import fan

STORE = Store("margins", key=("part", "size", "seed", "device"))
SIZES = {
    "step": (1, 10_000, 100_000),
    "margins": (10_000, 100_000),
    "inputs": (50, 500),
    "rows": (500, 5000),
}
STEP_INPUTS, STEP_RUNS = 10, 100
# The first step of a study fits from nothing, and the later ones start from its fit.
STEPS = 5
# Beyond the inputs and the earlier rows, which count towards `max_calls` too.
SPARE_CALLS = 250


def elements(u: Tensor, margins: int) -> Tensor:
    """Strength less stress along a member, where each load acts most near its own position.

    The margins are curved, each in its own way, and all are about as likely to fail. A single one
    is that of midspan.
    """
    position = (torch.arange(margins).to(u) + 0.5) / margins
    sources = torch.linspace(0, 1, u.shape[1] - 1).to(u)
    influence = (-(((position - sources[:, None]) / 0.25) ** 2)).exp()
    effect = u[:, 1:] @ (influence / influence.norm(dim=0))
    return 2.4 * (0.1 * u[:, :1]).exp() - (0.2 * effect).exp() - 0.15 * effect.sin() ** 2


def earlier_points(inputs: tr.Inputs, rows: int, seed: int, device: str) -> Tensor:
    """Half as wide again as the inputs' own scatter, as a design made for reliability is."""
    u = 1.5 * np.random.default_rng(seed).standard_normal((rows, inputs.dim))
    return inputs.to_physical(torch.from_numpy(u).to(device))


def step(size: int, seed: int, device: str) -> Record:
    """From telling runs to having the next point: the first time, and the mean of the others."""
    inputs = tr.Inputs.standard_normal(STEP_INPUTS)
    study = tr.Study(inputs, system="series" if size > 1 else None, seed=seed, device=device)
    x, steps = earlier_points(inputs, STEP_RUNS, seed, device), []
    for _ in range(STEPS):
        y = elements(x, size).squeeze(-1)
        with harness.stopwatch() as times:
            study.tell(x, y)
            x = study.ask()
        steps.append(times)
    first, *later = steps
    return {clock: fmean(it[clock] for it in later) for clock in first} | {"first": first}


def whole_run(problem: problems.Problem, seed: int, device: str, rows: int = 0) -> Record:
    x = earlier_points(problem.inputs, rows, seed, device) if rows else None
    with harness.stopwatch() as times:
        result = tr.analyze(
            problem.g,
            problem.inputs,
            system=problem.system,
            data=None if x is None else (x, problem.g(x)),
            max_calls=problem.inputs.dim + rows + SPARE_CALLS,
            vectorized=True,
            seed=seed,
            device=device,
            progress=False,
        )
    error = result.pf / problem.pf - 1
    return times | {"status": result.status, "calls": result.n_calls - rows, "error": error}


def many_margins(size: int, seed: int, device: str) -> Record:
    return whole_run(replace(problems.get("fan"), g=partial(fan, margins=size)), seed, device)


def many_inputs(size: int, seed: int, device: str) -> Record:
    # Its Pf does not depend on the number of inputs.
    problem = replace(problems.get("curved_50"), inputs=tr.Inputs.standard_normal(size))
    return whole_run(problem, seed, device)


def many_rows(size: int, seed: int, device: str) -> Record:
    return whole_run(problems.get("truss"), seed, device, rows=size)


PARTS: dict[str, Callable[[int, int, str], Record]] = {
    "step": step,
    "margins": many_margins,
    "inputs": many_inputs,
    "rows": many_rows,
}


def _measure_here(part: str, size: int, seed: int, device: str, time_limit: int) -> Record:
    harness.use_one_thread()
    warnings.simplefilter("ignore", tr.ReliabilityWarning)
    try:
        with harness.stopwatch() as times, harness.cpu_limit(time_limit):
            record = PARTS[part](size, seed, device)
    except harness.OutOfTime:
        record = times | {"status": "timed_out"}
    return record | {"peak_gb": harness.peak_gigabytes()}


def measure(time_limit: int, **run: object) -> Record:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_measure_here, time_limit=time_limit, **run).result()


def main() -> None:
    parser = harness.base_parser(__doc__)
    parser.add_argument("--runs", type=harness.positive, default=1, help="seeds for each case")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--time-limit", type=harness.positive, default=600, help="CPU seconds for each case"
    )
    args = parser.parse_args()
    runs = [
        {"part": part, "size": size, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for part in args.parts
        for size in SIZES[part]
    ]
    harness.complete(STORE, args.results, runs, partial(measure, args.time_limit))


if __name__ == "__main__":
    main()
