"""A study's view of its data at one moment: whether to stop, and where to evaluate next."""

from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrel.learning.report import Reporter, empty_result
from torchrel.learning.state import LearnerState
from torchrel.moments.estimate import Estimate
from torchrel.pools.domain import Domain
from torchrel.pools.pool import Pool
from torchrel.results.result import Result
from torchrel.results.sources import Sources
from torchrel.stopping.rule import Verdict

# Distances in standard normal space: within the first, a point is one that was asked before, as
# it may come back rounded; within the second, it is in the spot where a run failed.
_SAME_POINT, _SAME_SPOT = 1e-2, 0.15
# A point of the pool this close to an evaluated one is that point.
_REPEATED = 1e-6


class Step(Protocol):
    @property
    def status(self) -> str:
        """ "running", or why there is no need to go on."""

    @property
    def state(self) -> LearnerState:
        """For the assessment that follows more data."""

    @property
    def design_remaining(self) -> int:
        """How many more runs must succeed before a surrogate is fitted."""

    @property
    def estimate(self) -> Estimate | None: ...

    def propose(self, n: int, pending: Tensor) -> Tensor:
        """`n` points of standard normal space, given the `pending` ones (p × k)."""

    def result(self, status: str) -> Result: ...


def _far_from(points: Tensor, others: Tensor, distance: float) -> Tensor:
    if not len(others) or not len(points):
        return torch.ones(len(points), dtype=torch.bool, device=points.device)
    mode = "donot_use_mm_for_euclid_dist"
    gaps = [torch.cdist(block, others, compute_mode=mode).amin(1) for block in points.split(4096)]
    return torch.cat(gaps) > distance


@dataclass(frozen=True)
class DesignStep:
    """Before there are `size` values to fit."""

    domain: Domain
    pool: Pool[Any]
    sources: Sources
    size: int
    design_remaining: int
    state: LearnerState
    status: str = "running"
    estimate: None = None

    def propose(self, n: int, pending: Tensor) -> Tensor:
        seen = torch.cat([self.sources.told.u, pending.cpu()])
        chosen = seen[:0]
        for attempt in count():
            design = self.pool.design(self.domain.draws, self.size, attempt)
            # One input leaves little room, and a small pool runs out.
            distance = _SAME_POINT / (1 + attempt) ** 2 if attempt < 100 else -1.0
            told = self.domain.as_told(design)
            fresh = _far_from(told, seen, distance)
            if not self.domain.is_whole:  # Points can then come to lie on one another.
                fresh &= ~(torch.cdist(told, told) <= distance).tril(-1).any(1)
            chosen, seen = torch.cat([chosen, design[fresh]]), torch.cat([seen, told[fresh]])
            if len(chosen) >= n:
                break
        return self.domain.project(chosen[:n])

    def result(self, status: str) -> Result:
        return empty_result(self.domain, self.sources, status, self.size)


@dataclass(frozen=True)
class LearningStep:
    """With a surrogate for each margin, and their posterior on a pool."""

    reporter: Reporter
    status: str
    verdict: Verdict[Any]
    state: LearnerState
    design_remaining: int = 0

    @property
    def estimate(self) -> Estimate:
        return self.reporter.estimate

    @torch.no_grad()
    def propose(self, n: int, pending: Tensor) -> Tensor:
        pool, data, fits = self.reporter.assessment.pool, self.reporter.data, self.reporter.fits
        domain, pending = fits.domain, pending.cpu()
        wanted = pending[:0] if self.verdict.wanted is None else domain.project(self.verdict.wanted)
        unasked = _far_from(domain.as_told(wanted), pending, _SAME_POINT)
        waiting, u = torch.cat([pending, wanted[unasked][:n]]), domain.project(pool.u)
        allowed = _far_from(u, data.u[~data.succeeded], self._crash_radius)
        while len(waiting) < len(pending) + n:
            used_up = not allowed.any()
            best = self.reporter.parts.criterion.rank(
                pool, fits.surrogates, waiting, allowed | used_up
            )
            asked = torch.cat([data.u, waiting])
            fresh = _far_from(u[best], asked, _REPEATED)
            # Only a pool that is used up repeats a point.
            if fresh.any() or used_up:
                waiting = torch.cat([waiting, u[best[fresh.long().argmax(0, True)]]])
            else:
                allowed &= _far_from(u, asked, _REPEATED)
            allowed[best[~fresh]] = False
        return waiting[len(pending) :]

    @property
    def _crash_radius(self) -> float:
        # The edge of a region of failed runs has to be learnt from close by.
        return _SAME_POINT if self.reporter.fits.crashes else _SAME_SPOT

    @torch.no_grad()
    def result(self, status: str) -> Result:
        return self.reporter.result(status, self.state, refined=self.verdict.status != "running")
