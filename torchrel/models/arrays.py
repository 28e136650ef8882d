"""The surrogate of many margins that are learnt together."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from torchrel.models.choice import AutoState
from torchrel.models.fixed import FixedState
from torchrel.models.kriging import kriging_of
from torchrel.models.members import Extreme, Kernel, Members, spread
from torchrel.models.process import Process
from torchrel.models.state import State
from torchrel.models.surrogates import (
    Comparison,
    FittedSurrogate,
    PrincipalAxes,
    Surrogate,
    TrainingData,
)
from torchrel.models.terms import slopes
from torchrel.models.warps import Warp
from torchrel.models.wrapped import PosteriorModel

# Each kernel costs a sweep of the pool.
_MOST_KERNELS = 5
# In nats: a margin gets a kernel of its own if that suits it this much better than any other.
_OWN_KERNEL = 6.0
# A step searches the forms of at most this many margins.
_MOST_SEARCHES = 2


class KernelState(State, frozen=True):
    column: int
    """The margin that it was last fitted to."""
    surrogate: AutoState | FixedState


class ArrayState(State, frozen=True):
    kernels: tuple[KernelState, ...]
    """The one fitted longest ago comes first."""
    count: int


@dataclass(frozen=True)
class ArraySurrogate(FittedSurrogate):
    """Its posterior is that of the governing margin."""

    sources: tuple[FittedSurrogate, ...] = ()
    """The fit behind each kernel."""

    @property
    def extreme(self) -> Extreme:
        return cast(Extreme, self.posterior)

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        members = self.extreme.members
        return members.band(
            members.groups(torch.arange(len(members.y), device=u.device)), u, levels
        )

    def median(self, u: Tensor) -> Tensor:
        return self.extreme.median(u)

    def at_level(self, level: float) -> Extreme:
        return self.extreme.at_level(level)

    def compare(
        self, u: Tensor, y: Tensor, levels: tuple[float, float] | None = None
    ) -> Comparison:
        """At each point, for the margin that came nearest to deciding."""
        members, found = self.extreme.members, []
        columns = (_slack(y, self.extreme.sign, levels) / spread(members.y)).argmin(1).tolist()
        for point, values, column in zip(u.split(1), y, columns, strict=True):
            member = self.member(column)
            assert member.warp is not None
            own = member.compare(point, values[column].view(1), levels)
            found.append(
                torch.stack(list(vars(own).values())) / spread(member.warp(members.y[column]))
            )
        return Comparison(*torch.cat(found, 1))

    def member(self, column: int) -> FittedSurrogate:
        """One margin's own surrogate, in which it has the kernel that suits it best."""
        members = self.extreme.members
        groups = members.groups(torch.tensor([column], device=members.y.device))
        k, group = next((k, group) for k, group in enumerate(groups) if len(group.columns))
        source, shared, factor = (
            self.sources[k],
            members.kernels[k].process,
            float(group.scale) ** 2,
        )
        warp = Warp(members.kernels[k].warp.name, float(group.c))
        prior = replace(shared.prior, variance=factor * shared.prior.variance)
        process = Process(prior, shared.x, warp(members.y[column]), factor * shared.noise)
        assert source.form is not None
        model = partial(kriging_of, source.form, process)
        return FittedSurrogate(process, source.description, model, warp, factor * source.noise)


