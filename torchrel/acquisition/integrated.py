"""The criteria wco and sur, which value a candidate by what it tells about the whole pool."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torchrel.acquisition.pending import Pending
from torchrel.moments.indicator import indicator_variance, mehler_coefficients, working_dtype
from torchrel.moments.points import ScoredPoints, correlation_tiles

INTEGRATED = ("wco", "sur")
# With this many terms of Mehler's series, sur is within 3 % of its exact value.
_MEHLER_TERMS = 16

Rounds = tuple[tuple[int, int], ...]
"""For each round of screening: the size of the pool's subsample, and how many candidates pass."""


@dataclass(frozen=True)
class Integrated:
    """One of the two criteria, on a pool and given the pending points.

    Both are sums over a matrix whose rows are the candidates and whose columns are pool points.

    Attributes:
        name: "wco" or "sur".
        points: The pool.
        pending: The points that are chosen but not yet evaluated, and the posterior.
        quadrature: The rule by which wco computes the indicator covariance C.
    """

    name: str
    points: ScoredPoints
    pending: Pending
    quadrature: str = "arcsine"

    def __call__(self, rows: ScoredPoints, sample: int | None, at: Tensor | None = None) -> Tensor:
        """Evaluate the criterion.

        Args:
            rows: The n candidates.
            sample: The size of the subsample that represents the pool. None takes all of it.
            at: The candidates' indices in the pool, if they are points of it. A candidate's term
                with itself is its largest, and is then counted with its exact weight, whether or
                not the subsample holds it.

        Returns:
            The n values. Larger is better.
        """
        taken, weights = self.points.subsample(sample)
        # The weight that each candidate has in the pool, less the weight it has in the subsample.
        own = torch.zeros_like(rows.mean)
        if at is not None:
            own = self.points.weights.index_add(0, taken, weights, alpha=-1)[at]
        columns = self.points.take(taken, weights)
        with torch.autocast(rows.x.device.type, enabled=False):
            if self.name == "wco":
                return self._wco(rows, columns, own)
            return self._sur(rows, columns, own, self.points.weights[taken])

    def _wco(self, rows: ScoredPoints, columns: ScoredPoints, own: Tensor) -> Tensor:
        """2 Σₖ wₖ C(x, xₖ) − w_min C(x, x), which is Theorem 3 for unequal weights."""
        pending, h, k, rule = self.pending, rows.score, columns.score, self.quadrature
        r_h, r_k = pending.loadings(rows), pending.loadings(columns)
        sums = torch.zeros_like(h)
        tiles = correlation_tiles(pending.posterior, rows, columns, self._dtype(rows))
        for down, across, rho in tiles:
            pairs = h[down, None], r_h[down, None], k[None, across], r_k[None, across], rho
            tile = pending.indicator_covariance(*pairs, rule)
            sums[down] += tile.to(sums) @ columns.weights[across]
        diagonal = indicator_variance(h)
        if pending:
            diagonal = pending.indicator_covariance(h, r_h, h, r_h, torch.ones_like(h), rule)
        return 2 * sums + (2 * own - self.points.weights.min()) * diagonal

    def _sur(self, rows: ScoredPoints, columns: ScoredPoints, own: Tensor, raw: Tensor) -> Tensor:
        """The expected drop in Var[Pf], Σᵢⱼ wᵢ wⱼ C(mᵢ, mⱼ; rᵢ rⱼ), with rᵢ = ρ(xᵢ, x).

        Mehler's expansion turns the double sum into Σₙ (Σᵢ wᵢ aₙ(mᵢ) rᵢⁿ)², whose cost is linear
        in the pool. Each fantasy of the pending values has its own coefficients aₙ, and all share
        the powers of r.

        The series is cut off. In the terms beyond the cut, the products of different points cancel
        on average, but each point's product with itself does not. That remainder is added, with
        the weights `raw` that the columns had before they were subsampled.
        """
        pending, dtype = self.pending, self._dtype(rows)
        r_h, r_k = pending.loadings(rows), pending.loadings(columns)
        left_h, left_k = pending.remaining(r_h), pending.remaining(r_k)
        signal = pending.signal(rows, left_h)
        row_scale, column_scale = (signal / left_h).to(dtype), left_k.reciprocal().to(dtype)

        # Denormal numbers are very slow. So the weights are scaled to order one, and here and below
        # `hardshrink` sets negligible values to zero before their products can underflow.
        unit = columns.misclassified_mass.clamp(min=1e-140)
        scores = pending.scores(columns.score, r_k)
        series = torch.stack(mehler_coefficients(scores, _MEHLER_TERMS))
        remainder = (indicator_variance(scores) - series.square().sum(0)).clamp(min=0)
        factors = torch.cat([series, (remainder * raw / unit)[None]]) * (columns.weights / unit)
        factors = hardshrink(factors, 1e-12).clamp(-1e12, 1e12).to(dtype).mT.contiguous()
        sums = factors.new_zeros(len(factors), len(rows), factors.shape[-1])
        for down, across, rho in correlation_tiles(pending.posterior, rows, columns, dtype):
            if pending:
                rho = rho - pending.explained(r_h[down, None], r_k[None, across], rho)
            r = (rho * row_scale[down, None] * column_scale[across]).clamp(-1, 1)
            power, terms = r, []
            for n, factor in enumerate(factors[:-1, across]):
                terms.append(power @ factor)
                power = power * r if n % 4 else hardshrink(power * r, 1e-5)
            terms.append(hardshrink(power, 1e-3).square().square() @ factors[-1, across])
            sums[:, down] += torch.stack(terms)

        sums = sums.mT.to(own)
        of_rows = mehler_coefficients(pending.scores(rows.score, r_h), _MEHLER_TERMS)
        powers = signal.expand(_MEHLER_TERMS, 1, -1).cumprod(0)
        inner = sums[:-1] * unit + torch.stack(of_rows) * powers * own
        return pending.combine(inner.square().sum(0) + sums[-1] * unit**2)

    def _dtype(self, rows: ScoredPoints) -> torch.dtype:
        # A gradient-based optimiser needs values that are smooth to the last digits.
        return rows.mean.dtype if rows.x.requires_grad else working_dtype(self.quadrature)


def screen(
    score: Callable[[Tensor, int], Tensor],
    rows: Tensor,
    columns: int,
    exact_pairs: int,
    rounds: Rounds,
) -> Tensor:
    """Score many candidates roughly, and only the best few of them accurately.

    Each round scores the remaining candidates on a larger subsample of the pool, and passes the
    best on. The total cost is therefore linear in the size of the pool.

    Args:
        score: Gives the criterion at some of the `rows`, from a subsample of the given size.
        rows: The candidates' indices.
        columns: The size of the subsample for the last round, which may be the whole pool.
        exact_pairs: Screening ends once the candidates times `columns` are no more than this.
        rounds: The rounds, in order. Those that would save nothing are skipped.

    Returns:
        A score for each of `rows`. One that dropped out never outranks one that passed.
    """
    for sample, keep in rounds:
        if len(rows) * columns <= exact_pairs or columns <= 1.5 * sample:
            break
        if len(rows) > keep:
            rough = score(rows, sample)
            best = rough.detach().topk(keep).indices
            fine = screen(score, rows[best], columns, exact_pairs, rounds)
            floor = fine.min() - 1e-9 * fine.min().abs()
            return torch.minimum(rough, floor).index_put((best,), fine)
    return score(rows, columns)
