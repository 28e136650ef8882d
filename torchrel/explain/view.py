"""The surrogates of a result, combined into one function of standard normal space."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.adapters.posteriors import Posterior
from torchrel.moments.estimate import Z_95
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import System

# Gradients are taken in blocks of this many points, to bound autograd's memory.
_GRADIENT_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Prediction:
    """The surrogate's prediction at n points, in the units of g.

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

    If runs without a value count as failure, their region is one more subsystem at the end.

    Attributes:
        system: How the subsystems combine.
        names: The name of each.
        posteriors: The posterior of each. Its mean has the sign of the margin.
        member_at: A function from a subsystem's index and a point to the name of the margin that
            governs there, or to None if the subsystem has only one.
    """

    system: System
    names: list[str]
    posteriors: list[Posterior]
    member_at: Callable[[int, Tensor], str | None] | None = None

    def name_at(self, margin: int, u: Tensor) -> str:
        """Return the name of the margin that governs subsystem number `margin` at the point `u`."""
        member = self.member_at(margin, u) if self.member_at else None
        return member or self.names[margin]

    @property
    def cut_sets(self) -> list[list[int]]:
        """The minimal cut sets, in a fixed order."""
        every = self.system.cut_sets
        return sorted(sorted(cut) for cut in every if not any(other < cut for other in every))

    def probability(self, u: Tensor) -> Tensor:
        """Return the chance that the system fails at each of the points `u` (n × k)."""
        return PoolPosterior.of(self.system, self.posteriors, u, u.new_ones(len(u))).probability

    @torch.no_grad()
    def means(self, u: Tensor) -> Tensor:
        """Return the posterior means at the points `u` (n × k), as n × m."""
        return torch.stack([posterior.marginals(u)[0] for posterior in self.posteriors], 1)

    @torch.no_grad()
    def envelope(self, u: Tensor) -> Tensor:
        """Return the system's margin at the lower end, the middle and the upper end of its band.

        The three rows (3 × n) are negative where failure is possible, expected and sure.
        """
        levels = u.new_tensor([[-Z_95], [0.0], [Z_95]])
        marginals = (posterior.marginals(u) for posterior in self.posteriors)
        # Brought to one scale, the margins join smoothly enough for contours to be interpolated.
        bands = torch.stack([(m + levels * s) / (m.abs() + s).median() for m, s in marginals])
        return torch.stack([bands[cut].amax(0) for cut in self.cut_sets]).amin(0)

    def plane(self, margin: int, u: Tensor) -> tuple[Tensor, Tensor]:
        """Linearise one margin's limit state at each point.

        Args:
            margin: The index of the subsystem.
            u: n × k points.

        Returns:
            The distance to the limit state (n), which is positive on the safe side and infinite
            where the mean is flat; and its unit normal (n × k), which points to the safe side.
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
