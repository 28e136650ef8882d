"""For anyone with a GPU: the device tests, the agreement of CPU and CUDA, and the time of a step.

The exit status is 0 only if the tests pass and the two devices agree.
"""

import argparse
import contextlib
import subprocess
import sys
from pathlib import Path

import torch
from torch import Tensor

import torchrel as tr
from benchmarks.harness import positive, stopwatch
from benchmarks.paper.rastrigin import PROBLEM
from tests.simulated_cuda import SimulatedCuda

CHECKOUT = Path(__file__).parents[2]
DEVICES = ("cpu", "cuda")
POOL_SIZES = (100_000, 1_000_000, 10_000_000)
EVALUATED, COMPARED_POINTS = 100, 5_000
# Relative to a quantity's largest value. The posterior is computed in float64, and the sums over
# pairs of points in float32.
TOLERANCES = {
    "Posterior mean": 1e-6,
    "Posterior deviation": 1e-6,
    "Mean of Pf": 1e-6,
    "Variance of Pf": 2e-3,
    "wco criterion": 2e-3,
    "sur criterion": 2e-3,
}


def tests_pass(marker: str, selection: str) -> bool:
    command = [sys.executable, "-m", "pytest", "-q", "-m", marker, "-k", selection]
    return subprocess.run(command, cwd=CHECKOUT).returncode == 0


def quantities(device: str) -> dict[str, Tensor]:
    """What a step computes, from the same data and parameters on either device."""
    x, pool = (PROBLEM.inputs.sample(n, seed=n).to(device) for n in (EVALUATED, COMPARED_POINTS))
    model = tr.Kriging(x, PROBLEM.g(x).unsqueeze(1), kernel="matern52", lengthscale=0.5)
    moments, candidates = tr.moments.failure_moments(model, pool), pool[:200].unsqueeze(1)
    values = (
        *model.marginals(pool),
        moments.mean,
        moments.variance,
        tr.acquisition.OptimalWCO(model, pool)(candidates),
        tr.acquisition.SUR(model, pool)(candidates),
    )
    return {
        name: torch.as_tensor(value, dtype=torch.float64).cpu()
        for name, value in zip(TOLERANCES, values, strict=True)
    }


@torch.no_grad()
def devices_agree() -> bool:
    on_cpu, on_cuda = map(quantities, DEVICES)
    print("| Quantity | Relative difference | Allowed | |\n| --- | ---: | ---: | --- |")
    agree = True
    for name, allowed in TOLERANCES.items():
        difference = float((on_cuda[name] - on_cpu[name]).abs().max() / on_cpu[name].abs().max())
        verdict = "agrees" if difference <= allowed else "DIFFERS"
        agree &= difference <= allowed
        print(f"| {name} | {difference:.1e} | {allowed:.0e} | {verdict} |")
    return agree


def step_seconds(pool_size: int, device: str) -> float:
    """The wall time of a new study's wco step. Of two tries, the first also warms the device up."""
    method, x = tr.paper_method("wco", pool_size=pool_size), PROBLEM.inputs.sample(EVALUATED)
    seconds = []
    for _ in range(2):
        study = tr.Study(PROBLEM.inputs, method=method, seed=0, device=device)
        study.tell(x, PROBLEM.g(x))
        with stopwatch() as times:
            study.ask()
        seconds.append(times["seconds"])
    return min(seconds)


def time_steps(pool_sizes: list[int]) -> None:
    print("| Pool | CPU seconds | CUDA seconds | CPU / CUDA |\n| ---: | ---: | ---: | ---: |")
    for size in pool_sizes:
        try:
            on_cpu, on_cuda = (step_seconds(size, device) for device in DEVICES)
        except (MemoryError, torch.OutOfMemoryError):
            print(f"| {size:,} | – | – | does not fit in memory |")
        else:
            print(
                f"| {size:,} | {on_cpu:.3g} | {on_cuda:.3g} | {on_cpu / on_cuda:.1f} |", flush=True
            )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pools", type=positive, nargs="+", default=POOL_SIZES, help="their sizes")
    parser.add_argument("--tests", default="", help="only those that match, as in pytest's -k")
    parser.add_argument(
        "--simulated",
        action="store_true",
        help="try it without a GPU; times mean nothing",
    )
    args = parser.parse_args(arguments)
    if not (args.simulated or torch.cuda.is_available()):
        cause = "sees no CUDA device" if torch.version.cuda else "was built without CUDA"
        raise SystemExit(
            f"There is no GPU to check: torch {torch.__version__} {cause}. Nothing was run. "
            "This check needs an NVIDIA GPU, its driver, and a CUDA build of torch."
        )
    passed = tests_pass("simulated_gpu" if args.simulated else "real_gpu", args.tests)
    with SimulatedCuda() if args.simulated else contextlib.nullcontext():
        gpu, threads = torch.cuda.get_device_properties(0).name, torch.get_num_threads()
        print(f"\nGPU: {gpu}. CPU threads: {threads}. torch {torch.__version__}.\n")
        agree = devices_agree()
        print(f"\nA wco step with {EVALUATED} runs of Rastrigin's function:\n")
        time_steps(args.pools)
    if faults := ["a device test failed"] * (not passed) + ["CPU and CUDA differ"] * (not agree):
        raise SystemExit(f"\nThe check failed: {', and '.join(faults)}.")
    print("\nThe device tests pass, and CPU and CUDA agree.")


if __name__ == "__main__":
    main()
