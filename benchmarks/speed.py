"""Speed beside the peers, on one thread each. Run it alone on the machine.

runs        whole runs on Rastrigin: our wco and U, and Pystra's U
covariance  row sums of the indicator covariance, against BoTorch's bvnu
prediction  mean and variance on a large pool, against SingleTaskGP.posterior
step        a wco step on growing pools, each in a fresh process
"""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import torch
from botorch.exceptions import InputDataWarning
from botorch.models import SingleTaskGP
from botorch.utils.probability.bvn import bvnu
from torch import Tensor

import torchrel as tr
from benchmarks import harness, rastrigin
from benchmarks.harness import cost, stopwatch
from benchmarks.peers.runner import time_rastrigin
from benchmarks.rastrigin import PROBLEM
from benchmarks.store import Record, Store
from torchrel.models.fields import field_of
from torchrel.moments import indicator_covariance

STORE = Store("speed", key=("part", "case", "seed", "device"))
OUR_SEEDS = 3
EVALUATED = 100
PAIRED_POINTS = 2_000
BLOCK_ROWS = (4, 16, 32, 64, 128)
TRAINING_POINTS = (50, 100, 300)
PREDICTED_POINTS, TRIAL_POINTS = 1_000_000, 20_000
CHUNKS = (128, 256, 512, 1024, 2048, 4096)
POOL_SIZES = (100_000, 1_000_000, 10_000_000)


@cache
def unfinished_run(seed: int, device: str) -> tr.Result:
    return rastrigin.solve("wco", seed, device, max_calls=EVALUATED)[0]


def fastest(work: Callable[[int], object], sizes: tuple[int, ...], device: str) -> Record:
    """The times of `work` at the best of `sizes`, and that `size`."""
    trials = []
    for size in sizes:
        with stopwatch() as times:
            work(size)
        trials.append(times | {"size": size})
    return min(trials, key=partial(cost, device=device))


def whole_run(case: str, seed: int, device: str) -> Record:
    if case == "pystra":
        return time_rastrigin(seed)
    unfinished_run(0, device)  # First calls into torch are slow, and belong to neither criterion.
    return rastrigin.solve(case, seed, device)[1]


def covariance(points: int, seed: int, device: str) -> Record:
    result = unfinished_run(seed, device)
    field = field_of(result.model)
    mean, std = field.marginals(result.pool.x)
    doubtful = (mean / std).abs().argsort()[:points]
    x, std, scores = result.pool.x[doubtful], std[doubtful], -(mean / std)[doubtful]
    rho = (field.covariance_with(x)(x) / std / std[:, None]).clamp(-1, 1)

    def by_quadrature(h: Tensor, block: Tensor) -> Tensor:
        return indicator_covariance(h, scores, block.float())

    def by_bvnu(h: Tensor, block: Tensor) -> Tensor:
        both = bvnu(block, -h.expand_as(block), -scores.expand_as(block))
        return both - torch.special.ndtr(h) * torch.special.ndtr(scores)

    def row_sums(rule: Callable[[Tensor, Tensor], Tensor], rows: int) -> Tensor:
        blocks = zip(scores[:, None].split(rows), rho.split(rows), strict=True)
        return torch.cat([rule(*block).sum(1) for block in blocks])

    with stopwatch() as at_once:
        exact = row_sums(by_bvnu, points)
    error = (row_sums(by_quadrature, points) - exact).abs().max() / exact.abs().max()
    return {
        "ours": fastest(partial(row_sums, by_quadrature), BLOCK_ROWS, device),
        "peer": fastest(partial(row_sums, by_bvnu), BLOCK_ROWS, device),
        "peer_at_once": at_once,
        "error": float(error),
    }


@torch.no_grad()
def prediction(training_points: int, seed: int, device: str) -> Record:
    generator = torch.Generator(device).manual_seed(seed)
    shape = (training_points + PREDICTED_POINTS, 2)
    points = torch.randn(shape, generator=generator, device=device, dtype=torch.float64)
    x, pool = points[:training_points], points[training_points:]
    y = PROBLEM.g(x).unsqueeze(1)
    model = tr.Kriging(x, y).fit()
    with warnings.catch_warnings(action="ignore", category=InputDataWarning):
        peer = SingleTaskGP(x, y).eval()
    peer.covar_module.lengthscale = model.lengthscale.clamp(min=0.05)

    def by_posterior(targets: Tensor, chunk: int) -> list[tuple[Tensor, Tensor]]:
        return [(each.mean, each.variance) for each in map(peer.posterior, targets.split(chunk))]

    field = field_of(model)
    # Both fill their caches before the clock starts.
    field.marginals(pool[:TRIAL_POINTS])
    by_posterior(x, len(x))
    chunk = fastest(partial(by_posterior, pool[:TRIAL_POINTS]), CHUNKS, device)["size"]
    with stopwatch() as ours:
        field.marginals(pool)
    theirs = fastest(partial(by_posterior, pool), (chunk,), device)
    return {"ours": ours, "peer": theirs, "points": len(pool)}


def step(pool_size: int, seed: int, device: str) -> Record:
    points = unfinished_run(seed, device).X[:-1].tolist()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_step_after, points, pool_size, seed, device).result()


def _step_after(points: list[list[float]], pool_size: int, seed: int, device: str) -> Record:
    harness.use_one_thread()
    method = tr.paper_method("wco", pool_size=pool_size)
    study = tr.Study(PROBLEM.inputs, method=method, seed=seed, device=device)
    x = torch.tensor(points, dtype=torch.float64, device=device)
    # The second step counts: like those of a run, its fit starts from the one before.
    for _ in range(2):
        study.tell(x, PROBLEM.g(x))
        with stopwatch() as times:
            x = study.ask()
    return times | {"peak_gb": harness.peak_gigabytes()}


PARTS: dict[str, Callable[..., Record]] = {
    "runs": whole_run,
    "covariance": covariance,
    "prediction": prediction,
    "step": step,
}


def measure(part: str, case: str | int, seed: int, device: str) -> Record:
    return PARTS[part](case, seed, device)


def main() -> None:
    parser = harness.base_parser(__doc__)
    parser.add_argument(
        "--runs", type=int, default=1, help=f"seeds for Pystra; we take at least {OUR_SEEDS}"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    ours = max(args.runs, OUR_SEEDS)
    cases = [
        *[("runs", "wco", ours), ("runs", "u", ours), ("runs", "pystra", args.runs)],
        ("covariance", PAIRED_POINTS, 1),
        *(("prediction", count, 1) for count in TRAINING_POINTS),
        *(("step", size, 1) for size in POOL_SIZES),
    ]
    runs = [
        {"part": part, "case": case, "seed": seed, "device": args.device}
        for seed in range(ours)
        for part, case, seeds in cases
        if part in args.parts and seed < seeds
    ]
    harness.complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
