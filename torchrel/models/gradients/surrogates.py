"""The surrogates that a fit with gradients gives: of an envelope, and of an array of margins."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torchrel._base import Observations
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.models.gp import spread
from torchrel.models.gp.warps import Warp
from torchrel.models.gradients.fitting import SlopeFit, SlopeForm
from torchrel.models.gradients.grouping import Grouping
from torchrel.models.gradients.kernel import NOISE
from torchrel.models.gradients.posterior import Governor, OneFunction, Solved
from torchrel.models.interface.surrogates import Comparison, FittedSurrogate

# Medians are predicted in blocks of this many points.
_BLOCK = 2048
# Noise is pointed out from this distance in standard normal space on. Less hardly changes Pf.
_NOTICEABLE_NOISE = 0.03


def surrogate_of(solved: Solved, description: str, sign: int = 1) -> FittedSurrogate:
    """The surrogate of one margin, which is the one function of `solved` or their envelope."""
    warp = Warp(solved.warp.name, float(solved.warp.c))
    noise = float(solved.theta[NOISE] * solved.units.median() ** 2)
    remark = (
        f"scatters by about {warp.c * noise**0.5:.2g} (a standard deviation) around what its "
        "gradients explain. Pf is that of the smoothed values."
    ) * bool(solved.theta[NOISE] > _NOTICEABLE_NOISE**2)
    if len(solved.units) == 1:
        return FittedSurrogate(OneFunction(solved), description, warp, noise, remark=remark)
    return Pieces(Governor([solved], sign, 0.0, 1.0), description, warp, noise, remark=remark)


@dataclass(frozen=True)
class Pieces(FittedSurrogate):
    """The surrogate of a margin that is the least or the greatest of several smooth pieces."""

    def at_level(self, level: float | None) -> Posterior:
        own = cast(Governor, self.posterior)
        return Governor(own.groups, own.sign, level, 1.0)

    @cached_property
    def _of_values(self) -> FittedSurrogate:
        return FittedSurrogate(self.at_level(None), self.description, self.warp, self.noise)

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        return self._of_values.band(u, levels)

    def compare(
        self, new: Observations, levels: tuple[float, float] | None = None
    ) -> Comparison | None:
        return self._of_values.compare(new, levels)


@dataclass(frozen=True, eq=False)
class SlopeMembers:
    """The members of an array, as in `Members`. Each group has its own metric and factor."""

    grouping: Grouping
    form: SlopeForm
    theta: Tensor
    _fits: dict[int, SlopeFit] = field(default_factory=dict)

    @property
    def y(self) -> Tensor:
        return self.grouping.runs.y.T

    @torch.inference_mode(False)
    def solved(self, columns: Tensor) -> tuple[Tensor, list[Solved]]:
        """The posteriors of those members, by group, and the members' columns in that order."""
        runs, labels, found = self.grouping.runs, self.grouping.labels(columns), []
        for label in labels.unique().tolist():
            if label not in self._fits:
                self._fits[label] = SlopeFit(runs, self.form, self.grouping.judges(label))
            functions = runs.functions(columns[labels == label], self.form.space, self.form.warp)
            found.append(Solved.of(self._fits[label], self.theta, functions))
        return columns[labels.argsort(stable=True)], found

    @cached_property
    def contenders(self) -> tuple[Tensor, list[Solved]]:
        """`solved` for the members that may govern."""
        return self.solved(self.grouping.contenders)

    def units(self, columns: Tensor, groups: list[Solved]) -> Tensor:
        """For what `solved` returned: each member's spread after its warp."""
        warp = Warp(self.form.warp, torch.cat([each.warp.c for each in groups]))
        return spread(warp(self.y[columns].T).T).clamp(min=1e-200)

    def band(self, columns: Tensor, u: Tensor, levels: Tensor) -> Tensor:
        columns, groups = self.solved(columns)
        pairs = ((each.warp, *each.marginals(u)) for each in groups)
        bands = [warp.inverse(mean + levels.unsqueeze(-1) * std) for warp, mean, std in pairs]
        return torch.cat(bands, -1)[..., columns.argsort()]

    def scorer(self, u: Tensor, widen: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def scores(columns: Tensor) -> Tensor:
            columns, groups = self.solved(columns)
            mean, std = (
                torch.cat(x, 1) for x in zip(*(g.marginals(u) for g in groups), strict=True)
            )
            factors = widen((std / self.units(columns, groups)).median(1).values)
            return (mean / std / factors.unsqueeze(1))[:, columns.argsort()]

        return scores


class SlopeExtreme:
    """The least of the `members`, or in parallel their greatest, as in `Extreme`."""

    def __init__(self, members: SlopeMembers, level: float = 0.0) -> None:
        self.members, self.sign, self._level = members, members.grouping.sign, level

    @cached_property
    @torch.inference_mode(False)
    def _governor(self) -> Governor:
        columns, groups = self.members.contenders
        return Governor(groups, self.sign, self._level, self.members.units(columns, groups))

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._governor.marginals(x)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        return self._governor.covariance_with(columns)

    def at_level(self, level: float) -> "SlopeExtreme":
        return SlopeExtreme(self.members, level)

    def least(self) -> "SlopeExtreme":
        grouping = replace(self.members.grouping, sign=1)
        return SlopeExtreme(SlopeMembers(grouping, self.members.form, self.members.theta))

    def median(self, x: Tensor) -> Tensor:
        groups, found = [each.on(x.device) for each in self._governor.groups], []
        for block in groups[0].features(x).split(_BLOCK):
            medians = torch.cat([each.warp.inverse(each.predict(block)[0]) for each in groups], 1)
            found.append(self.sign * (self.sign * medians).amin(1))
        return torch.cat(found)

    def columns_at(self, x: Tensor) -> Tensor:
        return self.members.contenders[0][self._governor.governing(x).row]


@dataclass(frozen=True)
class SlopeArray(ArraySurrogate):
    """The surrogate of an array whose members have gradients, all or some."""

    def member(self, column: int) -> FittedSurrogate:
        members = cast(SlopeExtreme, self.posterior).members
        (solved,) = members.solved(torch.tensor([column], device=members.y.device))[1]
        return surrogate_of(solved, self.description)
