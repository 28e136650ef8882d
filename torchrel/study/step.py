"""A study's view of its data at one moment: whether to stop, and where to evaluate next."""

from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Protocol

import torch
from torch import Tensor

from torchrel.acquisition.selection import Criterion, rank
from torchrel.models.surrogates import Memory
from torchrel.moments.systems import System
from torchrel.study.data import Evaluations
from torchrel.study.estimate import Estimate
from torchrel.study.margins import Margin
from torchrel.study.report import Findings, Setting, empty_result
from torchrel.study.result import Result
from torchrel.study.verdict import Situation, Verdict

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
            design = self.setting.method.pool._design(self.setting.draws, self.size, attempt)
            # One input leaves little room, and a small pool runs out.
            distance = _SAME_POINT / (1 + attempt) ** 2 if attempt < 100 else -1.0
            chosen = torch.cat(
                [chosen, design[_far_from(design, torch.cat([seen, chosen]), distance)]]
            )
            if len(chosen) >= n:
                break
        return chosen[:n]

    def result(self, status: str) -> Result:
        return empty_result(self.setting, self.data, status, self.size)


@dataclass(frozen=True)
class LearningStep:
    """With a surrogate for each margin, and their posterior on a pool."""

    setting: Setting
    data: Evaluations
    system: System
    margins: list[Margin]
    situation: Situation
    verdict: Verdict
    state: Memory
    design_remaining: int = 0

    @cached_property
    def _findings(self) -> Findings:
        return Findings(self.setting, self.data, self.system, self.margins, self.situation)

    @property
    def status(self) -> str:
        return self._findings.status(self.verdict)

    @property
    def estimate(self) -> Estimate:
        return self._findings.estimate

    @cached_property
    def memory(self) -> Memory:
        record = [len(self.data), self.estimate.pf, *self.estimate.interval]
        return self.state | {"history": [*self.state["history"], record]}

    @torch.no_grad()
    def propose(self, n: int, pending: Tensor) -> Tensor:
        outlook, data = self.situation.outlook, self.data
        probes = self.verdict.probes.to(pending).reshape(-1, pending.shape[1])
        waiting = torch.cat([pending, probes[_far_from(probes, pending, 1.0)][:n]])
        allowed = _far_from(outlook.u, data.u[~data.succeeded], self._crash_radius)
        noises = [margin.fitted.noise for margin in self.margins]
        noises += [0.0] * (len(outlook.terms) - len(noises))
        criterion = self.setting.method.criterion
        assert isinstance(criterion, Criterion)
        while len(waiting) < len(pending) + n:
            best = rank(criterion, outlook.terms, noises, waiting, allowed)
            fresh = _far_from(outlook.u[best], torch.cat([data.u, waiting]), 1e-6)
            # Only a pool that is used up repeats a point.
            if fresh.any() or not allowed.any():
                waiting = torch.cat([waiting, outlook.u[best[fresh.long().argmax(0, True)]]])
            allowed[best[~fresh]] = False
        return waiting[len(pending) :]

    @property
    def _crash_radius(self) -> float:
        # The edge of a region of failed runs has to be learnt from close by.
        return _SAME_POINT if self._findings.has_crash_region else _SAME_SPOT

    @torch.no_grad()
    def result(self, status: str) -> Result:
        return self._findings.result(status, self.memory, final=self.verdict.status != "running")
