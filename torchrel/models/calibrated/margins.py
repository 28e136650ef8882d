"""Fits one margin, after checking the last step's surrogate on the values that are new."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from msgspec import structs
from torch import Tensor

from torchrel._base import Kind, State
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.adapters.updates import PoolCache
from torchrel.models.arrays.shared import ArrayState, ArraySurrogate
from torchrel.models.calibrated.calibration import PredictionErrors, Widened, least_widening
from torchrel.models.gp import TrainingData, spread
from torchrel.models.gradients.search import GradientState, ValuesOnlyState
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate
from torchrel.models.selection.choice import AutoState
from torchrel.models.selection.fixed import FixedState

# The error at a point that was predicted `_FAR_FROM_ZERO` deviations from the limit state says
# little about Pf. It counts only if the value is under the share `_SHORTFALL` of the prediction.
_FAR_FROM_ZERO, _SHORTFALL = 5.0, 0.7
# An error of this many deviations casts doubt on the data that the prediction rested on.
_MISPREDICTED = 6.0
# Up to this many deviations, an error is one that the posterior allowed for.
_USUAL = 3.0
# A gross error restarts the search of forms only if the recent errors were under this many times
# their expected size. Otherwise a hard g would restart it at every step.
_USUAL_WIDENING = 2.0
# An error of this many deviations, and this share of a large value of g, is a gross one. It then
# suggests a new failure mode, and not merely a surrogate that was too sure of a detail.
_GROSS_ERROR, _GROSS_SIZE = 8.0, 0.2
# One gradient determines a plane. A fit to a few is widened like one to values in so many inputs.
_DIM_WITH_GRADIENTS = 5
# Such a fit errs grossly on its first few runs whatever g is like, which is no sign of a new mode.
_EARLY_RUNS = 7


@dataclass(frozen=True)
class ModelUncertainty:
    """The errors of one margin's surrogate that its own posterior leaves out."""

    bias: float = 0.0
    """An error that all points share, in deviations. It does not average out in Pf."""
    gross_error: bool = False
    """Whether g has ever been far from all that the surrogate expected, as at a new mode."""
    smooth: bool = False
    """Whether nothing has suggested a kink or a jump."""
    unresolved: Tensor | None = None
    """See `FittedSurrogate`."""
    foreseen: Tensor | None = None
    """The points of the runs near the limit state that were predicted within their error bars."""
    valued_side: int = 0
    """The sign of g at the runs that give values, if the others give only the bound 0. Else 0."""


class MarginState(State, frozen=True):
    surrogate: AutoState | FixedState | ArrayState | GradientState | ValuesOnlyState | None
    count: int
    """The number of values that it was fitted to."""
    past: PredictionErrors
    mispredicted: tuple[int, ...] = ()
    """The values that were far from their predictions, wherever they lay."""


