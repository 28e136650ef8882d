"""A study's view of its data at one moment: whether to stop, and where to evaluate next."""

from dataclasses import dataclass
from itertools import count
from typing import Protocol

import torch
from torch import Tensor

from torchrel.acquisition.selection import Criterion, rank
from torchrel.learning.method import Method
from torchrel.learning.report import Findings, empty_result
from torchrel.models.surrogates import Memory
from torchrel.moments.estimate import Estimate
from torchrel.pools.domain import Setting
from torchrel.records.data import Evaluations
from torchrel.results.result import Result
from torchrel.stopping.assessment import Verdict

# Distances in standard normal space: within the first, a point is one that was asked before, as
# it may come back rounded; within the second, it is in the spot where a run failed.
_SAME_POINT, _SAME_SPOT = 1e-2, 0.15


class Step(Protocol):
    @property
    def status(self) -> str:
        """ "running", or why there is no need to go on."""

    @property
    def memory(self) -> Memory:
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

    setting: Setting
    method: Method
    data: Evaluations
    size: int
    status: str = "running"
    estimate: None = None

    @property
    def memory(self) -> Memory:
        return {}

    @property
    def design_remaining(self) -> int:
        return self.size - int(self.data.succeeded.sum())

    def propose(self, n: int, pending: Tensor) -> Tensor:
        seen = torch.cat([self.data.u, pending])
        chosen = seen[:0]
        for attempt in count():
            design = self.method.pool._design(self.setting.draws, self.size, attempt)
            # One input leaves little room, and a small pool runs out.
            distance = _SAME_POINT / (1 + attempt) ** 2 if attempt < 100 else -1.0
            unasked = _far_from(self.setting.as_told(design), torch.cat([seen, chosen]), distance)
            chosen = torch.cat([chosen, design[unasked]])
            if len(chosen) >= n:
                break
        return chosen[:n]

    def result(self, status: str) -> Result:
        return empty_result(self.setting, self.data, status, self.size)


@dataclass(frozen=True)
class LearningStep:
    """With a surrogate for each margin, and their posterior on a pool."""

    findings: Findings
    status: str
    verdict: Verdict
    memory: Memory
    design_remaining: int = 0

    @property
    def estimate(self) -> Estimate:
        return self.findings.estimate

    @torch.no_grad()
    def propose(self, n: int, pending: Tensor) -> Tensor:
        outlook, data = self.findings.situation.outlook, self.findings.data
        wanted = pending[:0] if self.verdict.wanted is None else self.verdict.wanted
        unasked = _far_from(self.findings.setting.as_told(wanted), pending, _SAME_POINT)
        waiting = torch.cat([pending, wanted[unasked][:n]])
        allowed = _far_from(outlook.u, data.u[~data.succeeded], self._crash_radius)
        fits = [margin.fitted for margin in self.findings.margins]
        noises = [None if fitted.warp is None else fitted.noise for fitted in fits]
        noises += [None] * self.findings.has_crash_region
        criterion = self.findings.method.criterion
        assert isinstance(criterion, Criterion)
        while len(waiting) < len(pending) + n:
            used_up = not allowed.any()
            best = rank(criterion, outlook.terms, noises, waiting, allowed | used_up)
            fresh = _far_from(outlook.u[best], torch.cat([data.u, waiting]), 1e-6)
            # Only a pool that is used up repeats a point.
            if fresh.any() or used_up:
                waiting = torch.cat([waiting, outlook.u[best[fresh.long().argmax(0, True)]]])
            allowed[best[~fresh]] = False
        return waiting[len(pending) :]

    @property
    def _crash_radius(self) -> float:
        # The edge of a region of failed runs has to be learnt from close by.
        return _SAME_POINT if self.findings.has_crash_region else _SAME_SPOT

    @torch.no_grad()
    def result(self, status: str) -> Result:
        return self.findings.result(status, self.memory, final=self.verdict.status != "running")
