"""Speed beside the peers, on one thread each. Run it alone on the machine.

runs        whole runs on Rastrigin: our wco and U, and Pystra's U
covariance  row sums of the indicator covariance, against BoTorch's bvnu
prediction  mean and variance on a large pool, against SingleTaskGP.posterior
stock       the same with GPyTorch's kernels, against a stock ExactGP that has them too
step        a wco step on growing pools, each in a fresh process
"""

import copy
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import gpytorch
import torch
from botorch.exceptions import InputDataWarning
from botorch.models import SingleTaskGP
from botorch.utils.probability.bvn import bvnu
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from torch import Tensor

import torchrel as tr
from benchmarks import harness
from benchmarks.harness import cost, stopwatch
from benchmarks.paper import rastrigin
from benchmarks.paper.rastrigin import PROBLEM
from benchmarks.peers.runner import time_rastrigin
from benchmarks.store import Record, Store
from torchrel.models.adapters.posteriors import posterior_of
from torchrel.moments import indicator_covariance

STORE = Store("speed", key=("part", "case", "seed", "device"))
EVALUATED = 100
PAIRED_POINTS = 2_000
# The calls of the runs whose posteriors give the row sums.
STAGES = (40, 100, 200)
# The case of a posterior in which many pairs are strongly correlated.
SMOOTH = "smooth"
BLOCK_ROWS = (8, 16, 32, 64, 128)
# Inputs and evaluated points. The paper's example has two inputs, and ends at about 300 points.
PREDICTIONS = {f"{d}x{n}": (d, n) for d in (2, 10) for n in (50, 100, 300)}
PREDICTED_POINTS, TRIAL_POINTS, CHECKED_POINTS = 1_000_000, 20_000, 5_000
CHUNKS = (128, 256, 512, 1024, 2048, 4096)
KERNELS = {kind.__name__: kind for kind in (RBFKernel, MaternKernel, RQKernel)}
STOCK_INPUTS, STOCK_POINTS, STOCK_NOISE = 6, 100_000, 1e-4
POOL_SIZES = (100_000, 1_000_000, 10_000_000)
ROUNDS = 3


@cache
def unfinished_run(seed: int, device: str, calls: int = EVALUATED) -> tr.Result:
    return rastrigin.solve("wco", seed, device, max_calls=calls)[0]


def fastest(work: Callable[[int], object], sizes: tuple[int, ...], device: str) -> Record:
    """The times of `work` at the best of `sizes`, and that `size`."""
    trials = []
    for size in sizes:
        with stopwatch() as times:
            work(size)
        trials.append(times | {"size": size})
    return min(trials, key=partial(cost, device=device))


def in_turns(sides: dict[str, Callable[[], Record]], device: str) -> Record:
    """Each side's best times. They take turns, so that a slow spell of the machine hits both."""
    rounds = [{name: side() for name, side in sides.items()} for _ in range(ROUNDS)]
    least = partial(min, key=partial(cost, device=device))
    return {name: least(each[name] for each in rounds) for name in sides}


def whole_run(case: str, seed: int, device: str) -> Record:
    if case == "pystra":
        return time_rastrigin(seed)
    unfinished_run(0, device)  # First calls into torch are slow, and belong to neither criterion.
    return rastrigin.solve(case, seed, device)[1]


def covariance(case: int | str, seed: int, device: str) -> Record:
    result = unfinished_run(seed, device, EVALUATED if case == SMOOTH else int(case))
    model, points = result.model, PAIRED_POINTS
    if case == SMOOTH:
        x = result.X[: rastrigin.INITIAL_DESIGN]
        model = tr.Kriging(x, 2 - x[:, :1] - 0.2 * x[:, 1:].square(), lengthscale=3.0)
    field = posterior_of(model)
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

    exact = row_sums(by_bvnu, BLOCK_ROWS[1])
    error = (row_sums(by_quadrature, points) - exact).abs().max() / exact.abs().max()
    strong = float((rho.abs() > 0.5).double().mean())
    sides = {
        name: partial(fastest, partial(row_sums, rule), BLOCK_ROWS, device)
        for name, rule in (("ours", by_quadrature), ("peer", by_bvnu))
    }
    return in_turns(sides, device) | {"error": float(error), "strong": strong}


