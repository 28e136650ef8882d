"""A study's view of its data at one moment: whether to stop, and where to evaluate next."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol

import torch
from torch import Tensor

from torchrel._base.status import Status
from torchrel.learning.cases import Knowledge
from torchrel.learning.question import Findings, Focus
from torchrel.learning.state import LearnerState
from torchrel.pools.domain import Domain
from torchrel.records.sameness import SAME_POINT, nearest
from torchrel.results.answer import Answer

# Distances in standard normal space. Within the first of an asked point, another run would teach
# next to nothing. Within the second of a failed run, another would most likely fail too.
_TOO_CLOSE, _NEAR_CRASH = 1e-2, 0.15


class Step(Protocol):
    @property
    def status(self) -> Status:
        """ "running", or why there is no need to go on."""

    @property
    def state(self) -> LearnerState:
        """For the assessment that follows more data."""

    @property
    def design_remaining(self) -> int:
        """How many more runs must succeed before a surrogate is fitted."""

    @property
    def summary(self) -> str:
        """Where the answer stands, in a short line."""

    def propose(self, n: int, pending: Tensor) -> Tensor:
        """`n` points of standard normal space, given the `pending` ones (p × k)."""

    def answer(self, status: Status) -> Answer: ...


def _far_from(points: Tensor, others: Tensor, distance: float) -> Tensor:
    if not len(others) or not len(points):
        return torch.ones(len(points), dtype=torch.bool, device=points.device)
    return nearest(points, others)[0] > distance


@dataclass(frozen=True)
class DesignStep:
    """Before there are enough values to fit."""

    domain: Domain
    told: Tensor
    design: Callable[[int], Tensor]
    """The initial design, and for each later attempt other points."""
    answer: Callable[[Status], Answer]
    design_remaining: int
    state: LearnerState
    status: Status = Status.RUNNING

    @property
    def summary(self) -> str:
        return f"initial design, {self.design_remaining} to go"

    def propose(self, n: int, pending: Tensor) -> Tensor:
        seen = torch.cat([self.told, pending.cpu()])
        chosen = seen[:0]
        for attempt in count():
            design = self.design(attempt)
            # One input leaves little room, and a small pool runs out.
            distance = _TOO_CLOSE / (1 + attempt) ** 2 if attempt < 100 else -1.0
            told = self.domain.as_told(design)
            fresh = _far_from(told, seen, distance)
            if not self.domain.is_whole:  # Points can then come to lie on one another.
                fresh &= ~(torch.cdist(told, told) <= distance).tril(-1).any(1)
            chosen, seen = torch.cat([chosen, design[fresh]]), torch.cat([seen, told[fresh]])
            if len(chosen) >= n:
                break
        return self.domain.project(chosen[:n])


@dataclass(frozen=True)
class LearningStep:
    """With a surrogate for each margin, and what they say to the question."""

    known: Knowledge
    findings: Findings[Any]
    state: LearnerState
    design_remaining: int = 0

    @property
    def status(self) -> Status:
        return self.findings.status

    @property
    def summary(self) -> str:
        return self.findings.summary

    @torch.no_grad()
    def propose(self, n: int, pending: Tensor) -> Tensor:
        domain, waiting = self.known.fits.domain, pending.cpu()
        for wanted in self.findings.wanted:
            unasked = _far_from(domain.as_told(wanted), waiting, _TOO_CLOSE)
            waiting = torch.cat([waiting, wanted[unasked]])
        missing = len(pending) + n - len(waiting)
        pickers = [self._picker(focus) for focus in self.findings.focus[: max(missing, 0)]]
        for k in range(missing):
            waiting = torch.cat([waiting, pickers[k % len(pickers)](waiting)])
        return waiting[len(pending) :][:n]

    def _picker(self, focus: Focus) -> Callable[[Tensor], Tensor]:
        """A function from the points that are waiting to the best further one, 1 × k."""
        data, pool, criterion = self.known.data, focus.embedded(), self.known.parts.criterion
        u = self.known.fits.domain.project(pool.u)
        # The edge of a region of failed runs has to be learnt from close by.
        radius = _TOO_CLOSE if focus.fits.crashes else _NEAR_CRASH
        allowed = _far_from(u, data.u[~data.succeeded], radius)

        def pick(waiting: Tensor) -> Tensor:
            asked = torch.cat([data.u, waiting])
            while True:
                used_up = not allowed.any()
                best = criterion.rank(pool, focus.fits.surrogates, waiting, allowed | used_up)
                fresh = _far_from(u[best], asked, SAME_POINT)
                allowed[best[~fresh]] = False
                # Only a pool that is used up repeats a point.
                if fresh.any() or used_up:
                    return u[best[fresh.long().argmax(0, True)]]
                allowed.logical_and_(_far_from(u, asked, SAME_POINT))

        return pick

    @torch.no_grad()
    def answer(self, status: Status) -> Answer:
        return self.findings.answer(status)
