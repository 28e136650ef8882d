"""What a surrogate must do: turn the evaluations of one margin into a posterior."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from torchrel._base import HOST, Kind, Observations, State
from torchrel.models.adapters.kriging import kriging_of
from torchrel.models.adapters.posteriors import Posterior, Shifted, posterior_of
from torchrel.models.adapters.scatter import Scatter, Scattered
from torchrel.models.adapters.updates import CachedPosterior, LastFit, PoolCache
from torchrel.models.adapters.wrapped import PosteriorModel
from torchrel.models.gp import Form, Process, TrainingData
from torchrel.models.gp.likelihood import Solution
from torchrel.models.gp.warps import NO_WARP, Warp
from torchrel.models.parts.coarse import CoarseTrend, coarse_term
from torchrel.models.parts.noise import Noise

S = TypeVar("S", bound=State | None)

# A bound that was predicted to hold by this many deviations, or with a probability of 3 in 4, says
# little about the prediction's error.
_UNINFORMATIVE = 0.7
# Noise under this share of a large value of g comes from floating-point errors or from the nugget.
_SLIGHT = 2e-4


@dataclass(frozen=True)
class Comparison:
    """Values and their predictions, in the posterior's units. `spread` is `std` with the noise.

    `side` is positive where `value` is only a lower bound, negative for an upper one, and else 0.
    """

    value: Tensor
    mean: Tensor
    std: Tensor
    spread: Tensor
    side: Tensor

    def completed(self, deviation: Tensor) -> "Comparison":
        """A copy with a value in place of each bound, for errors of the given `deviation`.

        That value's error is the root mean square of those that the bound allows. So a bound at the
        prediction leaves the deviation as it is, and one that the prediction violates is an error
        of at least that size. The value is NaN if the run says little about the error.
        """
        if not self.side.any():
            return self
        side = self.side.sign()
        score = side * (self.mean - self.value) / deviation
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-score / math.sqrt(2))
        error = side * deviation * (1 - score * hazard).sqrt()
        error = error.masked_fill(score > _UNINFORMATIVE, math.nan)
        return replace(self, value=torch.where(side == 0, self.value, self.mean + error))


@dataclass(frozen=True)
class FittedSurrogate:
    """A posterior whose sign is the margin's sign, over standard normal space."""

    posterior: Posterior
    description: str
    warp: Warp = NO_WARP
    """The map from g to what the posterior models."""
    noise: float = 0.0
    """The variance of a further evaluation about the posterior, near the limit state."""
    scatter: Scatter | None = None
    """That noise in detail, unless there is none or it is only rounding."""
    counts_scatter: bool = False
    """Whether Pf counts the scatter, so that a run is also worth what it says about its size."""
    sign_only: bool = False
    """Whether only the posterior's sign means anything, as for a classifier."""
    last_fit: LastFit | None = None
    """Set if the parameters may stay the same in the next step, so that a `PoolCache` can help."""
    unresolved: Tensor | None = None
    """Points to run, because a piece of g has too few points to determine its gradient."""
    sparsest_rows: tuple[int, ...] = ()
    """The rows of the data in the smallest piece or branch, which no other data confirm."""
    form: Form | None = None
    remark: str = ""
    """A note on noise or rounding that was not declared. It follows the name of the margin."""
    own_model: Model | None = None
    """The BoTorch model, if it is not to be built from the posterior."""
    window: tuple[float, float] | None = None
    """If runs have given bounds: the posterior's range in which a further run gives a value."""

    @staticmethod
    def of(fit: Solution) -> "FittedSurrogate":
        extra, warp, window = fit.form[CoarseTrend.slot], fit.warp(), None
        process = extra.process(fit) if isinstance(extra, CoarseTrend) else fit.process()
        if fit.sites is not None:
            ends = torch.stack(fit.training.window)
            low, high = torch.where(ends.isinf(), ends, warp(ends)).tolist()
            window = low, high
        fields = process, fit.form.describe(), warp, *noise_of(fit, process)
        return FittedSurrogate(*fields, form=fit.form, window=window)

    @property
    def divides(self) -> bool:
        """Whether it has a kink or a jump between regions."""
        return self.form is not None and self.form.divides

    def noise_at(self, u: Tensor) -> Tensor | float:
        """The variance of a further evaluation at each of the points `u`."""
        return self.noise if self.scatter is None else self.noise * self.scatter.shape(u)

    @cached_property
    def scattered(self) -> "FittedSurrogate":
        """The surrogate of g with its scatter, whose normal score is a further, last coordinate."""
        return replace(self, posterior=self._with_scatter(), last_fit=None)

    def _with_scatter(self) -> Posterior:
        return Scattered(self.posterior, self.scatter)

    def model(self) -> Model:
        """The surrogate as a BoTorch model, which only a result or a user's criterion needs."""
        if self.own_model is not None:
            return self.own_model
        if not isinstance(self.posterior, Process) or coarse_term(self.posterior):
            return PosteriorModel(self.posterior)
        return kriging_of(self.posterior, None if self.window is None else self.noise)

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        """Quantiles of g at `u`, L × N × margins, for L `levels` (L × 1) of the normal score."""
        mean, std = self.posterior.marginals(u)
        band = (mean + levels * std).unsqueeze(-1)
        return torch.full_like(band, torch.nan) if self.sign_only else self.warp.inverse(band)

    def median(self, u: Tensor) -> Tensor:
        """The predicted g at each point."""
        return self.band(u, u.new_zeros(1, 1))[0, :, 0]

    def at_level(self, level: float) -> Posterior:
        """A posterior with the sign of g − `level`."""
        if self.sign_only:
            raise ValueError("A surrogate that has learnt only the sign of g has no other levels.")
        return Shifted(self.posterior, self.warp.of_number(level))

    def compare(
        self, new: Observations, levels: tuple[float, float] | None = None
    ) -> "Comparison | None":
        """Its predictions beside the `new` observations, unless it predicts only their signs.

        With `levels`, both are relative to the level in that range nearest to the prediction.
        """
        if self.sign_only:
            return None
        mean, std = self.posterior.marginals(new.x)
        value, spread = self.warp(new.y), (std.square() + self.noise_at(new.x)).sqrt()
        value = value.masked_fill(new.are(Kind.MISSING), math.nan)
        side = new.are(Kind.ABOVE).to(mean) - new.are(Kind.AT_MOST).to(mean)
        zero = 0.0 if levels is None else mean.clamp(*map(self.warp.of_number, levels))
        return Comparison(value - zero, mean - zero, std, spread, side)

    def through(self, cache: PoolCache) -> "FittedSurrogate":
        """The same posterior, at less cost on a pool that stays the same from step to step."""
        if self.last_fit is None:
            return self
        cached = CachedPosterior(cast(Process, self.posterior), self.last_fit, cache)
        return replace(self, posterior=cached)


