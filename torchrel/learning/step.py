"""The outcome of one step of a study: whether to stop, where to run g next, and the answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchrel._base import Note, State, Status
from torchrel.learning.cases import Knowledge
from torchrel.learning.estimands.estimand import ErrorSource
from torchrel.learning.fits import Fits
from torchrel.learning.state import LearnerState
from torchrel.moments.estimate import Z_95, Estimate
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.quantiles import pf_quantiles
from torchrel.records.sameness import SAME_POINT, nearest

# Distances in standard normal space. Within `TOO_CLOSE` of a point that was asked for, another run
# would add next to no information. Within `_NEAR_CRASH` of a run that gave no value, another would
# most likely give none either.
TOO_CLOSE, _NEAR_CRASH = 1e-2, 0.15
# A batch is shared among the sources of a case's error that are at least `_NOTABLE_ERROR` of the
# largest. A smaller one adds under a tenth to the variance. A small subsample can rank them.
_NOTABLE_ERROR, _ERROR_SAMPLE = 0.3, 128


@dataclass(frozen=True)
class Step:
    """What follows from the runs so far.

    Attributes:
        status: `Status.RUNNING`, or the reason why no more runs are needed.
        summary: Where the answer stands, in one short line.
        propose: A function from a number n and the pending points (p × k) to n further points (n ×
            k). All are in standard normal space.
        answer: A function that builds the answer, given the status with which the study ends.
        state: What the next step starts from.
        design_remaining: How many more runs must succeed before there is a first estimate.
        notes: Notes to add to those that `answer` writes.
        propose_coarse: As `propose`, for a coarse model and its pending points. It gives none if a
            run of g reduces Var[Pf] more for its cost, and may give more than n.
        pairs: Whether a coarse model is to be run at the points of g too.
    """

    status: Status
    summary: str
    propose: Callable[[int, Tensor], Tensor]
    answer: Callable[[Status], Any]
    state: LearnerState = field(default_factory=LearnerState)
    design_remaining: int = 0
    notes: Sequence[Note] = ()
    propose_coarse: Callable[[int, Tensor], Tensor] | None = None
    pairs: bool = False


@dataclass(frozen=True)
class Focus:
    """A pool on which the criterion is to choose points. It lies in the domain of `fits`."""

    fits: Fits
    pool: PoolPosterior

    def by_error_source(self) -> list["Focus"]:
        """Return a focus for each notable source of error in Pf, the largest first.

        The margins' surrogates are one source. Evidence and earlier years add others.
        """
        if not (sources := list(self.fits.estimand.error_sources(self.fits, self.pool))):
            return [self]
        biases = [each.bias for each in self.fits.uncertainty]
        low, high = pf_quantiles(self.pool, biases, _ERROR_SAMPLE).interval
        sources.insert(0, ErrorSource((high - low) / (2 * Z_95), self.fits, self.pool))
        sources.sort(key=lambda each: -each.error)
        least = _NOTABLE_ERROR * sources[0].error
        return [Focus(each.fits, each.pool) for each in sources if each.error >= least]

    def embedded(self) -> PoolPosterior:
        """Return the pool, mapped to the space that the surrogates are fitted in.

        With parameters, only there can its points be compared with runs at other parameter values.
        A run cannot choose its scatter, so the posteriors are those of g's smooth part.
        """
        if self.fits.embedding is None and not self.fits.counted_scatter:
            return self.pool
        x = self.fits.locate(self.pool.u)
        margins = [replace(points, x=x) for points in self.pool.margins]
        posteriors = self.fits.reading(with_scatter=False).fitted_posteriors
        return replace(self.pool, posteriors=posteriors, margins=margins)


@dataclass(frozen=True)
class Findings:
    """What a question concludes from one step's surrogates.

    Attributes:
        status, summary, answer, notes: As in `Step`.
        state: The question's own state, which it gets back in the next step.
        wanted: Points to be run before any others, in the space that the surrogates are fitted in.
        focus: The pools to choose further points from, the most urgent first. A batch takes one
            point from each in turn.
        estimate: The entry for the history, if the answer is a single Pf.
    """

    status: Status
    state: State
    summary: str
    wanted: Sequence[Tensor]
    focus: Sequence[Focus]
    answer: Callable[[Status], Any]
    estimate: Estimate | None = None
    notes: Sequence[Note] = ()


@torch.no_grad()
def next_points(known: Knowledge, findings: Findings, n: int, pending: Tensor) -> Tensor:
    """Choose the next points: first those that the stopping rule wants, then the criterion's best.

    Args:
        known: The step's runs and surrogates.
        findings: What the question made of them.
        n: How many points to choose.
        pending: The points that are being run.

    Returns:
        n × k points of the standard normal space that the surrogates are fitted in.
    """
    domain, waiting = known.fits.domain, pending.cpu()
    for wanted in findings.wanted:
        unasked = far_from(domain.as_told(wanted), waiting, TOO_CLOSE)
        waiting = torch.cat([waiting, wanted[unasked]])
    missing = len(pending) + n - len(waiting)
    foci = (each for focus in findings.focus for each in focus.by_error_source())
    pickers = [_picker(known, focus) for focus in islice(foci, max(missing, 0))]
    for k in range(missing):
        waiting = torch.cat([waiting, pickers[k % len(pickers)](waiting)])
    return waiting[len(pending) :][:n]


def _picker(known: Knowledge, focus: Focus) -> Callable[[Tensor], Tensor]:
    """Return a function from the points chosen so far to the best further point (1 × k)."""
    data, pool, criterion = known.data, focus.embedded(), known.parts.criterion
    u = known.fits.domain.project(pool.u)
    # If runs without a value form a region, its boundary has to be learnt from close by.
    radius = TOO_CLOSE if known.counts_crashes else _NEAR_CRASH
    placed = known.fits.domain.circles.embedded
    allowed = far_from(placed(u), placed(data.u[~data.succeeded]), radius)

    def pick(waiting: Tensor) -> Tensor:
        asked = torch.cat([data.u, waiting])
        while True:
            used_up = not allowed.any()
            best = criterion.rank(pool, focus.fits.surrogates, waiting, allowed | used_up)
            fresh = far_from(u[best], asked, SAME_POINT)
            allowed[best[~fresh]] = False
            # A point is repeated only if the pool has no other left.
            if fresh.any() or used_up:
                return u[best[fresh.long().argmax(0, True)]]
            allowed.logical_and_(far_from(u, asked, SAME_POINT))

    return pick


def far_from(points: Tensor, others: Tensor, distance: float) -> Tensor:
    """Whether each of `points` is farther than `distance` from all `others`."""
    if not len(others) or not len(points):
        return torch.ones(len(points), dtype=torch.bool, device=points.device)
    return nearest(points, others)[0] > distance
