"""Criteria that weigh what a point tells about the whole pool: wco and sur."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import hardshrink

from torchrel.acquisition.pending import Pending
from torchrel.moments.indicator import LARGEST_SCORE, indicator_variance, mehler_coefficients
from torchrel.moments.points import ScoredPoints, correlation_tiles
from torchrel.moments.probability import working_dtype

INTEGRATED = ("wco", "sur")
_MEHLER_TERMS = 16

# Columns that stand for the pool, and rows that go on, in each round of screening.
Rounds = tuple[tuple[int, int], ...]
ROUNDS: Rounds = ((96, 256), (512, 16))


@dataclass(frozen=True)
class Integrated:
    """wco or sur on the pool `points`, given `pending`."""

    name: str
    points: ScoredPoints
    pending: Pending
    quadrature: str = "arcsine"

    def __call__(
        self, rows: ScoredPoints, sample: int | None, index: Tensor | None = None
    ) -> Tensor:
        """The criterion at `rows`, from about `sample` of the pool's points, or all with None.

        `index` says which of the pool's points the rows are, if they are. A row's own term is
        then exact, whether or not the sample holds it.
        """
        taken, weights = self.points.thinned(sample)
        own = torch.zeros_like(rows.mean)
        if index is not None:
            own = self.points.weights.index_add(0, taken, weights, alpha=-1)[index]
        # A line search needs values that are smooth to the last digits.
        dtype = rows.mean.dtype if rows.x.requires_grad else working_dtype(self.quadrature)
        columns = self.points[taken].weighted(weights)
        with torch.autocast(rows.x.device.type, enabled=False):
            if self.name == "wco":
                return self._wco(rows, columns, own, dtype)
            return self._sur(rows, columns, own, dtype, self.points.weights[taken])

    def _wco(
        self, rows: ScoredPoints, columns: ScoredPoints, own: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """2 Σₖ wₖ C(x, xₖ) − w_min C(x, x): Theorem 3."""
        pending, h, k = self.pending, rows.score, columns.score
        r_h, r_k = pending.loadings(rows), pending.loadings(columns)
        sums = torch.zeros_like(h)
        for down, across, rho in correlation_tiles(pending.posterior, rows, columns, dtype):
            tile = pending.indicator_covariance(
                h[down, None], r_h[down, None], k[None, across], r_k[None, across], rho,
                self.quadrature,
            )  # fmt: skip
            sums[down] += tile.to(sums) @ columns.weights[across]
        diagonal = pending.indicator_covariance(h, r_h, h, r_h, torch.ones_like(h), self.quadrature)
        return 2 * sums + (2 * own - self.points.weights.min()) * diagonal

    def _sur(
        self,
        rows: ScoredPoints,
        columns: ScoredPoints,
        own: Tensor,
        dtype: torch.dtype,
        single: Tensor,
    ) -> Tensor:
        """The expected drop in Var[Pf], Σᵢⱼ wᵢ wⱼ C(mᵢ, mⱼ; rᵢ rⱼ), with rᵢ = ρ(xᵢ, x).

        Mehler's expansion makes it linear in the pool: Σₙ (Σᵢ wᵢ aₙ(mᵢ) rᵢⁿ)². Each fantasy of the
        pending values has its own coefficients aₙ and shares the powers of r. In the terms that
        are cut off, different points cancel; what a point adds by itself, at its `single` weight,
        is kept.
        """
        pending = self.pending
        r_h, r_k = pending.loadings(rows), pending.loadings(columns)
        left_h, left_k = pending.remaining(r_h), pending.remaining(r_k)
        signal = pending.signal(rows, left_h)
        row_scale, column_scale = (signal / left_h).to(dtype), left_k.reciprocal().to(dtype)

        # Weights of order one keep float32 clear of its denormals.
        unit = (columns.weights @ columns.doubt).clamp(min=1e-140)
        series, rest = _hermite_coefficients(pending.scores(columns.score, r_k))
        factors = torch.cat([series, (rest * single / unit).unsqueeze(0)]) * columns.weights / unit
        factors = hardshrink(factors, 1e-12).clamp(-1e12, 1e12).to(dtype).mT.contiguous()
        sums = factors.new_zeros(len(factors), len(rows), factors.shape[-1])
        for down, across, rho in correlation_tiles(pending.posterior, rows, columns, dtype):
            if pending:
                rho = rho - pending.explained(r_h[down, None], r_k[None, across], rho)
            r = (rho * row_scale[down, None] * column_scale[across]).clamp(-1, 1)
            power, terms = r, []
            for n in range(_MEHLER_TERMS):
                terms.append(power @ factors[n, across])
                power = power * r if n % 4 else hardshrink(power * r, 1e-5)
            terms.append(hardshrink(power, 1e-3).square().square() @ factors[-1, across])
            sums[:, down] += torch.stack(terms)

        sums = sums.mT.to(own)
        orders = torch.arange(1, _MEHLER_TERMS + 1, device=own.device).view(-1, 1, 1)
        of_rows = _hermite_coefficients(pending.scores(rows.score, r_h))[0] * signal**orders
        inner = sums[:-1] * unit + of_rows * own
        return pending.combine(inner.square().sum(0) + sums[-1] * unit**2)


def _hermite_coefficients(score: Tensor) -> tuple[Tensor, Tensor]:
    """Mehler's aₙ along a new first axis, and the variance that they leave out."""
    m = score.clamp(-LARGEST_SCORE, LARGEST_SCORE)
    stacked = torch.stack(mehler_coefficients(m, _MEHLER_TERMS))
    return stacked, (indicator_variance(m) - stacked.square().sum(0)).clamp(min=0)


def screen(
    score: Callable[[Tensor, int | None], Tensor],
    rows: Tensor,
    columns: int,
    exact_pairs: int,
    rounds: Rounds = ROUNDS,
) -> Tensor:
    """Scores of `rows` (indices), exact for the best few and estimated for the others.

    `score(rows, sample)` takes the pool's `columns` uncertain points or a sample of them. Rounds
    with growing samples thin the rows until `exact_pairs` pairs finish the job, so the cost is
    linear in the pool. A row that dropped out never outranks one that went on.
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
    return score(rows, None)
