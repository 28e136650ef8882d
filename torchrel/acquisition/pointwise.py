"""Learning functions that need only a point's own mean and deviation. All are maximised.

Each takes `u` = |μ|/σ and `std` = σ, as tensors of one shape, and returns a value for each entry.
Its docstring gives its definition in terms of the posterior G ~ N(μ, σ²). The paper misprints some
of the closed forms, and docs/maths/departures.md lists those.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from torchrel.acquisition.pending import Pending
from torchrel.moments.indicator import normal_cdf, normal_pdf
from torchrel.moments.points import ScoredPoints

POINTWISE = ("nco", "u", "eff", "h", "lif", "reif", "reif2", "fneif")
# These two are computed as logarithms. Their values underflow to zero far from the limit state,
# where all candidates would then tie.
IN_LOGARITHMS = ("nco", "lif")
NEED_DENSITY = ("lif", "reif2")


def _psi(t: Tensor) -> Tensor:
    """E[(Z + t)₊] for a standard normal Z."""
    return normal_pdf(t) + t * normal_cdf(t)


def _inside(c: Tensor | float, u: Tensor) -> Tensor:
    """P[|G| ≤ cσ]."""
    return normal_cdf(c - u) - normal_cdf(-c - u)


def _tent(c: Tensor | float, u: Tensor) -> Tensor:
    """E[(c − |G|/σ)₊]."""
    return _psi(c - u) - 2 * _psi(-u) + _psi(-c - u)


def log_nco(u: Tensor) -> Tensor:
    """log p(1 − p), the log variance of the point's failure indicator (Theorem 1)."""
    return log_ndtr(u) + log_ndtr(-u)


def eff(u: Tensor, std: Tensor) -> Tensor:
    """The expected feasibility, E[(2σ − |G|)₊]."""
    return std * _tent(2.0, u)


def entropy(u: Tensor, std: Tensor) -> Tensor:
    """The criterion H in its usual published form.

    That is not the true entropy of G within ±2σ, which would favour the best-known points.
    """
    edges = ((2 - u) * normal_pdf(2 - u) + (2 + u) * normal_pdf(2 + u)) / 2
    return (torch.log(math.sqrt(2 * math.pi) * std + 0.5) * _inside(2.0, u) - std * edges).abs()


def reif(u: Tensor, std: Tensor) -> Tensor:
    """The reliability-based expected improvement, E[2σ − |G|]."""
    return std * (2 - u - 2 * _psi(-u))


def fneif(u: Tensor, std: Tensor) -> Tensor:
    """E[(2s − min(|G|, a)) 1{|G| ≤ 2s}], where |G| has mean a and deviation s."""
    psi = _psi(-u)
    mean, band = u + 2 * psi, 2 * (1 - 4 * psi * (u + psi)).sqrt()
    excess = (band - mean).clamp(min=0)
    return std * (_tent(torch.minimum(band, mean), u) + excess * _inside(band, u))


def log_lif(u: Tensor, std: Tensor, dim: int) -> Tensor:
    """log(Φ(−u) E|G|ᵈ) for d = `dim`: the least improvement function without the input density."""
    # The moments of |G|ᵏ and of sign(G)|G|ᵏ follow from each other by a recurrence in k. They are
    # divided by a power of `scale`, so that they stay finite with hundreds of inputs.
    scale = u + math.sqrt(dim)
    t, shrink = u / scale, scale.square().reciprocal()
    plain = torch.ones_like(u), (u + 2 * _psi(-u)) / scale
    signed = 2 * normal_cdf(u) - 1, t
    for k in range(2, dim + 1):
        plain, signed = (
            (plain[1], t * signed[1] + (k - 1) * shrink * plain[0]),
            (signed[1], t * plain[1] + (k - 1) * shrink * signed[0]),
        )
    return log_ndtr(-u) + dim * (std * scale).log() + plain[1].log()


def log_expected_nco(u: Tensor, explained: Tensor) -> Tensor:
    """The log of the expected nco once the pending values are known, log[p(1 − p) − C(m, m; e)].

    Here e is the share of the point's variance that is `explained` by them. The difference is
    computed as one integral, since subtracting the two terms would lose its digits.
    """
    nodes, weights = (u.new_tensor(part) for part in np.polynomial.legendre.leggauss(12))
    span = torch.acos(explained).unsqueeze(-1)
    exponents = -u.square().unsqueeze(-1) / (1 + torch.cos(span * (nodes + 1) / 2))
    return (exponents + (span * weights / (4 * math.pi)).log()).logsumexp(-1)


@dataclass(frozen=True)
class Pointwise:
    """The learning function of that `name`, with the `pending` points taken into account."""

    name: str
    pending: Pending

    def __call__(self, points: ScoredPoints, log_density: Tensor | None = None) -> Tensor:
        """Evaluate the function.

        Args:
            points: The n candidates.
            log_density: The log density of the inputs at each, which "lif" and "reif2" need.

        Returns:
            The n values, as logarithms for the functions `IN_LOGARITHMS`.
        """
        pending = self.pending
        score, loadings = -points.mean / points.std, pending.loadings(points)
        if pending and self.name == "nco" and pending.rule.closed_form:
            return log_expected_nco(score.abs(), loadings.square().sum(1))
        u, std = pending.scores(score, loadings).abs(), points.std * pending.remaining(loadings)
        value = pending.combine(self._value(u, std, points.x.shape[1]), self.name in IN_LOGARITHMS)
        if self.name not in NEED_DENSITY:
            return value
        assert log_density is not None
        return value + log_density if self.name == "lif" else value * log_density.exp()

    def _value(self, u: Tensor, std: Tensor, dim: int) -> Tensor:
        if self.name in ("nco", "u"):
            return log_nco(u) if self.name == "nco" else -u
        functions = {"eff": eff, "h": entropy, "reif": reif, "reif2": reif, "fneif": fneif}
        return log_lif(u, std, dim) if self.name == "lif" else functions[self.name](u, std)
