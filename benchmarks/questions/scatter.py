"""Models whose response scatters from run to run: Pf with the scatter counted, and verdicts.

Each run of a model draws a fresh standard normal z. Every problem has its Pf with and without the
scatter in closed form or by quadrature. The targets of the verdicts lie below both β, above both,
and between them. There an undeclared scatter must leave the verdict open.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

import torchrel as tr
from benchmarks import harness
from benchmarks.store import Record, Store

STORE = Store("scatter", key=("problem", "noise", "target", "seed"))
RTOL = 0.3
# Pf with scatter takes hundreds of runs, so they are made in rounds. A verdict takes tens.
BATCH, VERDICT_BATCH, MOST_CALLS, MOST_FOR_VERDICT = 20, 4, 1000, 300


@dataclass(frozen=True)
class Problem:
    """`g` takes the points (n × d) and their z (n × 2). `smooth` is Pf without the scatter."""

    inputs: tr.Inputs
    g: Callable[[Tensor, Tensor], Tensor]
    pf: float
    smooth: float
    system: str | None = None


def _mean_over_plane(function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
    """The mean of a smooth function of two standard normals, by the trapezoidal rule."""
    nodes = np.linspace(-9, 9, 901)
    weights = stats.norm.pdf(nodes) * (nodes[1] - nodes[0])
    return float(weights @ function(nodes[:, None], nodes[None]) @ weights)


def _both_fail(beta: float, correlation: float) -> float:
    """The probability that two standard normals with that `correlation` both exceed `beta`."""
    shared, own = math.sqrt(correlation), math.sqrt(1 - correlation)
    return _mean_over_plane(lambda a, b: stats.norm.sf((beta - shared * a + 0 * b) / own) ** 2)


_LOG_VARIANCE = math.log1p(0.1**2) + math.log1p(0.25**2)
_LOG_MARGIN = math.log(2.3) + (math.log1p(0.25**2) - math.log1p(0.1**2)) / 2

PROBLEMS = {
    "random_response": Problem(
        tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=150, std=25)}),
        lambda x, z: x[:, 0] - x[:, 1] + 30 * z[:, 0],
        stats.norm.sf(150 / math.sqrt(30**2 + 25**2 + 30**2)),
        stats.norm.sf(150 / math.hypot(30, 25)),
    ),
    # The scatter grows with the load, and with an input that leaves the smooth part alone.
    "gusty": Problem(
        tr.Inputs.standard_normal(3),
        lambda x, z: 3.2 - x[:, 0] + 0.2 * (0.2 * x[:, 0] + 0.35 * x[:, 1]).exp() * z[:, 0],
        _mean_over_plane(
            lambda a, b: stats.norm.sf((3.2 - a) / (0.2 * np.exp(0.2 * a + 0.35 * b)))
        ),
        stats.norm.sf(3.2),
    ),
    # The scatter is lognormal, and in proportion to the utilisation.
    "multiplied": Problem(
        tr.Inputs({"R": tr.LogNormal(mean=230, cov=0.1), "S": tr.LogNormal(mean=100, cov=0.25)}),
        lambda x, z: 1 - x[:, 1] / x[:, 0] * (0.12 * z[:, 0]).exp(),
        stats.norm.sf(_LOG_MARGIN / math.sqrt(_LOG_VARIANCE + 0.12**2)),
        stats.norm.sf(_LOG_MARGIN / math.sqrt(_LOG_VARIANCE)),
    ),
    # Two margins in parallel, whose scatters have a correlation of 0.8.
    "paired": Problem(
        tr.Inputs.standard_normal(2),
        lambda x, z: 2.0 - x + 0.5 * (z @ z.new_tensor([[1, 0.8], [0, 0.6]])),
        _both_fail(2.0 / math.sqrt(1.25), 0.8 * 0.25 / 1.25),
        stats.norm.sf(2.0) ** 2,
        "parallel",
    ),
}
# On `random_response`, β is 3.05 with the scatter and 3.84 without.
TARGETS = (2.0, 3.45, 5.0)
NOISES = (None, "estimate", "aleatory")


def expected(problem: Problem, noise: str | None, target: float) -> bool | None:
    """The right verdict. An undeclared scatter leaves it open where the two readings disagree."""
    counted, smooth = (bool(pf <= stats.norm.sf(target)) for pf in (problem.pf, problem.smooth))
    return {"aleatory": counted, "estimate": smooth}.get(
        noise, smooth if counted == smooth else None
    )


def measure(problem: str, noise: str | None, target: float | None, seed: int) -> Record:
    model, generator = PROBLEMS[problem], np.random.default_rng(seed)

    def g(x: Tensor) -> Tensor:
        return model.g(x, torch.from_numpy(generator.standard_normal((len(x), 2))))

    size, most = (BATCH, MOST_CALLS) if target is None else (VERDICT_BATCH, MOST_FOR_VERDICT)
    options = {"rtol": RTOL, "batch_size": size, "max_calls": most, "system": model.system}
    with harness.stopwatch() as times:
        result = tr.analyze(
            g, model.inputs, noise=noise, target_beta=target, vectorized=True, seed=seed, **options
        )
    truth, (low, high) = float(model.pf if noise == "aleatory" else model.smooth), result.interval
    record = {"calls": result.n_calls, "status": result.status, "surrogate": result.surrogate}
    record |= {"error": result.pf / truth - 1, "covers": bool(low <= truth <= high), **times}
    if target is not None:
        return record | {"verdict": result.meets_target, "expected": expected(model, noise, target)}
    then = next((it for it in result.history if it.n_calls >= 250), result.history[-1])
    covers = bool(then.interval[0] <= truth <= then.interval[1])
    return record | {"error_at_250": then.pf / truth - 1, "covers_at_250": covers}


def runs(seeds: int, names: list[str]) -> list[Record]:
    cases = [(name, "aleatory", None) for name in PROBLEMS if name in names]
    if "verdicts" in names:
        cases += [("random_response", noise, target) for noise in NOISES for target in TARGETS]
    return [
        dict(zip(STORE.key, (*case, seed), strict=True)) for seed in range(seeds) for case in cases
    ]


def main() -> None:
    parser, names = harness.base_parser(__doc__), [*PROBLEMS, "verdicts"]
    parser.add_argument("--runs", type=harness.positive, default=5, help="seeds of each case")
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    args = parser.parse_args()
    harness.complete(STORE, args.results, runs(args.runs, args.problems), measure)


if __name__ == "__main__":
    main()