def noise_of(fit: Solution, process: Process) -> tuple[float, Scatter | None]:
    """The `noise` and the `scatter` of a surrogate, from its `fit` and the `process` of that."""
    ratios, part, training = fit.equations.noise_ratios, fit.form[Noise.slot], fit.training
    if ratios is None or not isinstance(part, Noise):
        return 0.0, None
    # Where the noise is uneven, that at the limit state is what counts.
    row = int(fit.warped.abs().masked_fill(~training.observed.are(Kind.VALUE), math.inf).argmin())
    variance, steps = float(ratios[row]) * fit.variance, training.rounding
    deviation = fit.warp().c * math.sqrt(variance)
    # Rounding has a deviation of 0.29 steps. Noise that nobody declared must clearly exceed that.
    if training.noise_declared:
        is_scatter = steps is None or deviation > steps.min() / 2
    else:
        exceeds_rounding = steps is None or deviation >= steps.max()
        is_scatter = exceeds_rounding and not is_slight(deviation, training)
    shape, is_known = part.shape(fit, row), training.observed.noise is not None
    scatter = Scatter(process, process.observed, training.u, variance, shape, is_known)
    return variance, scatter if is_scatter else None


def is_slight(deviation: float, training: TrainingData) -> bool:
    """Whether noise of that `deviation`, in the units of g, is too small to report."""
    return deviation < _SLIGHT * float(training.y.abs().quantile(0.75))


