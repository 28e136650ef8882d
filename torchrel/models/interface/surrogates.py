"""What a surrogate must do: turn the evaluations of one margin into a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Generic, TypeVar, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel._base.devices import HOST
from torchrel._base.state import State
from torchrel.models.adapters.kriging import kriging_of
from torchrel.models.adapters.posteriors import Posterior, Shifted, posterior_of
from torchrel.models.adapters.updates import LastFit, PoolCache
from torchrel.models.gp.forms import Form
from torchrel.models.gp.likelihood import LikelihoodValue
from torchrel.models.gp.process import Prior, Process
from torchrel.models.gp.warps import NO_WARP, Warp
from torchrel.models.interface.rounding import rounding_steps
from torchrel.models.shapes.terms import Features

# Points are scattered if some input differs between this share of them.
_SCATTERED = 0.7

S = TypeVar("S", bound=State | None)


@dataclass(frozen=True)
class PrincipalAxes:
    """Features turned onto the `axes` (d × d) along which many margins vary, by these `sizes`.

    A structure's nonlinearity comes with its response, so it lies mostly along the first few.
    """

    features: Features
    axes: Tensor
    sizes: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        return self.features(u) @ self.axes.to(u)


@dataclass(frozen=True)
class TrainingData:
    """Values `y` of one margin (n) or many (n × m) at standard normal points `u` (n × d)."""

    u: Tensor
    y: Tensor
    noise: float | str | None = None
    """The deviation of the noise in `y`, "estimate", or None."""
    physical: Features | None = None
    """The map to scaled physical values, unless those are `u` itself."""
    discrete: tuple[int, ...] = ()
    """The columns of discrete inputs."""
    surprising: bool = False
    """Whether a new value was far from its prediction, so that any form may now be the best."""
    smooth: bool = False
    """Whether the surrogate must be one Kriging, whose kernel other margins can share."""
    principal: "PrincipalAxes | None" = None
    common: Tensor | None = None
    """For a member of an array that is to have a bend: the members' mean, in their spreads."""
    levels: tuple[float, float] | None = None
    """If limit states are wanted at all levels of g in a range, and not at 0: that range."""

    def first(self, count: int) -> "TrainingData":
        return replace(self, u=self.u[:count], y=self.y[:count])

    @cached_property
    def rounding(self) -> Tensor | None:
        """The step that each value was rounded to, if they were."""
        # At the points of a lattice, exact values can lie on a grid too.
        distinct = (self.u.sort(0).values.diff(dim=0) > 0).sum(0).max()
        return rounding_steps(self.y) if distinct > _SCATTERED * len(self.u) else None

    @property
    def known_noise(self) -> Tensor | None:
        if self.noise is None or isinstance(self.noise, str):
            return None
        return torch.full_like(self.y, self.noise**2)


@dataclass(frozen=True)
class Comparison:
    """Values and their predictions, in the posterior's units. `spread` includes the noise."""

    value: Tensor
    mean: Tensor
    std: Tensor
    spread: Tensor


