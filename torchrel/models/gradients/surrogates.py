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
from torchrel.models.gradients.fitting import GradientFit, GradientForm
from torchrel.models.gradients.grouping import Grouping
from torchrel.models.gradients.kernel import NOISE
from torchrel.models.gradients.posterior import GoverningFunction, OneFunction, Posteriors
from torchrel.models.interface.surrogates import Comparison, FittedSurrogate

# Medians are predicted in blocks of this many points, since each has one for every member.
_BLOCK = 2048
# Noise is pointed out from this distance in standard normal space on. Less hardly changes Pf.
_NOTICEABLE_NOISE = 0.03


def surrogate_of(posteriors: Posteriors, description: str, sign: int = 1) -> FittedSurrogate:
    """The surrogate of one margin: the only function in `posteriors`, or the envelope of all."""
    warp = Warp(posteriors.warp.name, float(posteriors.warp.c))
    noise = float(posteriors.theta[NOISE] * posteriors.units.median() ** 2)
    remark = ""
    if posteriors.theta[NOISE] > _NOTICEABLE_NOISE**2:
        remark = (
            f"scatters by about {warp.c * noise**0.5:.2g} (a standard deviation) around what its "
            "gradients explain. Pf is that of the smoothed values."
        )
    if len(posteriors.units) == 1:
        return FittedSurrogate(OneFunction(posteriors), description, warp, noise, remark=remark)
    envelope = GoverningFunction([posteriors], sign, 0.0, 1.0)
    return Pieces(envelope, description, warp, noise, remark=remark)


@dataclass(frozen=True)
class Pieces(FittedSurrogate):
    """The surrogate of a margin that is the least or the greatest of several smooth pieces."""

    @property
    def divides(self) -> bool:
        return True

    def at_level(self, level: float | None) -> Posterior:
        own = cast(GoverningFunction, self.posterior)
        return GoverningFunction(own.groups, own.sign, level, 1.0)

    @cached_property
    def _of_values(self) -> FittedSurrogate:
        """For values of g, the piece with the extreme mean governs, whatever its deviation."""
        return FittedSurrogate(self.at_level(None), self.description, self.warp, self.noise)

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        return self._of_values.band(u, levels)

    def compare(
        self, new: Observations, levels: tuple[float, float] | None = None
    ) -> Comparison | None:
        return self._of_values.compare(new, levels)


@dataclass(frozen=True, eq=False)
class GradientMembers:
    """The counterpart of `arrays.members.Members`. Each group has its own metric and factors."""

    grouping: Grouping
    form: GradientForm
    theta: Tensor
    _fits: dict[int, GradientFit] = field(default_factory=dict)

    @property
    def y(self) -> Tensor:
        return self.grouping.runs.y.T

    @torch.inference_mode(False)
    def posteriors(self, columns: Tensor) -> tuple[Tensor, list[Posteriors]]:
        """The posteriors of those members, by group, and the members' columns in that order."""
        runs, labels, found = self.grouping.runs, self.grouping.labels(columns), []
        for label in labels.unique().tolist():
            if label not in self._fits:
                self._fits[label] = GradientFit(
                    runs, self.form, self.grouping.representatives(label)
                )
            functions = runs.functions(columns[labels == label], self.form.space, self.form.warp)
            found.append(Posteriors.of(self._fits[label], self.theta, functions))
        return columns[labels.argsort(stable=True)], found

    @cached_property
    def contenders(self) -> tuple[Tensor, list[Posteriors]]:
        """`posteriors` for the members that may govern."""
        return self.posteriors(self.grouping.contenders)

    def units(self, columns: Tensor, groups: list[Posteriors]) -> Tensor:
        """For what `posteriors` returned: each member's spread after its warp."""
        warp = Warp(self.form.warp, torch.cat([each.warp.c for each in groups]))
        return spread(warp(self.y[columns].T).T).clamp(min=1e-200)

    def band(self, columns: Tensor, u: Tensor, levels: Tensor) -> Tensor:
        columns, groups = self.posteriors(columns)
        pairs = ((each.warp, *each.marginals(u)) for each in groups)
        bands = [warp.inverse(mean + levels.unsqueeze(-1) * std) for warp, mean, std in pairs]
        return torch.cat(bands, -1)[..., columns.argsort()]

    def scorer(self, u: Tensor, widen: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def scores(columns: Tensor) -> Tensor:
            columns, groups = self.posteriors(columns)
            means, stds = zip(*(each.marginals(u) for each in groups), strict=True)
            mean, std = torch.cat(means, 1), torch.cat(stds, 1)
            factors = widen((std / self.units(columns, groups)).median(1).values)
            return (mean / std / factors.unsqueeze(1))[:, columns.argsort()]

        return scores


class GradientExtreme:
    """The counterpart of `arrays.members.Extreme`: the least or the greatest of the `members`."""

    def __init__(self, members: GradientMembers, level: float = 0.0) -> None:
        self.members, self.sign, self._level = members, members.grouping.sign, level

    @cached_property
    @torch.inference_mode(False)
    def _governing(self) -> GoverningFunction:
        columns, groups = self.members.contenders
        return GoverningFunction(
            groups, self.sign, self._level, self.members.units(columns, groups)
        )

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._governing.marginals(x)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        return self._governing.covariance_with(columns)

    def at_level(self, level: float) -> "GradientExtreme":
        return GradientExtreme(self.members, level)

    def least(self) -> "GradientExtreme":
        grouping = replace(self.members.grouping, sign=1)
        return GradientExtreme(GradientMembers(grouping, self.members.form, self.members.theta))

    def median(self, x: Tensor) -> Tensor:
        groups, found = [each.on(x.device) for each in self._governing.groups], []
        for block in groups[0].features(x).split(_BLOCK):
            medians = torch.cat([each.warp.inverse(each.predict(block)[0]) for each in groups], 1)
            found.append(self.sign * (self.sign * medians).amin(1))
        return torch.cat(found)

    def columns_at(self, x: Tensor) -> Tensor:
        return self.members.contenders[0][self._governing.governing(x).row]


@dataclass(frozen=True)
class GradientArray(ArraySurrogate):
    """The surrogate of an array whose members have gradients, all or some."""

    def member(self, column: int) -> FittedSurrogate:
        members = cast(GradientExtreme, self.posterior).members
        (posteriors,) = members.posteriors(torch.tensor([column], device=members.y.device))[1]
        return surrogate_of(posteriors, self.description)