@dataclass(frozen=True)
class SharedKriging(Surrogate[ArrayState]):
    """For the least of many margins, or with a `sign` of −1 the greatest.

    New runs lie where Pf is most in doubt. So each step has `single` fit the margin that came
    nearest to deciding there, and either renews that margin's kernel or gives it one of its own.
    """

    single: Surrogate[Any]
    sign: int

    def least_points(self, dim: int) -> int:
        return self.single.least_points(dim)

    def fit(
        self, training: TrainingData, state: ArrayState | None
    ) -> tuple[FittedSurrogate, ArrayState]:
        training = _with_axes(training)
        states = list(state.kernels) if state else []
        sources = [self._source(training, each) for each in states]
        nearness = _slack(training.y, self.sign, training.levels) / spread(training.y.T)
        nearness[:, (training.y == training.y[0]).all(0)] = torch.inf  # They teach nothing.
        new = nearness[state.count :] if state else nearness.median(0, True).values
        for column in list(dict.fromkeys(new.argmin(1).tolist()))[-_MOST_SEARCHES:]:
            before = [_log_likelihood(source, training, column) for source in sources]
            k = before.index(max(before)) if before else None
            start = None if k is None else states[k].surrogate
            source, found = self.single.fit(_one(training, column), start)
            if k is not None:
                gain = _log_likelihood(source, training, column) - before[k]
                if gain < _OWN_KERNEL or states[k].column == column:
                    del states[k], sources[k]
            states, sources = [*states, KernelState(column, found)], [*sources, source]
        states, sources = states[-_MOST_KERNELS:], sources[-_MOST_KERNELS:]
        return self._joined(training, sources), ArrayState(tuple(states), len(training.y))

    def rebuild(self, training: TrainingData, state: ArrayState) -> FittedSurrogate:
        training = _with_axes(training)
        return self._joined(training, [self._source(training, each) for each in state.kernels])

    def _source(self, training: TrainingData, state: KernelState) -> FittedSurrogate:
        return self.single.rebuild(_one(training, state.column), state.surrogate)

    def _joined(self, training: TrainingData, sources: list[FittedSurrogate]) -> ArraySurrogate:
        members = Members(
            [_kernel(each) for each in sources], training.u, training.y.T.contiguous()
        )
        extreme, last = Extreme(members, self.sign, training.levels), sources[-1]
        kernels = f"{len(sources)} kernels, the latest being" if len(sources) > 1 else "one kernel:"
        description = f"{len(members.y):,} margins on {kernels} {last.description}"
        noise = last.noise / float(spread(cast(Process, last.posterior).y)) ** 2
        model = partial(PosteriorModel, extreme)
        return ArraySurrogate(
            extreme, description, model, noise=noise, scatter=last.scatter, sources=tuple(sources)
        )


def _slack(y: Tensor, sign: int, levels: tuple[float, float] | None) -> Tensor:
    """How far the margins (n × m) lie beyond 0, or the level that is nearest to their extreme."""
    if levels is None:
        return sign * y
    return sign * (y - (sign * (sign * y).amin(1, True)).clamp(*levels))


def _with_axes(training: TrainingData) -> TrainingData:
    features = training.physical or torch.nn.Identity()
    z, y = features(training.u), training.y
    slope = slopes(z, y)
    # Over its value at the medians, a margin's slope is the inverse of its distance to failure.
    centre, steepness = y.mean(0) - z.mean(0) @ slope, slope.norm(dim=0)
    centre -= centre.clamp(*training.levels or (0, 0))
    scaled = (slope / centre.abs().maximum(steepness)).nan_to_num(0)
    scaled = scaled * scaled.norm(dim=0)
    squares, axes = torch.linalg.eigh(scaled @ scaled.T)
    return replace(training, principal=PrincipalAxes(features, axes, squares.clamp(min=0).sqrt()))


def _one(training: TrainingData, column: int) -> TrainingData:
    return replace(training, y=training.y[:, column], smooth=True)


def _kernel(source: FittedSurrogate) -> Kernel:
    process, warp = cast(Process, source.posterior), cast(Warp, source.warp)
    return Kernel(process, warp, float(Warp.least_c(warp.name, warp.inverse(process.y))))


def _log_likelihood(source: FittedSurrogate, training: TrainingData, column: int) -> float:
    y = training.y[:, column].unsqueeze(0)
    return float(_kernel(source).fit(y, y[:, 0]).log_likelihood.nan_to_num(-torch.inf))
