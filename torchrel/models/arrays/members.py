"""Many margins that share a few kernels, so that one factor serves thousands of them.

Each margin takes the kernel under which it is likeliest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchrel._base import block_size, to_device
from torchrel.models.adapters.governed import Governed, Governing
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.adapters.scatter import Scattered
from torchrel.models.arrays.groups import Group, SharedKernel
from torchrel.models.gp import block_rows, slopes

# A margin that would have to fall by this many times the whole range of its values is most unlikely
# to fail, and is left out.
_OUT_OF_REACH = 2.0
# Each margin costs a prediction at every point of the pool. So of more than `_FEW`, those that
# govern at none of `_TRIAL_POINTS` points are left out.
_FEW, _TRIAL_POINTS = 200, 600
# A sample of this size gives the final estimate, so this many of its points are trial points too.
_FINAL_SAMPLE, _FINAL_TRIALS = 2**14, 3000
# Points are scored in slices of this many, since a final sample's errors would take gigabytes.
_SLICE = 2**16


@dataclass(frozen=True, eq=False)
class Members:
    """The margins `y` (m × n) at the points `u`, and the kernels that they choose from."""

    kernels: Sequence[SharedKernel]
    u: Tensor
    y: Tensor
    scattered: bool = False
    """Whether points have a further, last coordinate: the normal score of the scatter.

    All members share it, each in proportion to its scale.
    """

    def smooth(self, x: Tensor) -> Tensor:
        """The points without that coordinate."""
        return x[:, : self.u.shape[1]]

    def with_scatter(
        self, kernel: SharedKernel, x: Tensor, means: Tensor, std: Tensor, sign: int = 1
    ) -> tuple[Tensor, Tensor]:
        """Add any scatter to the `means` (N × m) times `sign` and to the `std` of that `kernel`."""
        if not self.scattered or kernel.fitted.scatter is None:
            return means, std
        shift, variance = kernel.fitted.scatter.effect(x)
        return means + sign * shift.unsqueeze(1), (std.square() + variance).sqrt()

    def groups(self, columns: Tensor) -> list[Group]:
        """The margins `columns`, each under its likeliest kernel, grouped by kernel."""
        y = self.y[columns]
        fits = [kernel.fit(y, columns) for kernel in self.kernels]
        choice = torch.stack([fit.log_likelihood for fit in fits]).nan_to_num(-torch.inf).argmax(0)
        return [fits[k][choice == k] for k in choice.unique().tolist()]

    def band(self, columns: Tensor, u: Tensor, levels: Tensor) -> Tensor:
        """Quantiles of m margins at `u`, L × N × m, for L normal scores `levels` (L × 1)."""

        def quantiles(group: Group) -> Tensor:
            x = self.smooth(u)
            smooth = _marginals(group, x, *group.kernel.process.regressors_and_deviation(x))
            means, std = self.with_scatter(group.kernel, u, *smooth)
            return group.warp.inverse((means + (levels * std).unsqueeze(-1)) * group.scale)

        return self._by_margin(columns, quantiles)

    def scorer(self, u: Tensor, widen: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """A function from some margins to their μ/σ at `u`, N × m, after their σ are widened."""
        x = self.smooth(u)
        tables = {kernel: kernel.process.regressors_and_deviation(x) for kernel in self.kernels}

        def scores(group: Group) -> Tensor:
            smooth = _marginals(group, x, *tables[group.kernel])
            means, std = self.with_scatter(group.kernel, u, *smooth)
            typical = (group.scale / group.spread).median()
            return means.div_((std * widen(std * typical)).unsqueeze(1))

        return lambda columns: self._by_margin(columns, scores)

    def _by_margin(self, columns: Tensor, of_group: Callable[[Group], Tensor]) -> Tensor:
        """Joins a result for each group on the last axis, with the margins in ascending order."""
        groups = self.groups(columns)
        order = torch.cat([group.columns for group in groups]).argsort()
        return torch.cat([of_group(group) for group in groups], -1)[..., order]


def _marginals(group: Group, x: Tensor, regressors: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """The group's means and its one deviation, both divided by the margins' scales.

    With bends or bounds the deviations differ. That of the margin nearest its limit stands for all.
    """
    means = group.means(x, regressors)
    if group.kernel.own_width:
        std = std.hypot(group.own_errors(x, regressors, _argmin(means.abs())).norm(dim=1))
    return means, std


class Extreme(Governed):
    """The least of the members, or with a `sign` of −1 the greatest.

    At each point the margin with the least μ/σ governs. Its values are in units of its spread.
    """

    def __init__(
        self,
        members: Members,
        sign: int,
        levels: tuple[float, float] | None = None,
        level: float = 0,
    ) -> None:
        """It changes its sign at `level`. `levels` is the range for which `at_level` is quick."""
        parts: list[Posterior] = [kernel.process for kernel in members.kernels]
        if members.scattered:
            parts = [Scattered(kernel.process, kernel.fitted.scatter) for kernel in members.kernels]
        super().__init__(parts)
        self.members, self.sign, self._level = members, sign, level
        self._range = levels or (0.0, 0.0)

    def at_level(self, level: float) -> "Extreme":
        """The extreme of the members, less `level`."""
        if not self._range[0] <= level <= self._range[1]:
            return Extreme(self.members, self.sign, (level, level), level)
        moved = Extreme(self.members, self.sign, self._range, level)
        # The margins that matter were chosen for the whole range, so the choice is not repeated.
        vars(moved).update(_in_reach=self._in_reach, _usual=self._usual)
        return moved

    def least(self) -> "Extreme":
        """The least of the members, whatever this one's sign."""
        return Extreme(self.members, 1)

    def with_scatter(self) -> "Extreme":
        """The extreme of the members with their scatter."""
        return Extreme(replace(self.members, scattered=True), self.sign, self._range, self._level)

    def agreement(self) -> float:
        """The correlation of the scatter among the members that govern.

        For each run, it compares the residuals of the member that was expected to govern there with
        those of the member that did. The result is the mean over the runs.
        """
        groups = self._usual
        columns = torch.cat([group.columns for group in groups])
        scaled = torch.cat([g.warp(self.members.y[g.columns].T) / g.scale for g in groups], 1)
        expected, seen = self._among(groups, self.members.u).row, _argmin(self.sign * scaled)
        # The residuals are taken under one kernel, since others would whiten them differently.
        residuals = self.members.kernels[-1].fit(self.members.y[columns], columns).residual
        return float((residuals[expected] * residuals[seen]).sum(1).mean())

    def median(self, x: Tensor) -> Tensor:
        """The extreme of the members' medians. Among many, a rough pass picks the contenders."""
        y = self.members.y
        columns = torch.arange(len(y), device=y.device)
        if len(y) > _FEW:
            trials = self.members.smooth(x)[:: len(x) // _TRIAL_POINTS + 1].to(y.device)
            columns = _least_at(self._on_values(trials), self.sign * y)
        medians = self.members.band(columns, x.to(y.device), y.new_zeros(1, 1))[0]
        return (self.sign * (self.sign * medians).amin(1)).to(x.device)

    @cached_property
    def _in_reach(self) -> Tensor:
        """The margins that are near enough to the range of levels to matter."""
        least, largest = (
            self.sign * extreme for extreme in self.members.y.aminmax(dim=1)[:: self.sign]
        )
        nearest = max(self.sign * level for level in self._range)
        distance = (least - nearest) / (largest - least + 1e-9 * least.abs())
        return (distance <= max(_OUT_OF_REACH, float(distance.min()))).nonzero()[:, 0]

    @cached_property
    def _usual(self) -> list[Group]:
        """The margins that are considered on an ordinary pool."""
        if len(self._in_reach) <= _FEW:
            return self.members.groups(self._in_reach)
        levels = {*self._range, sum(self._range) / 2}
        found = [self._governing_at(self._trial_points(level), level) for level in levels]
        return self.members.groups(torch.cat(found).unique())

    def _trial_points(self, level: float) -> Tensor:
        """Points around the runs, and around the design points of planes fitted to the margins."""
        u, generator = self.members.u, np.random.default_rng(0)
        y = self.sign * (self.members.y[self._in_reach] - level)
        slope = slopes(u, y.T).T
        beta = ((y.mean(1) - slope @ u.mean(0)) / slope.norm(dim=1)).nan_to_num(8.0).clamp(-8, 8)
        # These chances are far more even than the margins' Pf, since a plane may misjudge those.
        chances = torch.softmax(-1.5 * beta.clamp(min=0), 0).numpy()
        picks = torch.from_numpy(generator.choice(len(y), _TRIAL_POINTS * 2 // 3, p=chances))
        runs = torch.from_numpy(generator.integers(len(u), size=_TRIAL_POINTS // 3))
        centres = torch.cat([-beta[picks, None] * normalize(slope[picks]), u[runs]])
        offsets = 0.8 * u.new_tensor(generator.standard_normal(centres.shape))
        return torch.cat([u, centres + offsets])

    def _on_values(self, x: Tensor) -> Tensor:
        """The Kriging weights on the n values at each point, from one kernel and with no warp."""
        rough = self.members.kernels[-1].rough
        return rough.regressors(x) @ rough.solution_maps[0].T

    def _governing_at(self, x: Tensor, level: float) -> Tensor:
        """The margins that govern at any of the points."""
        y, rough = self.members.y[self._in_reach], self.members.kernels[-1].rough
        scale = (y @ rough.solution_maps[1]).norm(dim=1, keepdim=True) + 1e-12 * y[:, :1].abs()
        return self._in_reach[_least_at(self._on_values(x), self.sign * (y - level) / scale)]

    def governing(self, x: Tensor) -> Governing:
        groups = self._usual
        if len(x) >= _FINAL_SAMPLE and len(self._in_reach) > _FEW:
            own = self.members.smooth(x)[:: len(x) // _FINAL_TRIALS | 1].detach().cpu()
            trials = torch.cat([self._trial_points(self._level), own])
            groups = self.members.groups(self._governing_at(trials, self._level))
        return self._among(groups, x)

    def columns_at(self, x: Tensor) -> Tensor:
        """Which margin governs at each point."""
        return torch.cat([group.columns for group in self._usual])[self._among(self._usual, x).row]

    def _among(self, groups: Sequence[Group], x: Tensor) -> Governing:
        units = torch.cat([group.scale / group.spread for group in groups]).to(x.device)
        loadings = torch.cat([group.residual for group in groups]).to(x.device) * units.unsqueeze(1)
        # The width is that of all kernels, so that the errors of any two sets of points match.
        kernels, starts = self.members.kernels, [0, *accumulate(len(g.columns) for g in groups)]
        width = max(each.own_width for each in kernels)
        shifted = [to_device(self._from_level(group), x.device) for group in groups]

        def least_of_all(points: Tensor) -> list[Tensor]:
            found = []
            for group, start in zip(shifted, starts, strict=False):
                blocks = points.split(4 * block_rows(sum(group.weights.shape), x))
                least = (self._least(group, block) for block in blocks)
                mean, std, row, own = (torch.cat(part) for part in zip(*least, strict=True))
                row, own = row + start, pad(own, (0, width - own.shape[1]))
                part = torch.full_like(row, kernels.index(group.kernel))
                found.append((part, mean, std, row, own))
            stacked = [torch.stack(part) for part in zip(*found, strict=True)]
            chosen = _argmin((stacked[1] / stacked[2]).T)
            return [each[chosen, torch.arange(len(points), device=x.device)] for each in stacked]

        slices = map(least_of_all, x.split(block_size(_SLICE, x)))
        part, mean, std, row, own = map(torch.cat, zip(*slices, strict=True))
        return Governing(part, self.sign * mean * units[row], std * units[row], row, loadings, own)

    def _from_level(self, group: Group) -> Group:
        """`group`, changed to predict the sign times the margins' distance from the level."""
        weights = self.sign * group.weights
        level = group.warp(torch.full_like(group.scale, self._level))
        weights[:, len(self.members.u)] -= self.sign * level / group.scale  # The trend's constant.
        return replace(group, weights=weights, coefficients=self.sign * group.coefficients)

    def _least(self, group: Group, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The least mean at each point, and that margin's deviation, row and own errors."""
        u = self.members.smooth(x)
        regressors, std = group.kernel.process.regressors_and_deviation(u)
        means = group.means(u, regressors)
        row = _argmin(means)
        own, least = group.own_errors(u, regressors, row), means.gather(1, row.unsqueeze(1))
        least, std = self.members.with_scatter(group.kernel, x, least, std, self.sign)
        return least[:, 0], std.hypot(own.norm(dim=1)), row, own


def _argmin(values: Tensor) -> Tensor:
    """The column of each row's least value. On a CPU, NumPy finds it many times as fast."""
    if values.is_cpu:
        return torch.from_numpy(values.detach().numpy().argmin(1))
    return values.argmin(1)


def _least_at(on_values: Tensor, y: Tensor) -> Tensor:
    """The rows of `y` (m × n) whose weighted sum is the least for some row of `on_values`."""
    # Kriging's weights on the values are of order one, so float32 will do for the product.
    table, blocks = y.T.float(), on_values.float().split(block_rows(len(y), y))
    return torch.cat([_argmin(block @ table) for block in blocks]).unique()
