"""Pending points, and the batch rules that take them into account (Section 5 of the paper).

A pending point is chosen, but its value is not yet known. How much that value will shrink the
posterior covariance is known already. How it will move the mean is not, so a criterion is evaluated
for a set of possible values, the fantasies, and a batch rule combines the results.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor

from torchrel._base import block_size, product_dtype
from torchrel.inputs.laws.law import normal_cdf
from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.indicator import indicator_covariance, indicator_variance, normal_pdf
from torchrel.moments.points import ScoredPoints, correlation_with, equal_slices

BATCH_RULES = ("mmse", "mape", "mmae")
# The number of fantasies, unless the user sets it. It leaves sur within 10 % of its expectation.
_USUAL_FANTASIES = 15
# The paper's product rule has 3^B nodes for B points, which soon become too many. Only this many of
# the heaviest are kept, which are all of them up to three points.
_MOST_PAPER_FANTASIES = 27

Fantasies = int | Literal["paper"] | None
NoiseVariance = float | Callable[[Tensor], Tensor | float]


@dataclass(frozen=True)
class BatchRule:
    """How a criterion treats the unknown values at the pending points.

    Attributes:
        name: "mmse" takes the criterion's mean over those values, "mmae" its median, and "mape"
            its value at their mode, which is the posterior mean.
        fantasies: The number of quasi-random draws of the values, or "paper" for the three nodes
            of A.17. With None, "mmse" is in closed form where the criterion has one.
    """

    name: str = "mmse"
    fantasies: Fantasies = None

    def __post_init__(self) -> None:
        if self.name not in BATCH_RULES:
            raise ValueError(
                f"Unknown batch rule {self.name!r}. Choose one of: {', '.join(BATCH_RULES)}."
            )
        count = self.fantasies
        is_count = isinstance(count, int | np.integer) and not isinstance(count, bool)
        if count not in (None, "paper") and not (is_count and int(count) > 0):
            raise ValueError(f'fantasies must be a positive integer or "paper", got {count!r}.')
        if self.name == "mape" and count is not None:
            raise ValueError('"mape" takes the predictive mean, not fantasies. Leave them out.')

    @property
    def closed_form(self) -> bool:
        """Whether a criterion that has a closed form for its mean should use it."""
        return self.name == "mmse" and self.fantasies is None


@cache
def _fantasies(rule: BatchRule, pending: int) -> tuple[np.ndarray, np.ndarray]:
    """F draws of the innovations (F × `pending`), and their F weights, which sum to one."""
    if rule.name == "mape":
        return np.zeros((1, pending)), np.ones(1)
    if rule.fantasies == "paper":
        nodes, masses = np.polynomial.legendre.leggauss(3)
        nodes, masses = 3 * nodes, masses * norm.pdf(3 * nodes)
        draws, weights = np.zeros((1, 0)), np.ones(1)
        for _ in range(pending):
            draws = np.column_stack([draws.repeat(3, 0), np.tile(nodes, len(draws))])
            weights = np.outer(weights, masses).ravel()
            heaviest = np.argsort(-weights, kind="stable")[:_MOST_PAPER_FANTASIES]
            draws, weights = draws[heaviest], weights[heaviest]
        return draws, weights / weights.sum()
    count = rule.fantasies or _USUAL_FANTASIES
    draws = norm.ppf(qmc.LatinHypercube(pending, scramble=False, rng=0).random(count))
    return draws, np.full(count, 1 / count)


class Pending:
    """The effect of B pending points on a posterior. It is false if there are none.

    The pending values are written in terms of B independent standard normal variables, their
    innovations. All else follows from each point's correlations with those: its `loadings`.

    Args:
        posterior: The posterior before the pending values are known.
        x: The pending points, B × d.
        rule: The batch rule.
        noise: The variance of the noise in a run, or a function that gives it at some points. None
            means that a run gives only the sign of g.
        window: The range of the posterior outside which a run gives only a bound, if there is one.
    """

    def __init__(
        self,
        posterior: Posterior,
        x: Tensor,
        rule: BatchRule,
        noise: NoiseVariance | None = 0.0,
        window: tuple[float, float] | None = None,
    ) -> None:
        self._window = window
        self.posterior, self.x, self.rule, self.noise = posterior, x, rule, noise

    def __bool__(self) -> bool:
        return len(self.x) > 0

    @cached_property
    def _points(self) -> ScoredPoints:
        return ScoredPoints.of(self.posterior, self.x)

    @cached_property
    def _correlation(self) -> Callable[[ScoredPoints], Tensor]:
        return correlation_with(self.posterior, self._points)

    @cached_property
    def _whitener(self) -> Tensor:
        """Maps correlations with the pending points to those with their innovations, B × B."""
        eye = torch.eye(len(self.x), dtype=self.x.dtype, device=self.x.device)
        scale = self.signal(self._points)
        matrix = (self._correlation(self._points) * scale * scale.unsqueeze(1)).fill_diagonal_(1)
        # The matrix can be singular or slightly indefinite: pending points may repeat, or be known
        # so well that their correlations are mostly rounding errors.
        jitter = 1e-9 - 2 * torch.linalg.eigvalsh(matrix)[0].clamp(max=0)
        factor = torch.linalg.cholesky(matrix + jitter * eye)
        return torch.linalg.solve_triangular(factor, eye * scale, upper=False).T

    def signal(self, points: ScoredPoints, remaining: Tensor | float = 1.0) -> Tensor:
        """The correlation between g at each point and the outcome of a run there.

        It is 1 for exact values, and less for noisy values, bounds or mere signs.

        Args:
            points: The n points.
            remaining: The share of each point's standard deviation that is left by then.
        """
        if self.noise is None:
            score = (points.score / remaining).clamp(-8, 8)
            return normal_pdf(score) / indicator_variance(score).sqrt()
        variance = (points.std * remaining).square()
        noise = self.noise(points.x) if callable(self.noise) else self.noise
        signal = (1 + noise / variance).rsqrt()
        if self._window is None:
            return signal
        # A bound hides the variance that the outcome has beyond it.
        low, high = self._window
        gaps = torch.stack([points.mean - low, high - points.mean]) / (variance + noise).sqrt()
        gaps = gaps.clamp(-8, 8)
        tails, densities = normal_cdf(-gaps), normal_pdf(gaps)
        hidden = tails + gaps * densities - densities.square() / tails
        return signal * (1 - hidden.sum(0)).clamp(min=1e-12).sqrt()

    def loadings(self, points: ScoredPoints) -> Tensor:
        """Each of N points' correlations r with the innovations, N × B.

        The pending values explain the part rᵢ · rⱼ of the correlation between points i and j.
        """
        if not self:
            return points.x[:, :0]
        blocks = equal_slices(len(points), block_size(4096, points.x))
        loadings = torch.cat([self._correlation(points[at]) @ self._whitener for at in blocks])
        norm2 = loadings.square().sum(1, keepdim=True)
        return loadings * ((1 - 1e-10) / norm2.clamp(min=1 - 1e-10)).sqrt()

    @cached_property
    def fantasies(self) -> tuple[Tensor, Tensor]:
        """F draws of the innovations (F × B), and their weights. With B = 0 there is one."""
        rule = self.rule if self else BatchRule("mape")
        draws, weights = _fantasies(rule, len(self.x))
        return self.x.new_tensor(draws), self.x.new_tensor(weights)

    @staticmethod
    def remaining(loadings: Tensor) -> Tensor:
        """The share of each standard deviation that is left once the pending values are known."""
        return (1 - loadings.square().sum(-1)).clamp(min=1e-10).sqrt()

    @staticmethod
    def explained(r_h: Tensor, r_k: Tensor, rho: Tensor) -> Tensor:
        """The part of the correlations `rho` that the pending values explain, from the loadings."""
        # The result can nearly cancel `rho`, so the product must keep all its digits.
        dtype = product_dtype(rho)
        return torch.einsum("...b,...b->...", r_h.to(dtype), r_k.to(dtype)).to(rho)

    def scores(self, score: Tensor, loadings: Tensor) -> Tensor:
        """The scores −μ/σ (…) after the values of each of the F fantasies are observed, F × …."""
        shift = (loadings @ self.fantasies[0].T).movedim(-1, 0)
        return (score - shift) / self.remaining(loadings)

    def combine(self, values: Tensor, log: bool = False) -> Tensor:
        """Combine the fantasies' results by the batch rule.

        Args:
            values: A result for each fantasy, F × ….
            log: Whether `values` are logarithms. The return value then is one too.

        Returns:
            Their weighted mean or median.
        """
        if len(values) == 1:
            return values[0]
        weights = self.fantasies[1].to(values.dtype)
        if self.rule.name == "mmae":
            if self.rule.fantasies != "paper":
                return values.median(0).values
            ordered, order = values.sort(0)
            middle = (weights[order].cumsum(0) < 0.5).sum(0, keepdim=True)
            return ordered.gather(0, middle)[0]
        values = values.movedim(0, -1)
        return (values + weights.log()).logsumexp(-1) if log else values @ weights

    def indicator_covariance(
        self, h: Tensor, r_h: Tensor, k: Tensor, r_k: Tensor, rho: Tensor, quadrature: str
    ) -> Tensor:
        """The batch rule's estimate of the indicator covariance after the pending runs.

        Args:
            h: The first points' present scores, which broadcast against `rho`.
            r_h: Their loadings, with one more axis of size B.
            k: The second points' present scores.
            r_k: Their loadings.
            rho: The present correlations of the pairs.
            quadrature: The rule for C.

        Returns:
            C for each pair, in the shape of `rho`.
        """
        if not self:
            return indicator_covariance(h, k, rho, quadrature)
        explained = self.explained(r_h, r_k, rho)
        if self.rule.closed_form:
            # By the law of total covariance, the expected C is the present C, less the covariance
            # of the two future failure probabilities.
            before = indicator_covariance(h, k, rho, quadrature)
            return before - indicator_covariance(h, k, explained, quadrature)
        partial = (rho - explained) / self.remaining(r_h).to(rho) / self.remaining(r_k).to(rho)
        pairs = zip(self.scores(h, r_h), self.scores(k, r_k), strict=True)
        return self.combine(
            torch.stack([indicator_covariance(a, b, partial, quadrature) for a, b in pairs])
        )
