"""Conditions a Gaussian process on bounds, by expectation propagation (Minka 2001).

Given the values, the process at the b other points is normal, and the bounds truncate that normal
distribution. Expectation propagation (EP) replaces each bound by a Gaussian factor, its site, which
gives the same mean and variance. A site is a noisy value, so the posterior stays a Kriging. At EP's
fixed point, the derivatives of the likelihood are also those of a Kriging with these noisy values.

The sites are updated one at a time, on the host and in NumPy. Updating all at once would oscillate,
because neighbouring bounds say nearly the same.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from torchrel._base import Kind
from torchrel.models.gp.process import jittered_cholesky

# EP ends once a sweep moves no mean by this many deviations. The likelihood is stationary at the
# fixed point, so its error is then about the square of that.
_TOLERANCE, _MOST_SWEEPS = 0.03, 15
# A bound that holds by this many deviations changes nothing, and its site gets the least precision.
_SLACK = 5.0
# The range of a site's precision, relative to that which the values alone give at its point. At the
# lower end a site has no effect, and at the upper end it is as exact as a value with its nugget.
_LEAST_PRECISION, _MOST_PRECISION = 1e-6, 1e10
# A bound leaves at least this share of the variance, which keeps the updates accurate.
_LEAST_LEFT = 1e-4
# Below this score, erfc would underflow, and the normal tail is taken from its asymptotic series.
_FAR_TAIL = -25.0
# In `Sites.sharpened`, the score that makes up for the inputs' density is multiplied by `_SAFETY`,
# and squaring stops at the score `_SURE`. Both leave room for a later widening of the posterior.
_SAFETY, _SURE = 2.0, 12.0


@dataclass(frozen=True)
class Sites:
    """The noisy values that stand in for the bounds among n observations.

    Attributes:
        values: The n values, with the sites' means in place of the bounds.
        noise_ratios: The sites' variances relative to the process variance, and 0 for a true value.
        expected: The n values, with the posterior means in place of the bounds.
        covariance: The b × b posterior covariance there, relative to the process variance.
        variance: The process variance.
        cost: −log L, up to a constant and without the slope of a warp.
    """

    values: Tensor
    noise_ratios: Tensor
    expected: Tensor
    covariance: Tensor
    variance: float
    cost: float

    def sharpened(self, u: Tensor, safe: Tensor, level: float) -> "Sites":
        """Shrink the variance at bounds that are known to be safe, and keep the posterior mean.

        A normal distribution in place of a truncated one has a tail on the wrong side of a bound.
        That can outweigh a small Pf, and no further run would remove it. So the score μ/σ at a safe
        bound is raised to its square, which hardly changes a bound near the limit state. If the
        bound is nearer to the origin than all other runs, its score must also be large enough to
        make up for the higher density of the inputs there.

        Args:
            u: The n points, in standard normal space.
            safe: A mask of the observations that lie above `level` for certain.
            level: The value of the process at the limit state.
        """
        rows, squares = (self.noise_ratios > 0).nonzero()[:, 0], u.square().sum(1)
        others = ~safe | (self.noise_ratios == 0)
        gaps = (self.expected[rows] - level).square() / self.variance
        # `wanted` first holds the squares of the wanted scores, and then the precisions for those.
        wanted = (gaps / self.covariance.diagonal()).square().clamp(max=_SURE**2)
        wanted = wanted.maximum(_SAFETY**2 * (squares[others].min() - squares[rows]))
        wanted = (wanted * safe[rows] / gaps).nan_to_num(0, 0, 0)
        covariance, added = self.covariance, torch.zeros_like(self.values)
        due = (wanted * covariance.diagonal() > 1).nonzero()[:, 0]
        for k in due[squares[rows[due]].argsort()].tolist():
            # This is the update for one more noisy value, which equals the posterior mean.
            if (more := wanted[k] - 1 / covariance[k, k]) > 0 and covariance[k, k] > 0:
                added[rows[k]], column = more, covariance[k]
                covariance = covariance - column.outer(column) / (column[k] + 1 / more)
        kept = 1 / (1 + added * self.noise_ratios)
        values = self.expected.lerp(self.values, kept)
        return replace(
            self, values=values, noise_ratios=kept * self.noise_ratios, covariance=covariance
        )


def fit_sites(
    matrix: Tensor, basis: Tensor, y: Tensor, kinds: Tensor, variance: float | None, floor: float
) -> Sites:
    """Find the sites of the bounds, and the restricted likelihood of all observations.

    Args:
        matrix: The observations' prior covariance with any noise, relative to the process variance.
        basis: The trend's basis, n × p. Its coefficients have a flat prior, so at least p of the
            observations must be values.
        y: The n values and bounds.
        kinds: The `Kind` of each. A missing one gets a site that says nothing.
        variance: The process variance, or None for that with the largest likelihood.
        floor: What is added to the values' sum of squares, so that the variance is never 0.

    Returns:
        The sites.
    """
    order = (kinds != Kind.VALUE).to(torch.int8).argsort(stable=True)
    count = int((kinds == Kind.VALUE).sum())
    known, rows = order[:count], order[count:]
    factor = jittered_cholesky(matrix[order][:, order])
    of_values, across = factor[:count, :count], factor[count:, :count]
    columns = torch.cat([basis[known], y[known].unsqueeze(1)], 1)
    whitened = torch.linalg.solve_triangular(of_values, columns, upper=False)
    directions, triangle = torch.linalg.qr(whitened[:, :-1])
    on_trend = directions.T @ whitened[:, -1]
    misfit = float((whitened[:, -1] - directions @ on_trend).square().sum()) + floor

    # The normal distribution at the bounds' points, given the values: Eq. 12 and 13.
    left = basis[rows] - across @ whitened[:, :-1]
    left = torch.linalg.solve_triangular(triangle, left, upper=True, left=False)
    mean, root = across @ whitened[:, -1] + left @ on_trend, factor[count:, count:]
    root = torch.cat([root, left], 1)
    # Each is scaled to unit variance, and turned so that its bound is a lower one.
    scale = root.norm(dim=1) * torch.where(kinds[rows] == Kind.AT_MOST, -1, 1)
    root = root / scale.unsqueeze(1)
    limits = ((y[rows] - mean) / scale).masked_fill(kinds[rows] == Kind.MISSING, -math.inf)

    freedom = max(count - basis.shape[1], 1)
    found = _Propagation((root @ root.T).numpy(force=True), limits.numpy(force=True))
    variance = found.run(misfit, freedom, variance)
    cost = 0.5 * (freedom * math.log(variance) + misfit / variance) - found.log_probability()
    cost += float(of_values.diagonal().log().sum() + triangle.diagonal().abs().log().sum())
    sites, noise, expected = y.new_tensor(np.stack([found.sites, 1 / found.precisions, found.mean]))
    return Sites(
        values=y.index_put((rows,), mean + math.sqrt(variance) * scale * sites),
        noise_ratios=torch.zeros_like(y).index_put((rows,), scale.square() * noise),
        expected=y.index_put((rows,), mean + math.sqrt(variance) * scale * expected),
        covariance=y.new_tensor(found.covariance) * scale.outer(scale),
        variance=variance,
        cost=cost,
    )


class _Propagation:
    """EP for w ~ N(0, `correlation`), given that σ w exceeds `limits`. σ is the process deviation.

    Attributes:
        sites, precisions: The mean and the precision of each site.
        mean, covariance: The posterior of w.
    """

    def __init__(self, correlation: np.ndarray, limits: np.ndarray) -> None:
        self._correlation, self._limits, self._deviation = correlation, limits, 1.0
        self.sites, self.precisions = np.zeros_like(limits), np.full_like(limits, _LEAST_PRECISION)
        self.mean, self.covariance = np.zeros_like(limits), np.array(correlation, order="F")

    def run(self, misfit: float, freedom: int, variance: float | None) -> float:
        """Iterate to the fixed point, and return σ². Unless `variance` is given, that is estimated.

        The values have the sum of squares `misfit`, with `freedom` degrees of freedom.
        """
        worst = max(self._limits.max(), 0.0)
        self._deviation = math.sqrt(variance or (misfit + worst**2) / freedom)
        for _ in range(_MOST_SWEEPS):
            change = max(map(self._update, range(len(self.mean))))
            self._solve()
            if variance is None:
                change = max(change, self._rescale(misfit, freedom))
            if change < _TOLERANCE:
                break
        return self._deviation**2

    def _update(self, i: int) -> float:
        """Match site i to its bound, and return by how many deviations that moves the mean."""
        mean, variance = self.mean.item(i), max(self.covariance.item(i, i), 1e-14)
        precision, site = self.precisions.item(i), self.sites.item(i)
        # The cavity is the posterior without this site.
        share = max(1 - variance * precision, 1e-2 * _LEAST_LEFT)
        cavity, spread = (mean - variance * precision * site) / share, variance / share
        score = (cavity - self._limits.item(i) / self._deviation) / math.sqrt(spread)
        if score > _SLACK:
            if precision == _LEAST_PRECISION:
                return 0.0
            precision, site = _LEAST_PRECISION, cavity
        else:
            shift, gap = _truncated(score)[1:]
            removed = min(shift * gap, 1 - _LEAST_LEFT)
            precision = removed / (1 - removed) / spread
            precision = min(max(precision, _LEAST_PRECISION), _MOST_PRECISION)
            site = cavity + shift * math.sqrt(spread) * (1 + 1 / (precision * spread))
        self.precisions[i], self.sites[i] = precision, site
        left = spread / (1 + precision * spread)
        step = cavity + left * precision * (site - cavity) - mean
        column = self.covariance[:, i].copy()
        self.mean += column * (step / variance)
        blas.dger((left - variance) / variance**2, column, column, a=self.covariance, overwrite_a=1)
        return abs(step) / math.sqrt(max(left, variance))

    def _solve(self) -> None:
        """Compute the posterior from the sites, free of the rounding errors of the updates."""
        factor, failed = lapack.dpotrf(self._correlation + np.diag(1 / self.precisions), lower=1)
        if failed:
            raise torch.linalg.LinAlgError("The bounds' covariance is not finite.")
        self._whiten = lapack.dtrtri(factor, lower=1)[0]
        self._explained = self._whiten @ self._correlation
        self.covariance = np.asfortranarray(self._correlation - self._explained.T @ self._explained)
        self.mean = self._explained.T @ (self._whiten @ self.sites)

    def _rescale(self, misfit: float, freedom: int) -> float:
        """Move σ to its likeliest value, and return the change of log σ.

        Each site is taken to move with its bound, whose place in w is limit / σ.
        With r = 1/σ, −log L is then ½ `misfit` r² − `freedom` log r, plus a quadratic in r.
        """
        before = self._deviation
        limits = np.where(self.precisions > _LEAST_PRECISION, self._limits, 0)
        moving, fixed = self._whiten @ limits, self._whiten @ (self.sites - limits / before)
        a, b = misfit + float(moving @ moving), float(moving @ fixed)
        root = math.sqrt(b * b + 4 * a * freedom)
        self._deviation = (b + root) / (2 * freedom) if b > 0 else 2 * a / (root - b)
        self.sites += limits * (1 / self._deviation - 1 / before)
        self.mean = self._explained.T @ (self._whiten @ self.sites)
        return abs(math.log(self._deviation / before))

    def log_probability(self) -> float:
        """EP's approximation of the log probability that all bounds hold."""
        whitened, own = self._whiten @ self.sites, np.square(self._whiten).sum(0)
        errors = self._whiten.T @ whitened / own
        spreads = np.maximum(1 / own - 1 / self.precisions, 1e-14)
        scores = (self.sites - errors - self._limits / self._deviation) / np.sqrt(spreads)
        of_bounds = sum(_truncated(score)[0] for score in scores[scores < _SLACK].tolist())
        of_sites = 0.5 * (errors**2 @ own - np.log(own).sum() - whitened @ whitened)
        return of_bounds + float(of_sites + np.log(self._whiten.diagonal()).sum())


def _truncated(score: float) -> tuple[float, float, float]:
    """For a standard normal z: log P(z > −score), and given that, the means of z and z + score."""
    log_density = -0.5 * (score * score + math.log(2 * math.pi))
    if score < _FAR_TAIL:
        gap = (2 / (score * score) - 1) / score
        return log_density - math.log(gap - score), gap - score, gap
    log_mass = math.log(0.5 * math.erfc(-score / math.sqrt(2)))
    shift = math.exp(log_density - log_mass)
    return log_mass, shift, shift + score