@torch.no_grad()
def prediction(case: str, seed: int, device: str) -> Record:
    dim, training_points = PREDICTIONS[case]
    generator = torch.Generator(device).manual_seed(seed)
    shape = (training_points + PREDICTED_POINTS, dim)
    points = torch.randn(shape, generator=generator, device=device, dtype=torch.float64)
    x, pool = points[:training_points], points[training_points:]
    y = sum(PROBLEM.g(pair) for pair in x.split(2, dim=1)).unsqueeze(1)
    model = tr.Kriging(x, y).fit()
    with warnings.catch_warnings(action="ignore", category=InputDataWarning):
        peer = SingleTaskGP(x, y).eval()
    peer.covar_module.lengthscale = model.lengthscale.clamp(min=0.05)

    def by_posterior(targets: Tensor, chunk: int) -> list[tuple[Tensor, Tensor]]:
        return [(each.mean, each.variance) for each in map(peer.posterior, targets.split(chunk))]

    field = posterior_of(model)
    # Both fill their caches before the clock starts.
    field.marginals(pool[:TRIAL_POINTS])
    by_posterior(x, len(x))
    chunk = fastest(partial(by_posterior, pool[:TRIAL_POINTS]), CHUNKS, device)["size"]
    sides = {
        "ours": partial(fastest, lambda _: field.marginals(pool), (len(pool),), device),
        "peer": partial(fastest, partial(by_posterior, pool), (chunk,), device),
    }
    # Against the joint posterior, which neither interpolates nor inverts the factor.
    mean, std = (part[:CHECKED_POINTS] for part in field.marginals(pool))
    exact = model.posterior(pool[:CHECKED_POINTS].unsqueeze(1))
    exact_std = exact.variance.flatten().sqrt()
    errors = torch.stack([mean - exact.mean.flatten(), std - exact_std]) / exact_std
    return in_turns(sides, device) | {"points": len(pool), "error": float(errors.abs().max())}


class StockGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's tutorial, with copies of the modules of `ours`."""

    def __init__(self, ours: tr.Kriging) -> None:
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(ours.likelihood.noise)
        super().__init__(ours.train_inputs, ours.train_targets, likelihood)
        self.covar_module, self.mean_module = copy.deepcopy((ours.covar_module, ours.mean_module))

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


@torch.no_grad()
def stock(case: str, seed: int, device: str) -> Record:
    points = tr.Inputs.standard_normal(STOCK_INPUTS).sample(EVALUATED + STOCK_POINTS, seed=seed)
    x, pool = points.to(device).split([EVALUATED, STOCK_POINTS])
    y = x.sin().sum(1, keepdim=True)
    kernel = ScaleKernel(KERNELS[case](ard_num_dims=STOCK_INPUTS))
    noise, mean = torch.full_like(y, STOCK_NOISE), gpytorch.means.ConstantMean()
    ours = tr.Kriging(x, y, noise, covar_module=kernel, mean_module=mean).fit()
    peer = StockGP(ours).eval()

    def by_peer(targets: Tensor, chunk: int) -> list[Tensor]:
        # It forms the covariance of all the points that it is given, so they must come in chunks.
        parts = [(each.mean, each.stddev) for each in map(peer, targets.split(chunk))]
        return [torch.cat(part) for part in zip(*parts, strict=True)]

    # This also fills the caches of both before the clock starts.
    trial = pool[:TRIAL_POINTS]
    found, expected = torch.stack(ours.marginals(trial)), torch.stack(by_peer(trial, CHUNKS[0]))
    chunk = fastest(partial(by_peer, trial), CHUNKS[:4], device)["size"]
    error = float(((found - expected) / expected[1]).abs().max())
    sides = {
        "ours": partial(fastest, lambda _: ours.marginals(pool), (len(pool),), device),
        "peer": partial(fastest, partial(by_peer, pool), (chunk,), device),
    }
    return in_turns(sides, device) | {"error": error}


def step(pool_size: int, seed: int, device: str) -> Record:
    points = unfinished_run(seed, device).X.tolist()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(_step_after, points, pool_size, seed, device).result()


def _step_after(points: list[list[float]], pool_size: int, seed: int, device: str) -> Record:
    harness.use_one_thread()
    method = tr.paper_method("wco", pool_size=pool_size)
    x = torch.tensor(points, dtype=torch.float64, device=device)
    trials = []
    for _ in range(2):
        # A new study's step is the dearest kind: it draws the pool, fits, and has no cache.
        study = tr.Study(PROBLEM.inputs, method=method, seed=seed, device=device)
        study.tell(x, PROBLEM.g(x))
        with stopwatch() as times:
            study.ask()
        trials.append(times)
    return min(trials, key=partial(cost, device=device)) | {"peak_gb": harness.peak_gigabytes()}


PARTS: dict[str, Callable[..., Record]] = {
    "runs": whole_run,
    "covariance": covariance,
    "prediction": prediction,
    "stock": stock,
    "step": step,
}


def measure(part: str, case: str | int, seed: int, device: str) -> Record:
    return PARTS[part](case, seed, device)


def main() -> None:
    parser = harness.base_parser(__doc__)
    parser.add_argument("--runs", type=harness.positive, default=3, help="seeds of the whole runs")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    cases = [
        *(("runs", case, args.runs) for case in ("wco", "u", "pystra")),
        *(("covariance", case, 1) for case in (*STAGES, SMOOTH)),
        *(("prediction", case, 1) for case in PREDICTIONS),
        *(("stock", case, 1) for case in KERNELS),
        *(("step", size, 1) for size in POOL_SIZES),
    ]
    runs = [
        {"part": part, "case": case, "seed": seed, "device": args.device}
        for seed in range(args.runs)
        for part, case, seeds in cases
        if part in args.parts and seed < seeds
    ]
    harness.complete(STORE, args.results, runs, measure)


if __name__ == "__main__":
    main()
