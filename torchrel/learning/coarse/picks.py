"""Decides whether the next runs are to be those of the coarse model, and where.

Var[Pf] has a part Vc that coarse runs can remove, and a rest V that takes runs of g. Each falls as
about the same power of its model's runs, nc and n. One more run therefore removes a variance in
proportion to Vc / nc or to V / n, and the model that removes more for its cost is run.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.learning.cases import Knowledge
from torchrel.learning.step import TOO_CLOSE, Findings, Focus
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.arrays.members import Extreme
from torchrel.models.calibrated.margins import MarginSurrogate
from torchrel.models.parts.coarse import SecondMoment, coarse_term
from torchrel.moments.estimate import Z_95
from torchrel.moments.points import ScoredPoints
from torchrel.records.data import Evaluations
from torchrel.records.sameness import nearest

# However cheap the coarse model is, it is not run once Vc is under `_LEAST_SHARE` of V, or after
# `_MOST_RUNS` runs. More would only slow the fits down.
_LEAST_SHARE, _MOST_RUNS = 0.1, 600
# The split of the variance is itself estimated from the runs of g, and with few of those Vc can
# seem to be all of it. So there are at most this many coarse runs for each run of g.
_MOST_PER_RUN = 15
# A fit can take longer than a coarse run, so these are made in rounds. A round adds the share
# `_GROWTH` to their number, and at least `_LEAST_ROUND`, but costs no more than one run of g.
_GROWTH, _LEAST_ROUND = 0.25, 6
# If most of its last this many runs gave no value, the coarse model fails where it is needed, and
# only g is run.
_RECENT = 8
# The interval allows for a bias of the surrogate, besides the posterior's own correlation. As a
# standard deviation of Pf, that is about this share of the expected misclassified probability.
_BIAS = 0.5
# A margin's uncertain points are represented by this many, which are also the candidates. Their
# whole covariance matrix is then cheap to compute.
_SAMPLE = 256
# In standard normal space, a coarse run within `TOO_CLOSE` of one with a value would add nothing,
# and within this distance of one without a value it would most likely give none either.
_NEAR_CRASH = 0.3


def _processes(margin: MarginSurrogate) -> list[Posterior]:
    """The margin's posterior, or for an array those of its kernels."""
    posterior = margin.fitted.posterior
    return list(posterior.parts) if isinstance(posterior, Extreme) else [posterior]


def follows_coarse(margin: MarginSurrogate) -> bool:
    """Whether the surrogate that was selected for a `margin` has the coarse model in its trend."""
    return any(map(coarse_term, _processes(margin)))


@dataclass(frozen=True)
class UncertainPoints:
    """The points at which the sign of one margin of g is uncertain, and the coarse model's part.

    Attributes:
        kernel: The term by which the margin follows the coarse model.
        x: The points, in the space that the surrogates are fitted in.
        masses: Each point's weight, times its probability of being misclassified.
        shares: The coarse surrogate's part of the standard deviation at each.
    """

    kernel: SecondMoment
    x: Tensor
    masses: Tensor
    shares: Tensor

    @staticmethod
    def of(known: Knowledge, margin: MarginSurrogate, points: ScoredPoints) -> "UncertainPoints":
        """For a `margin` that follows the coarse model, on the pool's `points`."""
        points, whole = points.take(*points.subsample(_SAMPLE)), margin.fitted.posterior
        x, shares = known.fits.domain.project(points.x), torch.zeros_like(points.mean)
        parts = whole.governing(x).part if isinstance(whole, Extreme) else shares.long()
        for k, process in enumerate(_processes(margin)):
            if term := coarse_term(process):
                kernel, variance = term
                own = (variance * kernel.doubt(kernel.inputs(x))).sqrt() / process.marginals(x)[1]
                shares = torch.where(parts == k, own.clamp(max=1), shares)
        return UncertainPoints(kernel, x, points.weights * points.misclassification, shares)

    @property
    def mass(self) -> float:
        """The coarse surrogate's part of the expected misclassified probability."""
        return float(self.masses @ self.shares)

    def best(self, count: int, waiting: Tensor, runs: Evaluations) -> Tensor:
        """Choose up to `count` points, each of which most reduces the weighted coarse variance.

        That variance does not depend on the values, so a round needs one covariance matrix.
        """
        inputs = self.kernel.inputs(torch.cat([self.x, waiting]))
        covariance, size = self.kernel.doubt_with(inputs)(inputs), len(self.x)
        scale = self.kernel.doubt(inputs).rsqrt().nan_to_num(posinf=0.0)
        left = covariance * scale * scale.unsqueeze(1)
        weights, chosen = self.masses * self.shares.square(), []
        distances, rows = nearest(self.x, runs.u)
        allowed = distances > torch.where(runs.succeeded[rows], TOO_CLOSE, _NEAR_CRASH)
        # The correlations `left` are conditioned on each waiting point, and then on each pick.
        for k in range(len(waiting) + count):
            # The small share of noise keeps a point that is known already from being divided by 0.
            variances, row = left.diagonal().clamp(min=0) + 1e-4, size + k
            if k >= len(waiting):
                if not allowed.any():
                    break
                gains = weights @ left[:size, :size].square() / variances[:size]
                chosen.append(row := int(gains.masked_fill(~allowed, -math.inf).argmax()))
                allowed &= (self.x - self.x[row]).norm(dim=1) > TOO_CLOSE
            left = left - left[row].outer(left[row]) / variances[row]
        return self.x[chosen]


