"""What points that are chosen but not yet evaluated will tell: the batch rules of Section 5."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor

from torchrel._base.devices import block_size, product_dtype
from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.indicator import indicator_covariance, indicator_variance, normal_pdf
from torchrel.moments.points import ScoredPoints

BATCH_RULES = ("mmse", "mape", "mmae")
_USUAL_FANTASIES = 15
_MOST_PAPER_FANTASIES = 27

Fantasies = int | Literal["paper"] | None


@dataclass(frozen=True)
class BatchRule:
    """The mean ("mmse"), mode ("mape") or median ("mmae") over the pending values.

    `fantasies` is a number of quasi-random draws of them, or "paper" for the three nodes of A.17.
    With None, the mean is in closed form where the criterion has one.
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
        return self.name == "mmse" and self.fantasies is None


@cache
def _fantasies(rule: BatchRule, pending: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal innovations (F × pending) and their weights (F), which sum to one."""
    if rule.name == "mape":
        return np.zeros((1, pending)), np.ones(1)
    if rule.fantasies == "paper":
        nodes, masses = np.polynomial.legendre.leggauss(3)
        nodes, masses = 3 * nodes, masses * norm.pdf(3 * nodes)
        draws, weights = np.zeros((1, 0)), np.ones(1)
        for _ in range(pending):
            # The product rule has 3^B nodes, and all but a few weigh next to nothing.
            draws = np.column_stack([draws.repeat(3, 0), np.tile(nodes, len(draws))])
            weights = np.outer(weights, masses).ravel()
            heaviest = np.argsort(-weights, kind="stable")[:_MOST_PAPER_FANTASIES]
            draws, weights = draws[heaviest], weights[heaviest]
        return draws, weights / weights.sum()
    count = rule.fantasies or _USUAL_FANTASIES
    draws = norm.ppf(qmc.LatinHypercube(pending, scramble=False, rng=0).random(count))
    return draws, np.full(count, 1 / count)


class Pending:
    """Pending points `x` (B × d) of a posterior.

    Evaluations scatter about it with variance `noise`. With None they give only its sign.
    """

    def __init__(
        self, posterior: Posterior, x: Tensor, rule: BatchRule, noise: float | None = 0.0
    ) -> None:
        self.posterior, self.x, self.rule, self.noise = posterior, x, rule, noise

    def __bool__(self) -> bool:
        return len(self.x) > 0

    @cached_property
    def _covariance(self) -> Callable[[Tensor], Tensor]:
        return self.posterior.covariance_with(self.x)

    @cached_property
    def _whitener(self) -> Tensor:
        points = ScoredPoints.of(self.posterior, self.x)
        eye = torch.eye(len(self.x), dtype=self.x.dtype, device=self.x.device)
        scale = self.signal(points) / points.std
        matrix = (self._covariance(self.x) * scale * scale.unsqueeze(1)).fill_diagonal_(1)
        # Pending points may repeat, or be known so well that their correlations are rounding.
        jitter = 1e-9 - 2 * torch.linalg.eigvalsh(matrix)[0].clamp(max=0)
        factor = torch.linalg.cholesky(matrix + jitter * eye)
        return torch.linalg.solve_triangular(factor, eye * scale, upper=False).T

    def signal(self, points: ScoredPoints, remaining: Tensor | float = 1.0) -> Tensor:
        """The correlation of the posterior at each point with an evaluation there."""
        if self.noise is not None:
            return (1 + self.noise / (points.std * remaining).square()).rsqrt()
        score = (points.score / remaining).clamp(-8, 8)
        return normal_pdf(score) / indicator_variance(score).sqrt()

    def loadings(self, points: ScoredPoints) -> Tensor:
        """r (N × B): each point's correlation with the pending innovations, so that e = r rᵀ."""
        if not self:
            return points.x[:, :0]
        blocks = points.x.split(block_size(4096, points.x))
        loadings = torch.cat([self._covariance(block) @ self._whitener for block in blocks])
        loadings = loadings / points.std.unsqueeze(1)
        norm2 = loadings.square().sum(1, keepdim=True)
        return loadings * ((1 - 1e-10) / norm2.clamp(min=1 - 1e-10)).sqrt()

    @cached_property
    def fantasies(self) -> tuple[Tensor, Tensor]:
        rule = self.rule if self else BatchRule("mape")
        draws, weights = _fantasies(rule, len(self.x))
        return self.x.new_tensor(draws), self.x.new_tensor(weights)

    @staticmethod
    def remaining(loadings: Tensor) -> Tensor:
        """The share of each deviation that is left once the pending values are known."""
        return (1 - loadings.square().sum(-1)).clamp(min=1e-10).sqrt()

    @staticmethod
    def explained(r_h: Tensor, r_k: Tensor, rho: Tensor) -> Tensor:
        """The part of `rho` that the pending values account for. The two can nearly cancel."""
        dtype = product_dtype(rho)
        return torch.einsum("...b,...b->...", r_h.to(dtype), r_k.to(dtype)).to(rho)

    def scores(self, score: Tensor, loadings: Tensor) -> Tensor:
        """The scores −μ/σ (…) under each fantasy, as F × …."""
        shift = (loadings @ self.fantasies[0].T).movedim(-1, 0)
        return (score - shift) / self.remaining(loadings)

    def combine(self, values: Tensor, log: bool = False) -> Tensor:
        """The rule's estimate from one value a fantasy (F × …). With `log`, all are logarithms."""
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
        """The rule's estimate of C once the pending values are known.

        Scores `h` and `k` broadcast against `rho`; their loadings have one more axis, of size B.
        """
        if not self:
            return indicator_covariance(h, k, rho, quadrature)
        explained = self.explained(r_h, r_k, rho)
        if self.rule.closed_form:
            # The law of total covariance.
            before = indicator_covariance(h, k, rho, quadrature)
            return before - indicator_covariance(h, k, explained, quadrature)
        partial = (rho - explained) / self.remaining(r_h).to(rho) / self.remaining(r_k).to(rho)
        pairs = zip(self.scores(h, r_h), self.scores(k, r_k), strict=True)
        return self.combine(
            torch.stack([indicator_covariance(a, b, partial, quadrature) for a, b in pairs])
        )