class Surrogate(ABC, Generic[S]):
    """A kind of surrogate, which hands a state of type S from fit to fit."""

    @property
    def shares_kernels(self) -> bool:
        """Whether a fit to `shared` data is our Kriging, whose kernel other margins can take."""
        return True

    @property
    def takes_bounds(self) -> bool:
        """Whether it learns from a bound as such. Otherwise values stand in for the bounds."""
        return True

    def check(self, dim: int, angles: int = 0) -> None:
        """Refuse settings that do not suit `dim` inputs, of which `angles` are periodic."""

    @abstractmethod
    def least_points(self, dim: int) -> int:
        """How many values the first fit needs."""

    @abstractmethod
    def fit(self, training: TrainingData, state: S | None) -> tuple[FittedSurrogate, S]:
        """Search from the last fit's `state`, if there was one."""

    @abstractmethod
    def rebuild(self, training: TrainingData, state: S) -> FittedSurrogate:
        """The surrogate that `fit` returned with `state`, without a search."""


def _starts_with(training: TrainingData, earlier: TrainingData) -> bool:
    start = training.observed[: len(earlier.y)]
    return torch.equal(start.x, earlier.u) and torch.equal(start.y, earlier.y)


@dataclass(frozen=True)
class OwnModel(Surrogate[None]):
    """A user's function from points (n × d) and values (n × 1) to a fitted BoTorch model."""

    build: Callable[[Tensor, Tensor], Model]
    device: torch.device = HOST
    _latest: list[tuple[TrainingData, FittedSurrogate]] = field(default_factory=list, compare=False)
    """Each margin's last fit. The next step tests it on the new values, and need not repeat it."""

    @property
    def shares_kernels(self) -> bool:
        return False

    @property
    def takes_bounds(self) -> bool:
        return False

    def least_points(self, dim: int) -> int:
        return 2

    def fit(self, training: TrainingData, state: None) -> tuple[FittedSurrogate, None]:
        fitted = self._built(training)
        others = [entry for entry in self._latest if not _starts_with(training, entry[0])]
        self._latest[:] = [*others, (training, fitted)]
        return fitted, None

    def rebuild(self, training: TrainingData, state: None) -> FittedSurrogate:
        for earlier, fitted in self._latest:
            if len(earlier.y) == len(training.y) and _starts_with(training, earlier):
                return fitted
        return self._built(training)

    def _built(self, training: TrainingData) -> FittedSurrogate:
        observed = training.with_stand_ins().observed
        with torch.enable_grad():
            u, y = (part.to(self.device, copy=True) for part in (observed.x, observed.y))
            model = self.build(u, y.unsqueeze(1))
        fitted = FittedSurrogate(posterior_of(model), type(model).__name__, own_model=model)
        if not training.noise_declared:
            return fitted
        known, (mean, std) = observed.noise, fitted.posterior.marginals(training.u)
        # The model's own noise is hidden in its likelihood, but its residuals show it.
        squares = (observed.y - mean).square() + std.square() if known is None else known
        variance = float(squares.mean())
        if known is None and is_slight(float((observed.y - mean).std()), training):
            return fitted
        observed = replace(observed, noise=torch.full_like(mean, variance))
        is_known = known is not None
        scatter = Scatter(fitted.posterior, observed, training.u, variance, is_known=is_known)
        return replace(fitted, noise=variance, scatter=scatter)
