"""Decides whether the next runs are to be those of the coarse model, and where.

Var[Pf] has a part Vc that coarse runs can remove, and a rest V that takes runs of g. Each falls as
about the same power of its model's runs, nc and n. One more run therefore removes a variance in
proportion to Vc / nc or to V / n, and the model that removes more for its cost is run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from msgspec import structs
from torch import Tensor

from torchrel.learning.cases import Knowledge
from torchrel.learning.step import Findings, Focus, next_points
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.arrays.members import Extreme
from torchrel.models.calibrated.calibration import PredictionErrors
from torchrel.models.calibrated.margins import MarginSurrogate
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.parts.coarse import coarse_term
from torchrel.moments.estimate import Z_95
from torchrel.moments.pool import PoolPosterior
from torchrel.records.data import Evaluations

# However cheap the coarse model is, it is not run once its part of the variance is under this share
# of the rest. More runs would only slow the fits down, as would more than this number.
_LEAST_SHARE, _MOST_RUNS = 0.1, 600
# A round adds this share to the coarse runs, since a fit can take longer than such a run. It has at
# least the second number of runs and at most the third, and costs no more than one run of g.
_GROWTH, _LEAST_ROUND, _LARGEST_ROUND = 0.25, 6, 16
# If most of this many coarse runs gave no value, it fails where it is needed, and g takes over.
_RECENT = 8
# The interval allows for a bias beside the posterior's own correlation. As a standard deviation of
# Pf, that is about this share of the probability whose sign is in doubt.
_BIAS = 0.5
# The share of the deviation that stands for none.
_NONE = 1e-6


def _processes(margin: MarginSurrogate) -> list[Posterior]:
    """The margin's posterior, or for an array those of its kernels."""
    posterior = margin.fitted.posterior
    return list(posterior.parts) if isinstance(posterior, Extreme) else [posterior]


def follows_coarse(margin: MarginSurrogate) -> bool:
    """Whether the evidence has chosen a form with the coarse model's trend for that `margin`."""
    return any(map(coarse_term, _processes(margin)))


@dataclass(frozen=True)
class CoarseDoubt:
    """The posterior of a `margin` of g, with only the errors that coarse runs can remove."""

    margin: MarginSurrogate

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (mean, std), whole = self.margin.posterior.marginals(x), self.margin.fitted.posterior
        parts = whole.governing(x).part if isinstance(whole, Extreme) else torch.zeros_like(mean)
        shares = torch.zeros_like(mean)
        for k, process in enumerate(_processes(self.margin)):
            if term := coarse_term(process):
                own = (float(term[1]) * term[0].doubt(term[0].inputs(x))).sqrt()
                shares = torch.where(parts == k, own / process.marginals(x)[1], shares)
        return mean, std * shares.clamp(_NONE, 1)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        if (term := next(filter(None, map(coarse_term, _processes(self.margin))), None)) is None:
            return lambda rows: rows.new_zeros(len(rows), len(columns))
        kernel = term[0]

        def scaled(x: Tensor) -> tuple[Tensor, Tensor]:
            inputs = kernel.inputs(x)
            return inputs, self.marginals(x)[1] / kernel.doubt(inputs).sqrt().clamp(min=1e-150)

        inputs, across = scaled(columns)
        doubt = kernel.doubt_with(inputs)

        def covariance(rows: Tensor) -> Tensor:
            inputs, down = scaled(rows)
            return doubt(inputs) * down.unsqueeze(1) * across

        return covariance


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
        n: The number of free workers.
        pending: The coarse points that are being run.

    Returns:
        Points of the standard normal space that the surrogates are fitted in: none, or at least n.
    """
    count = len(runs) + len(pending)
    if count >= _MOST_RUNS or 2 * int((~runs.succeeded[-_RECENT:]).sum()) > _RECENT:
        return pending[:0]
    share, worthwhile = max(count * cost / known.step, _LEAST_SHARE), []
    for focus in findings.focus:
        own = _coarse_focus(known, focus)
        coarse, whole = (_variance(known, each.pool) for each in (own, focus))
        # A variance that the goal can bear is worth removing only at a low price.
        if coarse > share * max(whole - coarse, (known.rtol * focus.pool.pf / Z_95) ** 2):
            worthwhile.append(own)
        elif not worthwhile:  # The most urgent pool needs a run of g.
            return pending[:0]
    size = min(max(_GROWTH * len(runs), _LEAST_ROUND), _LARGEST_ROUND, 1 / cost)
    findings, known = replace(findings, wanted=(), focus=worthwhile), replace(known, data=runs)
    # Where the coarse model gives no value is avoided, whatever a failed run of g means.
    known = replace(known, on_error="skip", fits=replace(known.fits, crashes=None))
    return next_points(known, findings, max(n, int(size) - len(pending)), pending)


def _coarse_focus(known: Knowledge, focus: Focus) -> Focus:
    """The same pool, with the errors that coarse runs can remove."""
    margins = [
        MarginSurrogate(
            FittedSurrogate(CoarseDoubt(margin), margin.fitted.description),
            structs.replace(margin.state, past=PredictionErrors()),
            margin.uncertainty,
        )
        for margin in focus.fits.margins
    ]
    fits = replace(focus.fits, margins=margins, crashes=None)
    pool = known.predict(fits, focus.pool.u, focus.pool.weights)
    # A question may have shifted the means, to the level that it wants learnt.
    pairs = zip(pool.margins, focus.pool.margins, strict=False)
    return Focus(fits, replace(pool, margins=[replace(own, mean=of.mean) for own, of in pairs]))


def _variance(known: Knowledge, pool: PoolPosterior) -> float:
    doubtful = sum(float(points.misclassified_mass) for points in pool.variance_terms)
    return pool.cross_variance(known.parts.stopping.variance_sample) + (_BIAS * doubtful) ** 2
