"""The surrogate of many margins that are learnt together."""

from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchrel._base import Kind, Observations, State
from torchrel.models.arrays.groups import SharedKernel
from torchrel.models.arrays.members import Extreme, Members
from torchrel.models.gp import PrincipalAxes, TrainingData, slopes, spread
from torchrel.models.interface.surrogates import Comparison, FittedSurrogate, Surrogate
from torchrel.models.selection.choice import AutoState
from torchrel.models.selection.fixed import FixedState

# Each kernel costs a sweep of the pool, and one with a bend a fit for each margin too.
_MOST_KERNELS, _MOST_BENT = 5, 1
# A kernel is worth that cost if it adds `_OWN_KERNEL` nats to the likelihood of the `_CRITICAL`
# margins that most recently came nearest to failure. Only such margins decide Pf.
_OWN_KERNEL, _CRITICAL = 6.0, 16
# A search of forms is the slow part of a step, so it is made for at most this many margins.
_MOST_SEARCHES = 2
# A bend comes on top of a plane, and so needs this many points for each input, and a few more.
_POINTS_PER_BEND, _DESIGN = 2, 10
# Fitting kernels both with and without a bend doubles the work, so it waits for this much growth.
_GROWTH = 1.2
# Bounds cost a margin about a millisecond under each kernel. So only this many margins keep theirs,
# those nearest to failure, and values stand in for the bounds of the others.
_MOST_CENSORED = 64


class KernelState(State, frozen=True):
    column: int
    """The margin that it was last fitted to."""
    surrogate: AutoState | FixedState


class ArrayState(State, frozen=True):
    kernels: tuple[KernelState, ...]
    """The one fitted longest ago comes first."""
    count: int
    """The number of values that they were fitted to."""
    compared: int = 0
    """The number of values when kernels with and without a bend were last both fitted."""


@dataclass(frozen=True)
class ArraySurrogate(FittedSurrogate):
    """The surrogate of an array. At each point, its posterior is that of the governing margin."""

    @property
    def extreme(self) -> Extreme:
        return cast(Extreme, self.posterior)

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        members = self.extreme.members
        return members.band(torch.arange(len(members.y), device=u.device), u, levels)

    def median(self, u: Tensor) -> Tensor:
        return self.extreme.median(u)

    def _with_scatter(self) -> Extreme:
        return self.extreme.with_scatter()

    def at_level(self, level: float) -> Extreme:
        return self.extreme.at_level(level)

    def compare(self, new: Observations, levels: tuple[float, float] | None = None) -> Comparison:
        """At each point, for the margin that came nearest to failure, in units of its spread."""
        members, found = self.extreme.members, []
        nearness = _slack(new.y, self.extreme.sign, levels) / spread(members.y)
        for row, column in enumerate(nearness.argmin(1).tolist()):
            member = self.member(column)
            own = member.compare(new[row : row + 1].margins(column), levels)
            unit = spread(member.warp(members.y[column]))
            found.append(torch.stack(list(vars(own).values())) / unit)
        return Comparison(*torch.cat(found, 1))

    def member(self, column: int) -> FittedSurrogate:
        """One margin's own surrogate, in which it has the kernel that suits it best."""
        members = self.extreme.members
        (group,) = members.groups(torch.tensor([column], device=members.y.device))
        return group.surrogate(members.y[column])


