"""The surrogates that a fit with gradients gives: of an envelope, and of an array of margins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import Observations
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.models.gp import block_rows, slopes, spread
from torchrel.models.gp.warps import Warp
from torchrel.models.gradients.fitting import SlopeFit
from torchrel.models.gradients.kernel import NOISE
from torchrel.models.gradients.posterior import Governor, OneFunction, Solved
from torchrel.models.interface.surrogates import Comparison, FittedSurrogate

# Of an array with more than `_FEW` members, only those are considered that govern at a run, or by
# their planes at one of `_TRIAL_POINTS` points.
_FEW, _TRIAL_POINTS = 256, 1500


def surrogate_of(solved: Solved, description: str, sign: int = 1) -> FittedSurrogate:
    """The surrogate of one margin, which is the one function of `solved` or their envelope."""
    warp = Warp(solved.warp.name, float(solved.warp.c))
    noise = float(solved.theta[NOISE] * solved.units.median() ** 2)
    if len(solved.units) == 1:
        return FittedSurrogate(OneFunction(solved), description, warp, noise)
    return Pieces(Governor(solved, sign, 0.0, 1.0), description, warp, noise)


@dataclass(frozen=True)
class Pieces(FittedSurrogate):
    """The surrogate of a margin that is the least or the greatest of several smooth pieces."""

    def at_level(self, level: float | None) -> Posterior:
        own = cast(Governor, self.posterior)
        return Governor(own.solved, own.sign, level, 1.0)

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
    """The members of an array, which share a `fit` and its variances `theta`. See `Members`."""

    fit: SlopeFit
    theta: Tensor

    @property
    def y(self) -> Tensor:
        return self.fit.runs.y.T

    @torch.inference_mode(False)
    def solved(self, columns: Tensor) -> Solved:
        fit = self.fit
        return Solved.of(
            fit, self.theta, fit.runs.functions(columns, fit.form.space, fit.form.warp)
        )

    def band(self, columns: Tensor, u: Tensor, levels: Tensor) -> Tensor:
        bands = []
        for block in columns.split(_FEW):
            mean, std = (solved := self.solved(block)).marginals(u)
            bands.append(solved.warp.inverse(mean + levels.unsqueeze(-1) * std))
        return torch.cat(bands, -1)

    def scorer(self, u: Tensor, widen: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        def scores(columns: Tensor) -> Tensor:
            mean, std = (solved := self.solved(columns)).marginals(u)
            relative = std / spread(solved.warp(self.y[columns].T).T)
            return mean / (std * widen(relative.median(1).values).unsqueeze(1))

        return scores

    def contenders(self, sign: int) -> tuple[Tensor, Solved]:
        """The columns of the members that may govern, and their posteriors."""
        if sign not in self._contenders:
            columns = torch.arange(len(self.y), device=self.y.device)
            columns = self._governing(columns, sign) if len(columns) > _FEW else columns
            self._contenders[sign] = columns, self.solved(columns)
        return self._contenders[sign]

    @cached_property
    def _contenders(self) -> dict[int, tuple[Tensor, Solved]]:
        return {}

    def _governing(self, columns: Tensor, sign: int) -> Tensor:
        runs, generator = self.fit.runs, np.random.default_rng(0)
        given, y = runs.gradients["normal"], runs.y - sum(runs.levels) / 2
        tilts = slopes(runs.u, y).T
        means = given.values.nanmean(0)
        tilts[given.columns] = torch.where(means.isnan(), tilts[given.columns], means)
        sizes = tilts.norm(dim=1).maximum(1e-3 * y.abs().mean(0)) + 1e-300
        betas, tilts = (y - runs.u @ tilts.T).mean(0) / sizes, tilts / sizes.unsqueeze(1)
        # These chances are far more even than the members' Pf, since a plane may misjudge those.
        chances = torch.softmax(-1.5 * betas.clamp(0, 30), 0).numpy()
        picks = torch.from_numpy(generator.choice(len(betas), _TRIAL_POINTS, p=chances))
        trials = -betas[picks, None] * normalize(tilts[picks])
        trials += 0.8 * y.new_tensor(generator.standard_normal(trials.shape))
        blocks = trials.split(block_rows(len(betas), y))
        found = [(sign * (betas + block @ tilts.T)).argmin(1) for block in blocks]
        at_runs = [(sign * y / scale).argmin(1) for scale in (sizes, 1)]
        return columns[torch.cat([*found, *at_runs]).unique()]


class SlopeExtreme:
    """The least of the `members`, or with a `sign` of −1 the greatest, as in `Extreme`."""

    def __init__(self, members: SlopeMembers, sign: int, level: float = 0.0) -> None:
        self.members, self.sign, self._level = members, sign, level

    @cached_property
    @torch.inference_mode(False)
    def _governor(self) -> Governor:
        columns, solved = self.members.contenders(self.sign)
        units = spread(solved.warp(self.members.y[columns].T).T).clamp(min=1e-200)
        return Governor(solved, self.sign, self._level, units)

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._governor.marginals(x)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        return self._governor.covariance_with(columns)

    def at_level(self, level: float) -> "SlopeExtreme":
        return SlopeExtreme(self.members, self.sign, level)

    def least(self) -> "SlopeExtreme":
        return SlopeExtreme(self.members, 1)

    def median(self, x: Tensor) -> Tensor:
        solved = self._governor.solved.on(x.device)
        medians = (solved.warp.inverse(solved.predict(block)[0]) for block in x.split(_FEW * 8))
        return self.sign * torch.cat([(self.sign * each).amin(1) for each in medians])

    def columns_at(self, x: Tensor) -> Tensor:
        return self.members.contenders(self.sign)[0][self._governor.governing(x).row]


@dataclass(frozen=True)
class SlopeArray(ArraySurrogate):
    """The surrogate of an array whose members have gradients, all or some."""

    def member(self, column: int) -> FittedSurrogate:
        members = cast(SlopeExtreme, self.posterior).members
        solved = members.solved(torch.tensor([column], device=members.y.device))
        return surrogate_of(solved, self.description)
