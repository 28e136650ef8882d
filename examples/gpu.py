"""The paper's correlated criterion on a large pool, on any device.

    python examples/gpu.py --device cuda --pool-size 10000000

The device computes the posterior on the pool and the criterion, and holds the points that a
vectorized g receives. No N × N matrix is ever held, so memory grows with the pool's size alone.
"""

import argparse
import time

import torch

import torchrel as tr


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--pool-size", type=int, default=1_000_000)
    options = parser.parse_args()

    problem = tr.problems.get("four_branch_6")
    start = time.perf_counter()
    result = tr.analyze(
        problem.g,
        problem.inputs,
        method=tr.paper_method("wco", pool_size=options.pool_size),
        batch_size=4,
        vectorized=True,
        device=options.device,
        seed=0,
    )
    seconds = time.perf_counter() - start
    print(result)
    print(f"\nThe reference is {problem.pf:.3e}.")
    print(f"A pool of {len(result.pool.x):,} points took {seconds:.1f} s on {options.device}.")


if __name__ == "__main__":
    main()