@dataclass(frozen=True)
class FittedSurrogate:
    """A posterior whose sign is the margin's sign, over standard normal space."""

    posterior: Posterior
    description: str
    model: Callable[[], Model]
    """Builds the BoTorch model, which only a result needs."""
    warp: Warp | None = NO_WARP
    """From g to what the posterior models. None if it has learnt from the sign of g alone."""
    noise: float = 0.0
    """The variance of a further evaluation about the posterior."""
    rivals: tuple[tuple[float, "FittedSurrogate"], ...] = ()
    """Other surrogates that the data allow, with their probabilities."""
    last_fit: LastFit | None = None
    """For a process whose prior may outlast a step."""
    unresolved: Tensor | None = None
    """Points without which the posterior understates its doubt about a part of g."""
    apart: tuple[int, ...] = ()
    """The rows of a small piece or branch that nothing but they speak for."""
    form: Form | None = None
    scatter: str = ""
    """What it has found of noise or rounding that was not declared, as the rest of a sentence."""

    @staticmethod
    def of(form: Form, point: LikelihoodValue, u: Tensor, features: Features) -> "FittedSurrogate":
        prior = Prior(point.covariance, form.trend, point.variance, features)
        process = Process(prior, u, point.warped, point.noise)
        # Where the noise is uneven, that at the limit state is what counts.
        noise = float((point.noise + torch.zeros_like(point.warped))[point.warped.abs().argmin()])
        return FittedSurrogate(
            process,
            form.describe(),
            partial(kriging_of, form, process),
            point.warp,
            noise,
            form=form,
        )

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        """g at L `levels` (L × 1) of deviations from its median, as L × N × margins."""
        mean, std = self.posterior.marginals(u)
        band = (mean + levels * std).unsqueeze(-1)
        return torch.full_like(band, torch.nan) if self.warp is None else self.warp.inverse(band)

    def median(self, u: Tensor) -> Tensor:
        """The predicted g at each point."""
        return self.band(u, u.new_zeros(1, 1))[0, :, 0]

    def at_level(self, level: float) -> Posterior:
        """A posterior with the sign of g − `level`."""
        if self.warp is None:
            raise ValueError("A surrogate that has learnt only the sign of g has no other levels.")
        return Shifted(self.posterior, self.warp.of_number(level))

    def compare(
        self, u: Tensor, y: Tensor, levels: tuple[float, float] | None = None
    ) -> "Comparison | None":
        """Its predictions at `u` beside the values `y`, unless it predicts only their signs.

        With `levels`, both count from the level in that range that is nearest to the prediction.
        """
        if self.warp is None:
            return None
        mean, std = self.posterior.marginals(u)
        zero = 0.0 if levels is None else mean.clamp(*map(self.warp.of_number, levels))
        return Comparison(self.warp(y) - zero, mean - zero, std, (std.square() + self.noise).sqrt())

    def through(self, cache: PoolCache) -> "FittedSurrogate":
        """The same posterior, at less cost on a pool that stays the same from step to step."""
        if self.last_fit is None:
            return self
        return replace(self, posterior=cache.view(cast(Process, self.posterior), self.last_fit))


class Surrogate(ABC, Generic[S]):
    """A kind of surrogate, which hands a state of type S from fit to fit."""

    shares_kernels: ClassVar[bool] = True
    """Whether a fit to `smooth` data is a Kriging of ours, whose kernel other margins can take."""

    @abstractmethod
    def least_points(self, dim: int) -> int:
        """How many values the first fit needs."""

    @abstractmethod
    def fit(self, training: TrainingData, state: S | None) -> tuple[FittedSurrogate, S]:
        """Search from the last fit's `state`, if there was one."""

    @abstractmethod
    def rebuild(self, training: TrainingData, state: S) -> FittedSurrogate:
        """The surrogate that `fit` returned with `state`, without a search."""


def _itself(model: Model) -> Model:
    return model


@dataclass(frozen=True)
class OwnModel(Surrogate[None]):
    """A user's function from points (n × d) and values (n × 1) to a fitted BoTorch model."""

    build: Callable[[Tensor, Tensor], Model]
    device: torch.device = HOST
    shares_kernels: ClassVar[bool] = False

    def least_points(self, dim: int) -> int:
        return 2

    def fit(self, training: TrainingData, state: None) -> tuple[FittedSurrogate, None]:
        return self.rebuild(training, state), None

    def rebuild(self, training: TrainingData, state: None) -> FittedSurrogate:
        with torch.enable_grad():
            u, y = (part.to(self.device, copy=True) for part in (training.u, training.y))
            model = self.build(u, y.unsqueeze(1))
        noise = training.known_noise
        variance = 0.0 if noise is None else float(noise[0])
        name = type(model).__name__
        return FittedSurrogate(posterior_of(model), name, partial(_itself, model), noise=variance)
