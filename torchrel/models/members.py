"""Many margins that share a few kernels, so that one factor serves thousands of them.

Under one kernel, margin j has a mean that is one product away, and the deviation sⱼ σ(x): Gu and
Berger's parallel partial emulation. Each margin takes the kernel under which it is likeliest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.devices import to_device
from torchrel.models.governed import Governed, Governing
from torchrel.models.process import Process, block_rows
from torchrel.models.terms import slopes
from torchrel.models.warps import Warp

# A margin that would have to fall by this many times the whole range of its values is left out.
_OUT_OF_REACH = 2.0
# Of more margins than this, only those are kept that govern at one of so many trial points.
_FEW, _TRIAL_POINTS = 200, 1000
# A sample this large is a final one, and so many of its own points are tried as well.
_FINAL_SAMPLE, _FINAL_TRIALS = 30_000, 3000


@dataclass(frozen=True)
class Kernel:
    """The fit of one margin, whose length scales and warp others can take."""

    process: Process
    warp: Warp
    least_c: float

    def warp_of(self, y: Tensor) -> Warp:
        """For margins m × n. Often they share a floor or ceiling, so c stays wherever it can."""
        least = Warp.least_c(self.warp.name, y).unsqueeze(1)
        c = torch.where(least < self.warp.c, self.warp.c, least + (self.warp.c - self.least_c))
        return Warp(self.warp.name, c.maximum(least * (1 + 1e-9)))

    def fit(self, y: Tensor, columns: Tensor) -> "Group":
        warp = self.warp_of(y)
        warped = warp(y)
        weights, residual = self.process.solve(warped)
        freedom = max(2 * y.shape[1] - weights.shape[1], 1)
        # The floor is for a margin that never changes.
        deviation = residual.norm(dim=1) / math.sqrt(freedom) + 1e-12 * warped.abs().amax(1)
        stretch = warp.log_slope(y)[0].mean(1)
        log_likelihood = freedom * (stretch - deviation.log()) - self.process.log_determinant
        scale = deviation / math.sqrt(self.process.prior.variance)
        standard = weights / scale.unsqueeze(1)
        return Group(
            columns, standard, scale, spread(warped), warp.c, normalize(residual), log_likelihood
        )


@dataclass(frozen=True)
class Group:
    """Margins under one kernel. Each tensor has a row for each, in the units of its warp."""

    columns: Tensor
    weights: Tensor
    """For the mean over `scale`."""
    scale: Tensor
    """The deviation over that of the kernel's own margin."""
    spread: Tensor
    c: Tensor
    residual: Tensor
    """Unit vectors, whose products are the correlations of the margins' errors."""
    log_likelihood: Tensor

    def __getitem__(self, rows: Tensor) -> "Group":
        return Group(*(part[rows] for part in vars(self).values()))


def spread(y: Tensor) -> Tensor:
    """How much each row varies: the unit in which margins are compared."""
    return (y - y.mean(-1, True)).abs().mean(-1) + 1e-9 * y.abs().amax(-1)