@torch.no_grad()
def coarse_points(known: Knowledge, findings: Findings, n: int, pending: Tensor) -> Tensor:
    """Choose the next points for the coarse model, if it removes more variance for its cost than g.

    Args:
        known: The step's runs of both models, and its surrogates.
        findings: What the question made of them.
        n: The number of free workers, each of which is to get a point.
        pending: The coarse points that are being run.

    Returns:
        Points of the standard normal space that the surrogates are fitted in, possibly none.
    """
    coarse, waiting = known.sources.coarse, pending.cpu()
    if not (coarse and coarse.can_run and coarse.cost):
        return waiting[:0]
    runs, count = coarse.told, len(coarse.told) + len(pending)
    is_spent = count >= min(_MOST_RUNS, _MOST_PER_RUN * known.step)
    if is_spent or 2 * int((~runs.succeeded[-_RECENT:]).sum()) > _RECENT:
        return waiting[:0]
    least_ratio, groups = max(count * coarse.cost / known.step, _LEAST_SHARE), []
    for focus in findings.focus:  # The most urgent pools come first.
        if not (own := _worthwhile(known, focus, least_ratio)):
            break
        groups += own
    size = max(n, int(min(max(_GROWTH * len(runs), _LEAST_ROUND), 1 / coarse.cost)) - len(pending))
    for k, group in enumerate(groups):
        missing = len(pending) + size - len(waiting)
        share = group.mass / sum(each.mass for each in groups[k:])
        waiting = torch.cat([waiting, group.best(round(share * missing), waiting, runs)])
    return waiting[len(pending) :]


def _worthwhile(known: Knowledge, focus: Focus, least_ratio: float) -> list[UncertainPoints]:
    """The uncertain points of each margin on a pool, or none if Vc / V is at most `least_ratio`.

    Their masses are scaled to shares of all the expected misclassified probability there.
    """
    terms = focus.embedded().variance_terms
    if not (whole := sum(float(points.misclassified_mass) for points in terms)):
        return []
    pairs = zip(focus.fits.margins, terms, strict=False)
    groups = [UncertainPoints.of(known, *pair) for pair in pairs if follows_coarse(pair[0])]
    variance = focus.pool.cross_variance(_SAMPLE) + (_BIAS * whole) ** 2
    coarse = variance * (sum(each.mass for each in groups) / whole) ** 2
    # V is taken as at least the variance that the goal allows, since less is not worth paying for.
    if coarse <= least_ratio * max(variance - coarse, (known.rtol * focus.pool.pf / Z_95) ** 2):
        return []
    return [replace(each, masses=each.masses / whole) for each in groups if each.mass]