@dataclass(frozen=True)
class SharedKriging(Surrogate[ArrayState]):
    """The surrogate of the least of many margins, or with a `sign` of −1 the greatest.

    New runs lie where Pf is most in doubt. So each step has `single` fit the margin that was
    most critical there, and keeps those kernels, old or new, that suit such margins best.
    """

    single: Surrogate[Any]
    sign: int

    def least_points(self, dim: int) -> int:
        return self.single.least_points(dim)

    def fit(
        self, training: TrainingData, state: ArrayState | None
    ) -> tuple[FittedSurrogate, ArrayState]:
        training = _with_axes(self._affordable(training))
        kernels = self._restored(training, state) if state else {}
        nearness = _slack(training.y, self.sign, training.levels) / spread(training.y.T)
        nearness[:, (training.y == training.y[0]).all(0)] = torch.inf  # Constant margins.
        new = nearness[state.count :] if state else nearness.median(0, True).values
        (n, dim), compared = training.u.shape, state.compared if state else 0
        for column in _latest(new, _MOST_SEARCHES):
            listed = list(kernels)
            order = _log_likelihoods(listed, training, [column]).flatten().argsort().tolist()
            # A search starts from the likeliest kernel of its kind: with a bend, or without.
            starts = {bool(listed[k].bend): kernels[listed[k]].surrogate for k in order}
            kinds = [bool(order and listed[order[-1]].bend)]
            # On one margin a slanted direction fits as well as a bend does. So both are fitted
            # now and then, and the likelihood of the other margins decides.
            if n >= max(_GROWTH * compared, _POINTS_PER_BEND * dim + _DESIGN):
                kinds, compared = [not kinds[0], *kinds], n
            for bends in kinds:
                fitted, found = self.single.fit(_one(training, column, bends), starts.get(bends))
                kernels[SharedKernel(fitted, training)] = KernelState(column, found)
        critical = sorted({*_latest(nearness, _CRITICAL), *(k.column for k in kernels.values())})
        kept = _worth_keeping(list(kernels), _log_likelihoods(list(kernels), training, critical))
        return self._joined(training, kept), ArrayState(tuple(map(kernels.pop, kept)), n, compared)

    def rebuild(self, training: TrainingData, state: ArrayState) -> FittedSurrogate:
        training = _with_axes(self._affordable(training))
        return self._joined(training, list(self._restored(training, state)))

    def _affordable(self, training: TrainingData) -> TrainingData:
        """With bounds only for the most critical margins that have enough values for a trend."""
        if not training.is_censored:
            return training
        count = training.observed.are(Kind.VALUE).sum(0)
        eligible = (count < len(training.y)) & (count >= self.single.least_points(training.dim))
        slack = _slack(training.y, self.sign, training.levels)
        # Many margins can share a floor, so their mean distance from it breaks the tie.
        nearness = (slack.amin(0) + 0.1 * slack.mean(0)) / spread(training.y.T)
        ranks = nearness.masked_fill(~eligible, torch.inf).argsort().argsort()
        return training.with_stand_ins(eligible & (ranks < _MOST_CENSORED))

    def _restored(self, data: TrainingData, state: ArrayState) -> dict[SharedKernel, KernelState]:
        return {
            SharedKernel(self.single.rebuild(_one(data, each.column), each.surrogate), data): each
            for each in state.kernels
        }

    def _joined(self, training: TrainingData, kernels: list[SharedKernel]) -> ArraySurrogate:
        members = Members(kernels, training.u, training.y.T.contiguous())
        extreme, last = Extreme(members, self.sign, training.levels), kernels[-1].fitted
        count = f"{len(kernels)} kernels, the latest being" if len(kernels) > 1 else "one kernel:"
        description = f"{len(members.y):,} margins on {count} {last.description}"
        noise = last.noise / float(spread(kernels[-1].source.y)) ** 2
        window = None
        if training.is_censored:
            low, high = (end / spread(members.y).clamp(min=1e-300) for end in training.window)
            window = float(low.max()), float(high.min())
        scatter = next(filter(None, (each.fitted.scatter for each in reversed(kernels))), None)
        return ArraySurrogate(
            extreme, description, noise=noise, scatter=scatter, remark=last.remark, window=window
        )


def _slack(y: Tensor, sign: int, levels: tuple[float, float] | None) -> Tensor:
    """The margins (n × m) times `sign`, so that the least in each row is the one that governs.

    With `levels`, they are measured from the level in that range nearest to the governing value.
    """
    if levels is None:
        return sign * y
    return sign * (y - (sign * (sign * y).amin(1, True)).clamp(*levels))


def _with_axes(training: TrainingData) -> TrainingData:
    """With the principal axes of the margins' slopes, and the margins' mean."""
    features = training.features[training.physical_space]
    z, y = features(training.u), training.y
    slope = slopes(z, y)
    # A margin's slope divided by its value at the medians is 1 / β, so critical ones weigh most.
    centre, steepness = y.mean(0) - z.mean(0) @ slope, slope.norm(dim=0)
    centre -= centre.clamp(*training.levels or (0, 0))
    scaled = (slope / centre.abs().maximum(steepness)).nan_to_num(0)
    scaled = scaled * scaled.norm(dim=0)
    squares, axes = torch.linalg.eigh(scaled @ scaled.T)
    principal = PrincipalAxes(features, axes, squares.clamp(min=0).sqrt())
    mean = (y - y.mean(0)) @ spread(y.T).reciprocal() / y.shape[1]
    return replace(training, principal=principal, array_mean=mean)


def _one(training: TrainingData, column: int, bends: bool = False) -> TrainingData:
    """The data of one margin, for a fit whose kernel the others can share."""
    mean = training.array_mean if bends else None
    return replace(training.margins(column), shared=True, array_mean=mean)


def _latest(nearness: Tensor, count: int) -> list[int]:
    """The last `count` distinct margins that were the most critical at some run, oldest first."""
    return list(dict.fromkeys(nearness.argmin(1).flip(0).tolist()))[:count][::-1]


def _log_likelihoods(kernels: list[SharedKernel], data: TrainingData, columns: list[int]) -> Tensor:
    """The log likelihood of each of those margins under each kernel, as kernels × margins."""
    y, index = data.y[:, columns].T, torch.tensor(columns, device=data.y.device)
    fits = [kernel.fit(y, index).log_likelihood for kernel in kernels]
    return torch.stack(fits).nan_to_num(-1e100, neginf=-1e100) if fits else y[:0]


def _worth_keeping(kernels: list[SharedKernel], log_likelihoods: Tensor) -> list[SharedKernel]:
    """Drops the least useful kernel, as long as it adds little or there are too many."""
    kept = list(range(len(kernels)))
    while len(kept) > 1:
        best, second = log_likelihoods[kept].topk(2, dim=0).values
        losses = {k: float((best - second)[log_likelihoods[k] == best].sum()) for k in kept}
        # The newest kernel gets a bonus, since dropping it would waste the latest search.
        losses[kept[-1]] += _OWN_KERNEL
        bent = [k for k in kept if kernels[k].bend]
        crowded = len(bent) > _MOST_BENT
        least = min(bent if crowded else kept, key=losses.__getitem__)
        if not (crowded or len(kept) > _MOST_KERNELS or losses[least] < _OWN_KERNEL):
            break
        kept.remove(least)
    return [kernels[k] for k in kept]
