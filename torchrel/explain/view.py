"""The surrogates of a result as one function of standard normal space."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.estimate import Z_95
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System

# Bounds what autograd holds at once.
_GRADIENT_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Prediction:
    """The surrogate's view of n points, in the units of g.

    Attributes:
        value: The predicted g (its median), shaped like `Result.y`: n, or n × m for a system.
            NaN for a margin of which only the sign was learnt.
        low: The lower end of its 95 % band.
        high: The upper end.
        probability: The chance that each point fails; for a system, that the system does.
    """

    value: Tensor
    low: Tensor
    high: Tensor
    probability: Tensor


@dataclass(frozen=True)
class View:
    """A posterior for each subsystem, and how they combine.

    Where failed runs count as failure, their region is one more at the end.
    """

    system: System
    names: list[str]
    posteriors: list[Posterior]
    member_at: Callable[[int, Tensor], str | None] | None = None
    """For a subsystem of many margins, the name of the one that governs at a point."""

    def name_at(self, margin: int, u: Tensor) -> str:
        member = self.member_at(margin, u) if self.member_at else None
        return member or self.names[margin]

    @property
    def cut_sets(self) -> list[list[int]]:
        """The minimal ones, in a fixed order."""
        every = self.system.cut_sets
        return sorted(sorted(cut) for cut in every if not any(other < cut for other in every))

    @torch.no_grad()
    def probability(self, u: Tensor) -> Tensor:
        return PoolPosterior.of(self.system, self.posteriors, u, u.new_ones(len(u))).probability

    @torch.no_grad()
    def means(self, u: Tensor) -> Tensor:
        """n × m, each with the sign of its margin."""
        return torch.stack([posterior.marginals(u)[0] for posterior in self.posteriors], 1)

    @torch.no_grad()
    def envelope(self, u: Tensor) -> Tensor:
        """Three rows (3 × n) that are negative where failure is possible, expected and sure."""
        levels = u.new_tensor([[-Z_95], [0.0], [Z_95]])
        marginals = (posterior.marginals(u) for posterior in self.posteriors)
        # On one scale, the margins join smoothly enough to be interpolated between points.
        bands = torch.stack([(m + levels * s) / (m.abs() + s).median() for m, s in marginals])
        return torch.stack([bands[cut].amax(0) for cut in self.cut_sets]).amin(0)

    def plane(self, margin: int, u: Tensor) -> tuple[Tensor, Tensor]:
        """The margin's limit state, linearised at each point.

        That is its distance (n), positive on the safe side and infinite where the mean is flat,
        and its unit normal (n × d), which points to the safe side.
        """
        means, gradients = [], []
        for block in u.split(_GRADIENT_ROWS):
            with torch.inference_mode(False), torch.enable_grad():
                block = block.clone().requires_grad_()
                mean = self.posteriors[margin].marginals(block)[0]
                (gradient,) = torch.autograd.grad(mean.sum(), block)
            means.append(mean.detach())
            gradients.append(gradient.nan_to_num(0.0))
        mean, gradient = torch.cat(means), torch.cat(gradients)
        slope = gradient.norm(dim=1).clamp(min=torch.finfo(u.dtype).tiny)
        return mean / slope, gradient / slope.unsqueeze(1)
