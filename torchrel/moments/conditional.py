"""A pool for a probability that is conditional on evidence: Pf = Σ wᵢ ℓᵢ pᵢ / Σ wᵢ ℓᵢ.

ℓ is the likelihood of the evidence. The pool's weights are wᵢ ℓᵢ / Σ wℓ, so that Pf is again a
weighted sum, and all that reads a pool sees the updated distribution of the inputs. But ℓ comes
from surrogates too, whose errors are added to the interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from scipy import special, stats
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.estimate import Z_95, Estimate, failure_probability, reliability_index
from torchrel.moments.points import ScoredPoints, correlation_with, equal_slices, thinned
from torchrel.moments.pool import PoolPosterior

# To bound the cost, a surrogate's error is summed over at most `_SUMMED` points, through their
# correlations with `_INDUCING` points. The jitter damps the directions that those hardly determine.
_SUMMED, _INDUCING, _JITTER = 2**15, 96, 1e-3
# No audit is aimed at an output on which there is evidence. In converged studies, its errors were
# this many times what its surrogate expected.
_SAFETY = 1.3
# Evidence that is less plausible than this lies some 8 deviations out, beyond the runs' reach.
_RULED_OUT = 1e-15
# The step of the finite differences that give an output's gradient, in standard normal space. It is
# short beside a kernel's length scales, and long beside rounding errors.
_STEP = 0.02


@dataclass(frozen=True)
class EvidenceFactor:
    """One piece of evidence on a pool.

    Attributes:
        posterior: The surrogate of the output that the evidence is on.
        points: Its predictions.
        terms: 3 × N: the log likelihood, its derivative per deviation of the surrogate, and the
            deviance.
        bias: See `ModelUncertainty`.
    """

    posterior: Posterior
    points: ScoredPoints
    terms: Tensor
    bias: float

    def joined(self, other: "EvidenceFactor") -> "EvidenceFactor":
        """This factor on its own points, followed by those of `other`."""
        terms = torch.cat([self.terms, other.terms], 1)
        return replace(self, points=self.points.joined(other.points), terms=terms)

    def effects(self, shares: Tensor) -> Tensor:
        """The change of the sum of `shares` (N) per deviation of the surrogate at each point."""
        return (shares * self.terms[1] * self.points.std / self.points.plain_std).nan_to_num(0.0)

    @torch.inference_mode()
    def error(self, shares: Tensor) -> float:
        """The standard deviation that the surrogate gives that sum, to first order.

        The effects have both signs and mostly cancel, so the double sum of their correlations needs
        many points. It is taken through a few inducing points (Nyström's method).
        """
        effects = self.effects(shares)
        if not (unit := float(effects.abs().sum())) > 0:
            return 0.0
        rows, counts = thinned(effects.abs(), _SUMMED).unique(return_counts=True)
        signed = effects[rows].sign() * counts / _SUMMED
        inducing = self.points[thinned(effects.abs(), _INDUCING).unique()]
        correlation = correlation_with(self.posterior, inducing)
        values, vectors = torch.linalg.eigh(correlation(inducing))
        whiten = vectors / (values.abs() + _JITTER).sqrt()
        sums, noise = signed.new_zeros(len(inducing)), 0.0
        for block in equal_slices(len(rows), 4096):
            loadings = (correlation(self.points[rows[block]]) @ whiten) * signed[block, None]
            sums, noise = sums + loadings.sum(0), noise + float(loadings.square().sum())
        # A point's product with itself is sampling error, which a larger pool would not have.
        variance = max(float(sums @ sums) - noise, 0.0) + (self.bias * float(signed.sum())) ** 2
        return unit * math.sqrt(variance)


@dataclass(frozen=True, kw_only=True)
class ConditionalPool(PoolPosterior):
    """A pool whose weights are those of the inputs' distribution given the evidence.

    Attributes:
        drawn: The N importance weights that the points were drawn with.
        factors: The pieces of evidence, which are independent given the inputs.
    """

    drawn: Tensor
    factors: Sequence[EvidenceFactor]

    @classmethod
    def weighed(cls, pool: PoolPosterior, factors: Sequence[EvidenceFactor], **more: Any) -> Self:
        """Condition `pool` on the evidence `factors`. `more` are the fields of a subclass."""
        unweighed = cls(**_plain_fields(pool), drawn=pool.weights, factors=factors, **more)
        weights = (pool.weights.log() + unweighed.log_condition).softmax(0)
        return replace(unweighed, margins=[replace(each, weights=weights) for each in pool.margins])

    def joined(self, other: PoolPosterior) -> PoolPosterior:
        assert isinstance(other, ConditionalPool)
        factors = list(map(EvidenceFactor.joined, self.factors, other.factors))
        pool = PoolPosterior.joined(self.as_drawn, other.as_drawn)
        return self.weighed(pool, factors, **self._joined_fields(other))

    def _joined_fields(self, other: Any) -> dict[str, Any]:
        return {}

    @property
    def as_drawn(self) -> PoolPosterior:
        margins = [replace(points, weights=self.drawn) for points in self.margins]
        return replace(PoolPosterior(**_plain_fields(self)), margins=margins)

    @cached_property
    def log_likelihood(self) -> Tensor:
        """log ℓ at each point."""
        return sum((each.terms[0] for each in self.factors), torch.zeros_like(self.drawn))

    @property
    def log_condition(self) -> Tensor:
        """The logarithm of all that the weights are multiplied by."""
        return self.log_likelihood

    @cached_property
    def updated(self) -> Tensor:
        """The weights given the evidence alone. They sum to one."""
        return (self.drawn.log() + self.log_likelihood).softmax(0)

    @property
    def targets(self) -> tuple[Tensor, Tensor]:
        """The log integrands of the numerator and the denominator, at which a sampler aims."""
        return self.log_plausibility + self.log_likelihood, self.log_likelihood

    @cached_property
    def shares(self) -> Tensor:
        """Each point's part in the error of the ratio: its weight times p − Pf."""
        return self.weights * (self.probability - self.pf)

    @cached_property
    def sampling_variance(self) -> float:
        # If one point had nearly all the weight, the shares alone would show no error.
        return super().sampling_variance + (self.pf * float(self.weights.max())) ** 2

    @cached_property
    def errors(self) -> list[float]:
        """For each piece of evidence, the standard deviation that its surrogate gives Pf."""
        return [each.error(self.shares) for each in self.factors]

    def with_condition(self, estimate: Estimate, factor: float) -> Estimate:
        if self.is_ruled_out:
            return Estimate(estimate.pf, (0.0, 1.0))
        if not (self.factors and 0 < self.pf < 1):
            return estimate
        # The deviations are added, not the variances. A proof load's margin is nearly the same
        # function as the margin in service, so the surrogates' errors are far from independent.
        reach = Z_95 * _SAFETY * factor * sum(self.errors) / (self.pf * (1 - self.pf))
        low, high = special.logit(estimate.interval)
        ends = special.expit([low - reach, high + reach]).tolist()
        return Estimate(estimate.pf, (min(ends[0], estimate.pf), max(ends[1], estimate.pf)))

    @property
    def likelihood(self) -> Estimate:
        """The probability of the evidence, Σ wᵢ ℓᵢ, which with measurements is a density."""
        total = float((self.drawn.log() + self.log_likelihood).logsumexp(0).exp())
        surrogates = sum(each.error(self.updated) for each in self.factors)
        reach = math.exp(Z_95 * min(math.hypot(surrogates, float(self.updated.norm())), 100.0))
        return Estimate(total, (total / reach, total * reach))

    @cached_property
    def plausibility(self) -> float:
        """The evidence's p-value: about how often the model would give some that is as unusual.

        The statistic is the updated mean of |u|² − d and of the deviances. For normal measurements
        of linear outputs, that is exactly the χ² of the measured values under the model.
        """
        if not self.factors:
            return 1.0
        squares = sum((each.terms[2] for each in self.factors), (self.u.square() - 1).sum(1))
        return float(stats.chi2.sf(float(self.updated @ squares), len(self.factors)))

    @property
    def is_ruled_out(self) -> bool:
        return self.plausibility < _RULED_OUT

    def unconditional(self, pf: float) -> float:
        shift = float((self.updated @ self.u).norm())
        return min(pf, failure_probability(math.hypot(max(reliability_index(pf), 0.0), shift)))

    def normals(self, u: Tensor) -> Tensor:
        """The m directions in which `targets` may be narrow at the points `u`, as K × m × d."""
        return planes([each.posterior for each in self.factors], u)[1]


def planes(posteriors: Sequence[Posterior], u: Tensor) -> tuple[Tensor, Tensor]:
    """The means (K × m) of m `posteriors` at the points `u`, and their gradients (K × m × d)."""
    count, dim = u.shape
    steps = _STEP * torch.eye(dim + 1, dim, dtype=u.dtype, device=u.device)
    points = (u.unsqueeze(1) + steps).flatten(0, 1)
    means = [each.marginals(points)[0].view(count, 1, -1) for each in posteriors]
    joined = torch.cat([u.new_empty(count, 0, dim + 1), *means], 1)
    return joined[..., -1], (joined[..., :-1] - joined[..., -1:]) / _STEP


def _plain_fields(pool: PoolPosterior) -> dict[str, Any]:
    return {each.name: getattr(pool, each.name) for each in fields(PoolPosterior)}
