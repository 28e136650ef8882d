"""Each problem's g, inputs and reference against one another, by importance sampling."""

import numpy as np
import pytest
import torch
from scipy import cluster, special, stats

from torchrel import problems


def margin(problem, u):
    values = problem.g(problem.inputs.to_physical(torch.from_numpy(u))).numpy()
    combine = {None: lambda y, axis: y, "series": np.min, "parallel": np.max}[problem.system]
    return combine(values, axis=-1)


def failure_points(problem, rng, n=4000):
    """Walk a population into the failure region, a fifth of it surviving each level."""
    u = rng.standard_normal((n, problem.inputs.dim))
    y = margin(problem, u)
    while (y > 0).any():
        level = max(np.quantile(y, 0.2), 0)
        survivors = rng.choice(np.flatnonzero(y <= level), n)
        u, y = u[survivors], y[survivors]
        for _ in range(5):
            proposal = 0.9 * u + np.sqrt(0.19) * rng.standard_normal(u.shape)
            value = margin(problem, proposal)
            accepted = value <= level
            u[accepted], y[accepted] = proposal[accepted], value[accepted]
    return u


def importance_sampling(problem, rng, batches):
    """Pf and its standard error, from unit normals centred on clusters of failure points."""
    centres, _ = cluster.vq.kmeans(failure_points(problem, rng), 8, iter=1, rng=rng)
    estimates = []
    for _ in range(batches):
        noise = stats.qmc.MultivariateNormalQMC(np.zeros(problem.inputs.dim), rng=rng).random(1024)
        u = (centres[:, None] + noise).reshape(-1, problem.inputs.dim)
        log_ratio = special.logsumexp(u @ centres.T - (centres**2).sum(-1) / 2, axis=-1)
        estimates.append(np.mean((margin(problem, u) <= 0) * np.exp(-log_ratio)) * len(centres))
    return np.mean(estimates), stats.sem(estimates)


@pytest.mark.parametrize("name", problems.names() + problems.names("system"))
def test_sampling_g_gives_the_reference(name):
    problem = problems.get(name)
    pf, error = importance_sampling(problem, np.random.default_rng(0), batches=24)
    assert error < 0.02 * pf
    assert abs(pf - problem.pf) < 4 * error + 0.002 * pf
