"""The launches and host syncs of a step, on the simulated CUDA device of the tests.

These are counts, not times, and they need no GPU. A step is one `tell` and the `ask` after it.
"""

import argparse
import warnings
from dataclasses import dataclass
from statistics import median

import torch

import torchrel as tr
from tests.simulated_cuda import SimulatedCuda


@dataclass(frozen=True)
class Case:
    problem: str
    steps: int
    wco_pool: int | None = None
    """The size of the pool for the paper's method, or None for the default method."""
    batch_size: int = 1


CASES = [
    Case("four_branch_6", 30),
    Case("oscillator_rare", 60),
    Case("oscillator_rare", 15, batch_size=4),
    Case("lognormal_sum_40", 10),
    Case("four_branch_6_system", 30),
    Case("thin_parallel", 10),
    Case("fan", 30),
    Case("time_history", 10),
    Case("four_branch_6", 4, wco_pool=100_000),
    Case("four_branch_6", 4, wco_pool=1_000_000),
]


def count_steps(case: Case) -> tuple[list[int], list[int]]:
    """The launches and the syncs of each step after the initial design."""
    problem = tr.problems.get(case.problem)
    method = tr.paper_method(pool_size=case.wco_pool) if case.wco_pool else None
    launches, syncs = [], []
    with SimulatedCuda() as gpu, warnings.catch_warnings():
        warnings.simplefilter("ignore", tr.ReliabilityWarning)
        study = tr.Study(
            problem.inputs, method=method, system=problem.system, seed=0, device="cuda"
        )
        # No method's initial design is larger.
        x = study.ask(max(12, problem.inputs.dim + 5))
        while len(launches) < case.steps and len(x):
            x = x.cpu()
            y = problem.g(x)
            gpu.reset()
            study.tell(x, y)
            x = x[:0] if study.done else study.ask(case.batch_size)
            launches.append(gpu.launches)
            syncs.append(gpu.syncs)
    return launches, syncs


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    print("| Method | Problem | Steps | Launches: median | Most | Syncs: median | Most |")
    print("| --- " * 7 + "|")
    for case in CASES:
        launches, syncs = count_steps(case)
        method = f"wco, pool of {case.wco_pool:,}" if case.wco_pool else "Default"
        method += f", batches of {case.batch_size}" * (case.batch_size > 1)
        figures = [
            f"{measure(counts):,.0f}" for counts in (launches, syncs) for measure in (median, max)
        ]
        print(f"| {method} | `{case.problem}` | {len(launches)} | {' | '.join(figures)} |")


if __name__ == "__main__":
    main()
