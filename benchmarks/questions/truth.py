"""Probabilities, levels and optima from the true g, by quasi-random importance sampling.

No surrogate takes part. The sampling density is that of `benchmarks.references`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats

from benchmarks.questions.cases import DesignCase
from benchmarks.references import failure_points, fit_mixture, log_ratios, margin
from torchrel.problems import Problem

COMPONENTS = 8
REPLICATES = 8
# No sample is drawn beyond this β, which governs nothing.
LARGEST_BETA = 8.0


@dataclass(frozen=True)
class Sample:
    """Weighted standard normal points about the failures of one problem, and of those near it."""

    u: np.ndarray
    weights: np.ndarray

    def pf(self, problem: Problem) -> float:
        return float(self.weights[margin(problem, self.u) <= 0].sum())


def sampler(problem: Problem, rng: np.random.Generator) -> Callable[[int], Sample] | None:
    """What draws a new sample of 2ⁿ points, or None if no failure is within reach."""
    failures = failure_points(problem, rng, least_pf=special.ndtr(-LARGEST_BETA))
    if failures is None:
        return None
    centres, shares = fit_mixture(failures, COMPONENTS)

    def draw(n: int) -> Sample:
        cube = stats.qmc.Sobol(centres.shape[1] + 1, bits=52, seed=rng).random_base2(n)
        chosen = np.searchsorted(np.cumsum(shares)[:-1], cube[:, 0])
        u = centres[chosen] + special.ndtri(cube[:, 1:])
        return Sample(u, 1 / np.exp(log_ratios(u, centres, shares)).sum(-1) / len(u))

    return draw


def probability(problem: Problem, n: int = 17, seed: int = 0) -> tuple[float, float]:
    """Pf and its standard error, from `REPLICATES` samples of 2ⁿ points."""
    rng = np.random.default_rng(seed)
    # Near 1 it is the complement that must be precise.
    likely = problem.system is None and margin(problem, np.zeros((1, problem.inputs.dim)))[0] < 0
    rare = replace(problem, g=lambda x: -problem.g(x)) if likely else problem
    if (draw := sampler(rare, rng)) is None:
        return float(likely), 0.0
    estimates = [draw(n).pf(rare) for _ in range(REPLICATES)]
    mean = float(np.mean(estimates))
    return 1 - mean if likely else mean, float(stats.sem(estimates))


def beta(pf: float) -> float:
    return float(np.clip(-special.ndtri(pf), -LARGEST_BETA, LARGEST_BETA))


def shift_to(problem: Problem, pf: float) -> float:
    """The value at or below which the margin falls with probability `pf`, to about 1 % of that."""
    rng = np.random.default_rng(0)
    shift = np.quantile(margin(problem, rng.standard_normal((4096, problem.inputs.dim))), 0.1)
    # Each sample reaches about a decade beyond the level that it was drawn for.
    for step in np.geomspace(0.1, pf, math.ceil(abs(math.log10(pf))) + 2):
        draw = sampler(replace(problem, g=lambda x, by=shift: problem.g(x) - by), rng)
        assert draw is not None
        sample = draw(15)
        values = margin(problem, sample.u)
        order = values.argsort()
        shift = np.interp(step, sample.weights[order].cumsum(), values[order])
    return float(shift)


def betas(case: DesignCase, parameters: dict[str, float], n: int = 14) -> list[float]:
    return [beta(probability(problem, n)[0]) for problem in case.at(parameters)]


def optimum(case: DesignCase, start: np.ndarray) -> dict[str, float]:
    """A local optimum, from `start` in the unit cube: β is linearised in a shrinking box."""
    rng = np.random.default_rng(0)
    low, high = np.array([*case.ranges.values()], dtype=float).T

    def named(z: np.ndarray) -> dict[str, float]:
        return dict(zip(case.ranges, (low + z * (high - low)).tolist(), strict=True))

    def linearised(z: np.ndarray, n: int) -> list[dict]:
        steps = 0.01 * np.eye(len(z))
        around = [(case.at(named(z + step)), case.at(named(z - step))) for step in steps]
        limits = []
        for i, problem in enumerate(case.at(named(z))):
            if draw := sampler(problem, rng):
                sample = draw(n)
                slack = beta(sample.pf(problem)) - case.beta
                rises = [beta(sample.pf(up[i])) - beta(sample.pf(down[i])) for up, down in around]
                slope = np.array(rises) / 0.02
                limits.append({"type": "ineq", "fun": lambda t, a=slack, b=slope: a + b @ (t - z)})
        return limits

    cheap = [{"type": "ineq", "fun": lambda t: case.constraints(**named(t))}]
    z, scale = start, case.cost(**named(start))
    for reach in 0.15 * 0.85 ** np.arange(26):
        z = optimize.minimize(
            lambda t: case.cost(**named(t)) / scale,
            z,
            method="SLSQP",
            bounds=optimize.Bounds((z - reach).clip(0, 1), (z + reach).clip(0, 1)),
            constraints=linearised(z, 14 if reach > 0.004 else 17) + cheap * bool(case.constraints),
            tol=1e-10,
        ).x
    return named(z)