@dataclass(frozen=True, eq=False)
class Members:
    """The margins `y` (m × n) at the points `u`, and the kernels that they choose from."""

    kernels: Sequence[Kernel]
    u: Tensor
    y: Tensor

    def groups(self, columns: Tensor) -> list[Group]:
        """Those margins, as one group for each kernel."""
        y = self.y[columns]
        fits = [kernel.fit(y, columns) for kernel in self.kernels]
        choice = torch.stack([fit.log_likelihood for fit in fits]).nan_to_num(-torch.inf).argmax(0)
        return [fit[choice == k] for k, fit in enumerate(fits)]

    def band(self, groups: Sequence[Group], u: Tensor, levels: Tensor) -> Tensor:
        """Their values at L `levels` (L × 1) of deviations, L × N × m in the order of `columns`."""
        bands = []
        for kernel, group in zip(self.kernels, groups, strict=True):
            regressors, std = kernel.process.regressors(u)
            warped = (regressors @ group.weights.T + (levels * std).unsqueeze(-1)) * group.scale
            bands.append(Warp(kernel.warp.name, group.c[:, 0]).inverse(warped))
        return torch.cat(bands, -1)[..., torch.cat([g.columns for g in groups]).argsort()]

    def scorer(self, u: Tensor, widen: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A function from some margins to their μ/σ at `u`, N × m, after their σ are widened."""
        tables = [kernel.process.regressors(u) for kernel in self.kernels]

        def scores(columns: Tensor) -> Tensor:
            groups, parts = self.groups(columns), []
            for (regressors, std), group in zip(tables, groups, strict=True):
                if len(group.columns):
                    typical = (group.scale / group.spread).median()
                    parts.append(
                        (regressors / (std * widen(std * typical)).unsqueeze(1)) @ group.weights.T
                    )
            return torch.cat(parts, 1)[:, torch.cat([g.columns for g in groups]).argsort()]

        return scores


class Extreme(Governed):
    """The least of the members, or with a `sign` of −1 the greatest.

    At each point the margin with the least μ/σ governs. Its values count in its own spread.
    """

    def __init__(
        self, members: Members, sign: int, levels: tuple[float, float] | None = None
    ) -> None:
        """`levels` is the range for which `at_level` is quick."""
        super().__init__([kernel.process for kernel in members.kernels])
        self.members, self.sign, self._level = members, sign, 0.0
        self._range = levels or (0.0, 0.0)

    def at_level(self, level: float) -> "Extreme":
        """Of the members less `level`."""
        within = self._range[0] <= level <= self._range[1]
        moved = Extreme(self.members, self.sign, self._range if within else (level, level))
        moved._level = level
        if within:
            moved._in_reach, moved._usual = self._in_reach, self._usual
        return moved

    def median(self, x: Tensor) -> Tensor:
        """The extreme of the members' medians. Of many, those that are so at some of the points."""
        y = self.members.y
        columns = torch.arange(len(y), device=y.device)
        if len(y) > _FEW:
            trials = x[:: len(x) // _TRIAL_POINTS + 1].to(y.device)
            columns = _least_at(self._on_values(trials), self.sign * y)
        groups, points = self.members.groups(columns), x.to(y.device)
        medians = self.members.band(groups, points, y.new_zeros(1, 1))[0]
        return (self.sign * (self.sign * medians).amin(1)).to(x.device)

    @cached_property
    def _in_reach(self) -> Tensor:
        least, largest = (
            self.sign * extreme for extreme in self.members.y.aminmax(dim=1)[:: self.sign]
        )
        nearest = max(self.sign * level for level in self._range)
        distance = (least - nearest) / (largest - least + 1e-9 * least.abs())
        return (distance <= max(_OUT_OF_REACH, float(distance.min()))).nonzero()[:, 0]

    @cached_property
    def _usual(self) -> list[Group]:
        if len(self._in_reach) <= _FEW:
            return self.members.groups(self._in_reach)
        levels = {*self._range, sum(self._range) / 2}
        found = [self._governing_at(self._trial_points(level), level) for level in levels]
        return self.members.groups(torch.cat(found).unique())

    def _trial_points(self, level: float) -> Tensor:
        """Around the runs, and around the margins' likeliest failures by a plane through each."""
        u, generator = self.members.u, np.random.default_rng(0)
        y = self.sign * (self.members.y[self._in_reach] - level)
        slope = slopes(u, y.T).T
        beta = ((y.mean(1) - slope @ u.mean(0)) / slope.norm(dim=1)).nan_to_num(8.0).clamp(-8, 8)
        # Far flatter than the margins' probabilities, since a plane may misjudge them.
        chances = torch.softmax(-1.5 * beta.clamp(min=0), 0).numpy()
        picks = torch.from_numpy(generator.choice(len(y), _TRIAL_POINTS * 2 // 3, p=chances))
        runs = torch.from_numpy(generator.integers(len(u), size=_TRIAL_POINTS // 3))
        centres = torch.cat([-beta[picks, None] * normalize(slope[picks]), u[runs]])
        return torch.cat(
            [u, centres + 0.8 * u.new_tensor(generator.standard_normal(centres.shape))]
        )

    @cached_property
    def _solved(self) -> tuple[Tensor, Tensor]:
        """The latest kernel's weights and whitened residuals, for any values."""
        u = self.members.u
        eye = torch.eye(len(u), dtype=u.dtype, device=u.device)
        return self.members.kernels[-1].process.solve(eye)

    def _on_values(self, x: Tensor) -> Tensor:
        """Kriging's weights on the values at each point, by one kernel and no warp."""
        return self.members.kernels[-1].process.regressors(x)[0] @ self._solved[0].T

    def _governing_at(self, x: Tensor, level: float) -> Tensor:
        """The margins that govern at any of the points."""
        y = self.members.y[self._in_reach]
        scale = (y @ self._solved[1]).norm(dim=1, keepdim=True) + 1e-12 * y[:, :1].abs()
        return self._in_reach[_least_at(self._on_values(x), self.sign * (y - level) / scale)]

    def governing(self, x: Tensor) -> Governing:
        groups = self._usual
        if len(x) >= _FINAL_SAMPLE and len(self._in_reach) > _FEW:
            own = x[:: len(x) // _FINAL_TRIALS | 1].detach().cpu()
            trials = torch.cat([self._trial_points(self._level), own])
            groups = self.members.groups(self._governing_at(trials, self._level))
        return self._among(groups, x)

    def columns_at(self, x: Tensor) -> Tensor:
        """Which margin governs at each point."""
        return torch.cat([group.columns for group in self._usual])[self._among(self._usual, x).row]

    def _among(self, groups: Sequence[Group], x: Tensor) -> Governing:
        units = torch.cat([group.scale / group.spread for group in groups])
        loadings = torch.cat([group.residual for group in groups]) * units.unsqueeze(1)
        tables = list(map(self._table, self.members.kernels, groups))
        units, loadings, tables = to_device((units, loadings, tables), x.device)
        found, start = [], 0
        for k, (kernel, table) in enumerate(zip(self.members.kernels, tables, strict=True)):
            if table.shape[1]:
                blocks = x.split(4 * block_rows(sum(table.shape), x))
                at = (kernel.process.regressors(block) for block in blocks)
                least = [(*(regressors @ table).min(1), std) for regressors, std in at]
                mean, row, std = (torch.cat(part) for part in zip(*least, strict=True))
                found.append((torch.full_like(row, k), mean, std, start + row))
            start += table.shape[1]
        stacked = [torch.stack(part) for part in zip(*found, strict=True)]
        chosen = (stacked[1] / stacked[2]).argmin(0, keepdim=True)
        part, mean, std, row = (values.gather(0, chosen)[0] for values in stacked)
        return Governing(part, self.sign * mean * units[row], std * units[row], row, loadings)

    def _table(self, kernel: Kernel, group: Group) -> Tensor:
        """The weights for the margins' means less the level, over their scales."""
        table = self.sign * group.weights.T
        level = Warp(kernel.warp.name, group.c[:, 0])(torch.full_like(group.scale, self._level))
        table[len(self.members.u)] -= self.sign * level / group.scale  # The trend's constant.
        return table


def _least_at(on_values: Tensor, y: Tensor) -> Tensor:
    """The rows of `y` (m × n) whose weighted sum is the least for some row of `on_values`."""
    # Kriging's weights on the values are of order one, so float32 will do for the product.
    table, blocks = y.T.float(), on_values.float().split(block_rows(len(y), y))
    # NumPy finds the least many times as fast.
    least = np.concatenate([(block @ table).numpy().argmin(1) for block in blocks])
    return torch.from_numpy(np.unique(least))
