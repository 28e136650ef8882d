"""A stationary kernel with slanted directions, for a g that varies along sums of its inputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.models.gp import Form, ParameterPrior, Process, TrainingData
from torchrel.models.gp.likelihood import Solution
from torchrel.models.gp.parts import STRUCTURE_PENALTY, Effort, autograd
from torchrel.models.parts.stationary import Stationary
from torchrel.models.parts.terms import terms_of

# More directions than these are seldom determined by the points that a study has.
_MOST_RIDGES = 3
# A direction has a parameter for each input, and each of those needs this many points beyond the
# size of a small initial design.
_POINTS_PER_PARAMETER, _DESIGN = 1.5, 10


def _unit(dim: int) -> float:
    """A direction whose entries have this size has a length scale of about three."""
    return 0.3 / math.sqrt(dim)


@dataclass(frozen=True)
class Ridged(Stationary):
    """Each of the `ridges` directions v adds (v·(a − b))² to r².

    Its parameters are the d log length scales, and then the entries of each v.
    """

    ridges: int = 1

    def phrases(self) -> dict[str, str]:
        directions = f" with {self.ridges} slanted direction{'s' * (self.ridges > 1)}"
        return {"kernel": super().phrases()["kernel"] + directions}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        entries = ParameterPrior.normal(training.dim * self.ridges, (-100, 100), 0.0, 1.0)
        return ParameterPrior.joined([super().prior(form, training), entries])

    def scaled(self, theta: Tensor, z: Tensor) -> Tensor:
        dim = z.shape[-1]
        directions = theta[dim:].view(-1, dim) * _unit(dim)
        return torch.cat([super().scaled(theta[:dim], z), z @ directions.T], -1)

    def smooth_within(self, theta: Tensor) -> None:
        return None

    def metric_derivatives(self, theta: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        dim = z.shape[1]
        on_axes, on_ridges = self.scaled(theta, z).split([dim, self.ridges], 1)
        along = (on_ridges * -_unit(dim)).repeat_interleave(dim, 1)
        return torch.cat([on_axes, *[z] * self.ridges], 1), torch.cat([on_axes, along], 1)

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        kernel, dim = form.kernel, training.dim
        if not isinstance(kernel, Stationary) or terms_of(form):
            return
        determined = int((len(training.y) - _DESIGN) / (_POINTS_PER_PARAMETER * dim))
        most, now = min(_MOST_RIDGES, dim - 1, determined), _count(form)
        for ridges in (now - 1, now + 1):
            if 0 < ridges <= max(most, now):
                yield form.simplified.with_parts(Ridged(kernel.family, kernel.tied, ridges))

    def simplified(self) -> Stationary:
        return Stationary(self.family, self.tied)

    def penalty(self, training: TrainingData) -> float:
        return STRUCTURE_PENALTY * self.ridges

    def effort(self, neighbour: Form) -> Effort:
        new_direction = Effort.MORE_STEPS if self.ridges > _count(neighbour) else Effort.NONE
        return super().effort(neighbour) | new_direction

    def borrowed(self, default: Tensor, form: Form, neighbour: Solution) -> Tensor:
        dim = neighbour.training.dim
        lengths = super().borrowed(default[:dim], form, neighbour)
        if self.ridges == _count(neighbour.form):
            return torch.cat([lengths, neighbour.theta_of(self.slot)[dim:]])
        # The directions take over the shortest length scale, and leave the axes a long one.
        directions = _curved_directions(neighbour)[: self.ridges]
        entries = directions.flatten() * (-lengths.min()).exp() / _unit(dim)
        return torch.cat([torch.full_like(lengths, float(lengths.median()) + 1), entries])


def _count(form: Form) -> int:
    return form.kernel.ridges if isinstance(form.kernel, Ridged) else 0


def _curved_directions(fit: Solution) -> Tensor:
    """The directions in which the fitted slope changes most, as rows. The first has length 1."""
    z = fit.training.points[fit.form.space]
    prior = replace(fit.prior(), features=torch.nn.Identity())

    def total(points: Tensor) -> Tensor:
        # Autograd needs a process that was built outside of inference mode.
        process = Process(prior, replace(fit.observed(), x=z.clone()))
        return process.marginals(points)[0].sum()

    gradients = autograd(total, z)
    _, sizes, directions = torch.linalg.svd(gradients - gradients.mean(0), full_matrices=False)
    return directions * (sizes / sizes[0]).nan_to_num(nan=1.0).unsqueeze(1)