@dataclass(frozen=True)
class MarginSurrogate:
    """A fitted surrogate, with its past errors if the stopping rule has it calibrated."""

    fitted: FittedSurrogate
    state: MarginState
    uncertainty: ModelUncertainty
    level: float | None = None
    """Where `posterior` changes its sign, if not at 0."""

    @property
    def past(self) -> PredictionErrors:
        return self.state.past

    @property
    def odd_rows(self) -> list[int]:
        """The outliers: values that were badly predicted, or that form a small piece of g."""
        return [*self.state.mispredicted, *self.fitted.sparsest_rows]

    @cached_property
    def posterior(self) -> Posterior:
        plain = self.fitted.posterior if self.level is None else self.fitted.at_level(self.level)
        if self.fitted.sign_only or self.past.widening == 1:
            return plain
        return Widened(plain, self.past, self.fitted.warp.c)

    def at_level(self, level: float) -> "MarginSurrogate":
        """A copy whose `posterior` has the sign of g − `level`. `fitted` still describes g."""
        return replace(self, level=level)

    def member(self, column: int) -> "MarginSurrogate":
        """The surrogate of one margin of an array, calibrated by the errors of the whole array."""
        if not isinstance(self.fitted, ArraySurrogate):
            return self
        fitted = self.fitted.member(column)
        unit = fitted.warp.c * float(spread(fitted.warp(self.fitted.extreme.members.y[column])))
        past = replace(self.past, sizes=tuple(unit * size for size in self.past.sizes))
        return MarginSurrogate(fitted, structs.replace(self.state, past=past), self.uncertainty)

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        """Calibrated quantiles of its margins at L normal scores `levels` (L × 1), as L × N × m."""
        if not isinstance(self.posterior, Widened):
            return self.fitted.band(u, levels)
        widened, plain = (each.marginals(u)[1] for each in (self.posterior, self.fitted.posterior))
        return self.fitted.band(u, levels * widened / plain)

    def scorer(self, u: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from some of its margins to their μ/σ at `u`, N × m."""
        if isinstance(self.fitted, ArraySurrogate):
            return self.fitted.extreme.members.scorer(u, self.past.factor)
        mean, std = self.posterior.marginals(u)
        return lambda _: (mean / std).unsqueeze(1)

    def through(self, cache: PoolCache) -> "MarginSurrogate":
        return replace(self, fitted=self.fitted.through(cache))


def fit_margin(
    surrogate: Surrogate[Any], training: TrainingData, state: MarginState | None, calibrate: bool
) -> MarginSurrogate:
    """Fit `surrogate` from the last step's `state`.

    With `calibrate`, the last step's fit first predicts the new values, and its errors are kept.
    """
    past, mispredicted = (state.past, state.mispredicted) if state else (PredictionErrors(), ())
    if calibrate and state and state.count < len(training.y):
        was_usual = past.widening < _USUAL_WIDENING * past.least
        past, mispredicted = _with_new_errors(surrogate, training, state)
        is_gross = any(abs(error) > _GROSS_ERROR for error in past.errors[len(state.past.errors) :])
        training = replace(training, surprising=was_usual and is_gross)
    fitted, found = surrogate.fit(training, state.surrogate if state else None)
    with_gradients = isinstance(found, GradientState)
    if fitted.sign_only:
        past = PredictionErrors()
    elif calibrate:
        past = replace(past, least=_least_widening(training, past, with_gradients))
    gross = _has_gross_error(training, past, _EARLY_RUNS if with_gradients else 0)
    smooth = not (gross or fitted.sign_only or fitted.divides)
    rows = [row for row, error in zip(past.rows, past.errors, strict=True) if abs(error) < _USUAL]
    bias, side = past.bias if calibrate else 0.0, 0 if fitted.sign_only else _valued_side(training)
    uncertainty = ModelUncertainty(bias, gross, smooth, fitted.unresolved, training.u[rows], side)
    state = MarginState(found, len(training.y), past, mispredicted)
    return MarginSurrogate(fitted, state, uncertainty)


def _with_new_errors(
    surrogate: Surrogate[Any], training: TrainingData, state: MarginState
) -> tuple[PredictionErrors, tuple[int, ...]]:
    """The state's `past` and `mispredicted`, after its fit has predicted the runs made since."""
    past, count = state.past, state.count
    before = surrogate.rebuild(training.first(count), state.surrogate)
    if (new := before.compare(training.observed[count:], training.levels)) is None:
        return past, state.mispredicted
    widened = new.spread * past.factor(new.std * before.warp.c)
    new = new.completed(widened)
    errors, rows = new.value - new.mean, count + torch.arange(len(widened), device=widened.device)
    near = (new.mean.abs() < _FAR_FROM_ZERO * widened) | (new.value / new.mean < _SHORTFALL)
    counted = near & ~new.value.isnan()
    past = PredictionErrors(
        (*past.errors, *(errors / new.spread)[counted].tolist()),
        (*past.sizes, *(errors.abs() * before.warp.c)[counted].tolist()),
        (*past.rows, *rows[counted].tolist()),
    )
    return past, (*state.mispredicted, *rows[errors.abs() > _MISPREDICTED * widened].tolist())


def _least_widening(training: TrainingData, past: PredictionErrors, with_gradients: bool) -> float:
    """The factor on the deviations that holds however small the recent errors were."""
    # A bound checks a fit less than a value does, and so counts half.
    count = (len(training.y) + len(training.values if training.y.dim() == 1 else training.y)) // 2
    if not with_gradients:
        return least_widening(count, training.dim)
    # Gradients can shrink the deviations by orders of magnitude, and the usual widening is capped.
    # Two gross errors in a row are therefore taken at their full size.
    if len(past.errors) > 1 and (repeated := min(map(abs, past.errors[-2:]))) > _GROSS_ERROR:
        return repeated
    return least_widening(count, min(training.dim, _DIM_WITH_GRADIENTS))


def _has_gross_error(training: TrainingData, past: PredictionErrors, first: int) -> bool:
    """Whether any run, from the row `first` on, was predicted with a gross error."""
    # An array's errors are in units of each margin's spread, and a large value is about three.
    large = _GROSS_SIZE * (float(training.y.abs().quantile(0.75)) if training.y.dim() == 1 else 3)
    triples = zip(past.errors, past.sizes, past.rows, strict=True)
    return any(abs(e) > _GROSS_ERROR and size > large and row >= first for e, size, row in triples)


def _valued_side(training: TrainingData) -> int:
    """See `ModelUncertainty`. With other levels than 0, a bound there hides no limit state."""
    at_zero, are = (training.y == 0) & (training.levels is None), training.observed.are
    return int((at_zero & are(Kind.AT_MOST)).any()) - int((at_zero & are(Kind.ABOVE)).any())
