"""Distributions, quadrature and models in NumPy and SciPy, to check the problems against."""

import numpy as np
import torch
from scipy import linalg, optimize, special, stats

from benchmarks.default_method import GROUPS, names_in

ALL_NAMES = names_in(*GROUPS)
# Nodes zigzag from left to right: even ones at the bottom, odd ones on top.
TRUSS_NODES = np.array([(2.0 * i, 2.0 * (i % 2)) for i in range(13)])
TRUSS_BARS = [(i, i + 2) for i in range(11)] + [(i, i + 1) for i in range(12)]

Phi = special.ndtr


def sample(problem, n):
    u = np.random.default_rng(0).standard_normal((n, problem.inputs.dim))
    return problem.inputs.to_physical(torch.from_numpy(2 * u))


def expectation(integrand, dim):
    axis = np.linspace(-8, 8, {1: 400_000, 2: 801, 3: 65}[dim])
    nodes = np.meshgrid(*[axis] * dim, indexing="ij", sparse=True)
    values = integrand(*nodes)
    weights = stats.norm.pdf(axis) * (axis[1] - axis[0])
    for _ in range(dim):
        values = values @ weights
    return float(values)


def quantile(distribution, u):
    return np.where(u < 0, distribution.ppf(Phi(u)), distribution.isf(Phi(-u)))


def log_moments(mean, cov):
    variance = np.log1p(cov**2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def lognormal(mean, cov):
    location, spread = log_moments(mean, cov)
    return stats.lognorm(spread, scale=np.exp(location))


def gamma(mean, cov):
    return stats.gamma(cov**-2, scale=mean * cov**2)


def gumbel(mean, std):
    scale = std * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def weibull(mean, cov):
    shape = optimize.brentq(
        lambda k: special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1 - cov**2, 1, 100
    )
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def field_terms(count, length, cells):
    """The leading Karhunen–Loève terms of an exponential correlation, from its dense matrix."""
    correlation = linalg.toeplitz(np.exp(-np.arange(cells) / cells / length))
    values, vectors = linalg.eigh(correlation, subset_by_index=(cells - count, cells - 1))
    return (vectors * np.sqrt(values)).T[::-1]


def solve_truss(e1, a1, e2, a2, *loads):
    """The midspan deflection, and the tension in each bar."""
    stretch = np.zeros((23, 13, 2))
    for bar, (start, end) in enumerate(TRUSS_BARS):
        span = TRUSS_NODES[end] - TRUSS_NODES[start]
        stretch[bar, [start, end]] = np.array([-span, span]) / np.linalg.norm(span)
    stretch = stretch.reshape(23, 26)
    springs = np.repeat([e1 * a1 / 4, e2 * a2 / np.sqrt(8)], [11, 12])
    stiffness = stretch.T * springs @ stretch
    force, displacement = np.zeros(26), np.zeros(26)
    force[3::4] = -np.array(loads)
    free = np.setdiff1d(range(26), [0, 1, 25])
    displacement[free] = np.linalg.solve(stiffness[np.ix_(free, free)], force[free])
    return -displacement[13], springs * (stretch @ displacement)
