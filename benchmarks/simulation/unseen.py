"""Problems that check `simulate`, each with a closed form or a quadrature. Never tune on them."""

import math

import numpy as np
import torch
from scipy import integrate, stats
from torch import Tensor

import torchrel as tr
from torchrel.problems import Problem

NAMES = ("hanger_pairs", "pass_or_fail_12", "flooded_pier", "tilting_raft")


def _lognormal(mean: float, cov: float):
    spread = math.sqrt(math.log1p(cov**2))
    return stats.lognorm(spread, scale=mean * math.exp(-(spread**2) / 2))


def _gumbel(mean: float, std: float):
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _expected(function, load) -> float:
    """The mean of `function` over the distribution `load`, by quadrature in its normal score."""
    z = np.linspace(-8, 8, 8001)
    values = np.where(z < 0, load.ppf(stats.norm.cdf(z)), load.isf(stats.norm.sf(z)))
    return float(integrate.simpson(stats.norm.pdf(z) * function(values), x=z))


def hanger_pairs() -> Problem:
    """Four pairs of hangers share one load. The deck falls when both of any pair have broken."""
    means = (300, 310, 320, 330)
    strengths = {f"R{k}": tr.LogNormal(mean=means[k // 2], cov=0.15) for k in range(8)}

    def g(x: Tensor) -> Tensor:
        return x[:, :8].view(-1, 4, 2).amax(2) - x[:, 8:]

    def chance(load: np.ndarray) -> np.ndarray:
        return 1 - np.prod([1 - _lognormal(m, 0.15).cdf(load) ** 2 for m in means], 0)

    inputs = tr.Inputs({**strengths, "S": tr.Gumbel(mean=120, std=14)})
    return Problem("hanger_pairs", g, inputs, _expected(chance, _gumbel(120, 14)), "series")


def pass_or_fail_12() -> Problem:
    """A check that says only whether a product of twelve factors stays below a limit."""
    covs = np.linspace(0.04, 0.26, 12)
    variance = np.log1p(covs**2).sum()
    inputs = tr.Inputs({f"f{k}": tr.LogNormal(mean=1, cov=cov) for k, cov in enumerate(covs)})
    pf = stats.norm.sf((math.log(14) + variance / 2) / math.sqrt(variance))
    return Problem("pass_or_fail_12", lambda x: 1 - 2 * (x.prod(1) > 14).to(x), inputs, float(pf))


def flooded_pier() -> Problem:
    """A strength from five cores, under a load whose mean depends on a state that can be rare."""
    cores, states = [41.0, 38.5, 44.2, 39.9, 42.6], {0: 0.98998, 1: 0.01, 2: 2e-5}
    means = np.array([10.0, 18.0, 36.0])
    load = tr.Gumbel(mean=lambda flood: means[np.asarray(flood, dtype=int)], std=2)
    variables = {"fc": tr.LogNormal.from_tests(cores), "flood": tr.Discrete(states), "S": load}
    logs = np.log(cores)
    strength = stats.t(4, logs.mean(), logs.std(ddof=1) * math.sqrt(1.2))
    pf = sum(
        chance * _expected(lambda s: strength.cdf(np.log(s)), _gumbel(means[state], 2))
        for state, chance in states.items()
    )
    return Problem("flooded_pier", lambda x: x[:, 0] - x[:, 2], tr.Inputs(variables), pf)


def tilting_raft() -> Problem:
    """A raft on a random field tilts too far to either side. The steeper side's limit is nearer."""
    points = np.linspace(-1, 1, 80)
    field = tr.RandomField(points, tr.Normal(mean=0, std=1), length=0.5, terms=40)
    inputs = tr.Inputs({"w": field})
    slopes = inputs.arguments(np.eye(40))["w"] @ points
    unit = slopes / np.linalg.norm(slopes)

    def g(x: Tensor) -> Tensor:
        tilt = x @ x.new_tensor(unit)
        return torch.minimum(5.0 - tilt, 15 * (4.9 + tilt))

    return Problem("tilting_raft", g, inputs, float(stats.norm.sf([5.0, 4.9]).sum()))
