"""The failure probability of problems of `torchrel.problems`, by importance sampling of g itself.

No surrogate takes part. The references that have no closed form or quadrature come from here.
"""

import argparse

import numpy as np
import torch
from scipy import special, stats

from benchmarks.harness import use_one_thread
from torchrel import problems

BATCH = 4096
# Unit normals in the sampling density: enough to line a curved or many-sided failure region.
COMPONENTS = 32
# The share of the inputs' own density in it, which bounds the weights if a mode was missed.
DEFENSIVE = 0.05
# Fewer batches give a standard error that is itself too uncertain to stop on.
LEAST_BATCHES = 16


def margin(problem: problems.Problem, u: np.ndarray) -> np.ndarray:
    """The system's margin at points of standard normal space."""
    values = problem.g(problem.inputs.to_physical(torch.from_numpy(u)))
    if problem.system:
        values = values.amin(-1) if problem.system == "series" else values.amax(-1)
    return values.numpy()


def failure_points(
    problem: problems.Problem,
    rng: np.random.Generator,
    least_pf: float = 1e-30,
    size: int = BATCH,
    moves: int = 5,
) -> np.ndarray | None:
    """Walk `size` points into the failure region, a fifth of them surviving each level.

    Each level takes `moves` Metropolis steps. None if Pf is below about `least_pf`.
    """
    u = rng.standard_normal((size, problem.inputs.dim))
    y = margin(problem, u)
    reached = 1.0
    while (y > 0).any():
        if reached < least_pf:
            return None
        reached *= 0.2
        level = max(np.quantile(y, 0.2), 0)
        if level == y.max() > y.min():
            # Most points lie on a plateau of g, and only those below it can lead further down.
            level = max(y[y < level].max(), 0)
        survivors = rng.choice(np.flatnonzero(y <= level), size)
        u, y = u[survivors], y[survivors]
        for _ in range(moves):
            proposal = 0.9 * u + np.sqrt(0.19) * rng.standard_normal(u.shape)
            value = margin(problem, proposal)
            accepted = value <= level
            u[accepted], y[accepted] = proposal[accepted], value[accepted]
    return u


def log_ratios(u: np.ndarray, centres: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`n × k`: the log of each component's part of the density, over the standard normal one."""
    return u @ centres.T - (centres**2).sum(-1) / 2 + np.log(shares)


def fit_mixture(u: np.ndarray, components: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres and shares of unit normals, by expectation–maximisation, and the defensive one."""
    centres, shares = u[:components], np.full(components, 1 / components)
    for _ in range(20):
        membership = special.softmax(log_ratios(u, centres, shares), axis=-1)
        shares = membership.mean(0)
        centres = membership.T @ u / membership.sum(0)[:, None]
    centres = np.vstack([centres, np.zeros(u.shape[1])])
    return centres, np.append((1 - DEFENSIVE) * shares, DEFENSIVE)


def importance_sampling(problem: problems.Problem, cov: float, seed: int) -> tuple[float, float]:
    """Pf and its standard error, which is at most `cov` times Pf."""
    rng = np.random.default_rng(seed)
    # A centre is off by √(inputs / its points), so many inputs can afford only few centres.
    components = min(COMPONENTS, max(2, 400 // problem.inputs.dim))
    if (failures := failure_points(problem, rng)) is None:
        raise SystemExit(f"No failure of {problem.name} is within reach.")
    centres, shares = fit_mixture(failures, components)
    estimates: list[float] = []
    while len(estimates) < LEAST_BATCHES or stats.sem(estimates) > cov * np.mean(estimates):
        u = rng.choice(centres, BATCH, p=shares) + rng.standard_normal((BATCH, centres.shape[1]))
        failed = u[margin(problem, u) <= 0]
        weights = 1 / np.exp(log_ratios(failed, centres, shares)).sum(-1)
        estimates.append(weights.sum() / BATCH)
    return float(np.mean(estimates)), float(stats.sem(estimates))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", type=problems.get, metavar="NAME")
    parser.add_argument("--cov", type=float, default=0.001, help="relative standard error")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if not args.cov > 0:
        parser.error(f"--cov must be above 0, got {args.cov}")
    use_one_thread()
    for problem in args.problems:
        pf, error = importance_sampling(problem, args.cov, args.seed)
        print(f"{problem.name}: {pf:.4e} ± {error / pf:.2%}, stored {problem.pf:.4e}", flush=True)


if __name__ == "__main__":
    main()
