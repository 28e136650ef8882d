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
from torchrel.learning.step import Findings, Focus
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.arrays.members import Extreme
from torchrel.models.calibrated.margins import MarginSurrogate
from torchrel.models.parts.coarse import SecondMoment, coarse_term
from torchrel.moments.estimate import Z_95
from torchrel.moments.points import ScoredPoints
from torchrel.records.data import Evaluations
from torchrel.records.sameness import nearest

# However cheap the coarse model is, it is not run once its part of the variance is under this share
# of the rest. More runs would only slow the fits down, as would more than this number.
_LEAST_SHARE, _MOST_RUNS = 0.1, 600
# How much of the doubt is the coarse surrogate's is itself learnt from the runs of g. A few of them
# can blame it for all, so the coarse runs do not get ahead of them by more than this factor.
_MOST_PER_RUN = 15
# A round adds this share to the coarse runs, since a fit can take longer than such a run. It has at
# least the second number of runs, and costs no more than one run of g.
_GROWTH, _LEAST_ROUND = 0.25, 6
# If most of this many coarse runs gave no value, it fails where it is needed, and g takes over.
_RECENT = 8
# The interval allows for a bias beside the posterior's own correlation. As a standard deviation of
# Pf, that is about this share of the probability whose sign is in doubt.
_BIAS = 0.5
# A margin's uncertain points are represented by this many, which are also the candidates.
_SAMPLE = 256
# Distances in standard normal space, within which a coarse run would repeat one that gave a value,
# and one that gave none.
_TOO_CLOSE, _NEAR_CRASH = 1e-2, 0.3


def _processes(margin: MarginSurrogate) -> list[Posterior]:
    """The margin's posterior, or for an array those of its kernels."""
    posterior = margin.fitted.posterior
    return list(posterior.parts) if isinstance(posterior, Extreme) else [posterior]


def follows_coarse(margin: MarginSurrogate) -> bool:
    """Whether the evidence has chosen a form with the coarse model's trend for that `margin`."""
    return any(map(coarse_term, _processes(margin)))


@dataclass(frozen=True)
class CoarseDoubt:
    """The uncertain points of one margin of g, and how much of that is the coarse surrogate's.

    Attributes:
        kernel: The term by which the margin follows the coarse model.
        x: The points, in the space that the surrogates are fitted in.
        masses: The probability that each stands for, times that of its having the other sign.
        shares: The coarse surrogate's part of the standard deviation at each.
    """

    kernel: SecondMoment
    x: Tensor
    masses: Tensor
    shares: Tensor

    @staticmethod
    def of(known: Knowledge, margin: MarginSurrogate, points: ScoredPoints) -> "CoarseDoubt":
        """For a `margin` that follows the coarse model, on the pool's `points`."""
        points, whole = points.take(*points.subsample(_SAMPLE)), margin.fitted.posterior
        x, shares = known.fits.domain.project(points.x), torch.zeros_like(points.mean)
        parts = whole.governing(x).part if isinstance(whole, Extreme) else shares.long()
        for k, process in enumerate(_processes(margin)):
            if term := coarse_term(process):
                kernel, variance = term
                own = (variance * kernel.doubt(kernel.inputs(x))).sqrt() / process.marginals(x)[1]
                shares = torch.where(parts == k, own.clamp(max=1), shares)
        return CoarseDoubt(kernel, x, points.weights * points.misclassification, shares)

    @property
    def mass(self) -> float:
        """The part of the probability in doubt that is due to the coarse surrogate."""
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
        allowed = distances > torch.where(runs.succeeded[rows], _TOO_CLOSE, _NEAR_CRASH)
        for k in range(len(waiting) + count):
            # The small share of noise keeps a point that is known already from being divided by 0.
            variances, row = left.diagonal().clamp(min=0) + 1e-4, size + k
            if k >= len(waiting):
                if not allowed.any():
                    break
                gains = weights @ left[:size, :size].square() / variances[:size]
                chosen.append(row := int(gains.masked_fill(~allowed, -math.inf).argmax()))
                allowed &= (self.x - self.x[row]).norm(dim=1) > _TOO_CLOSE
            left = left - left[row].outer(left[row]) / variances[row]
        return self.x[chosen]


@torch.no_grad()
def coarse_points(
    known: Knowledge, findings: Findings, runs: Evaluations, cost: float, n: int, pending: Tensor
) -> Tensor:
    """Choose the next points for the coarse model, if it buys more for its cost than g does.

    Args:
        known: The step's runs of g, and its surrogates.
        findings: What the question made of them.
        runs: The coarse runs so far.
        cost: That of one coarse run, in runs of g.
        n: The number of free workers, each of which is to get a point.
        pending: The coarse points that are being run.

    Returns:
        Points of the standard normal space that the surrogates are fitted in, possibly none.
    """
    count, waiting = len(runs) + len(pending), pending.cpu()
    is_spent = count >= min(_MOST_RUNS, _MOST_PER_RUN * known.step)
    if is_spent or 2 * int((~runs.succeeded[-_RECENT:]).sum()) > _RECENT:
        return waiting[:0]
    price, doubts = max(count * cost / known.step, _LEAST_SHARE), []
    for focus in findings.focus:  # The most urgent pools come first.
        if not (own := _worthwhile(known, focus, price)):
            break
        doubts += own
    size = max(n, int(min(max(_GROWTH * len(runs), _LEAST_ROUND), 1 / cost)) - len(pending))
    for k, doubt in enumerate(doubts):
        missing = len(pending) + size - len(waiting)
        share = doubt.mass / sum(each.mass for each in doubts[k:])
        waiting = torch.cat([waiting, doubt.best(round(share * missing), waiting, runs)])
    return waiting[len(pending) :]


def _worthwhile(known: Knowledge, focus: Focus, price: float) -> list[CoarseDoubt]:
    """The margins' doubts on a pool, as shares of all doubt there; or none if Vc ≤ `price` · V."""
    terms = focus.embedded().variance_terms
    if not (whole := sum(float(points.misclassified_mass) for points in terms)):
        return []
    pairs = zip(focus.fits.margins, terms, strict=False)
    doubts = [CoarseDoubt.of(known, *pair) for pair in pairs if follows_coarse(pair[0])]
    variance = focus.pool.cross_variance(_SAMPLE) + (_BIAS * whole) ** 2
    coarse = variance * (sum(each.mass for each in doubts) / whole) ** 2
    # A variance that the goal can bear is worth removing only at a low price.
    if coarse <= price * max(variance - coarse, (known.rtol * focus.pool.pf / Z_95) ** 2):
        return []
    return [replace(each, masses=each.masses / whole) for each in doubts if each.mass]
