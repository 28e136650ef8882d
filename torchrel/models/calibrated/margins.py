"""Fits one margin, after checking the last step's surrogate on the values that are new."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from msgspec import structs
from torch import Tensor

from torchrel._base import Kind, State
from torchrel.models.adapters.posteriors import Posterior
from torchrel.models.adapters.updates import PoolCache
from torchrel.models.arrays.shared import ArrayState, ArraySurrogate
from torchrel.models.calibrated.calibration import PredictionErrors, Widened, least_widening
from torchrel.models.gp import TrainingData, spread
from torchrel.models.gradients.search import SlopeState, WithoutSlopes
from torchrel.models.gradients.surrogates import Pieces
from torchrel.models.interface.surrogates import Comparison, FittedSurrogate, Surrogate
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
# An error of this many deviations, and this share of a large value of g, is a gross one.
_GROSS_ERROR, _GROSS_SIZE = 8.0, 0.2
# One gradient determines a plane. A fit to a few is widened like one to values in so many inputs.
_DIM_WITH_GRADIENTS = 5
# Such a fit errs grossly on its first few runs whatever g is like, which is no sign of a new mode.
_EARLY_RUNS = 7


@dataclass(frozen=True)
class ModelUncertainty:
    """The errors of one margin's surrogate that its own posterior leaves out."""

    bias: float = 0.0
    """The size of an error that all points share, in deviations."""
    gross_error: bool = False
    """Whether g has ever been far from all that the surrogate expected, as at a new mode."""
    smooth: bool = False
    """Whether nothing has suggested a kink or a jump."""
    unresolved: Tensor | None = None
    """See `FittedSurrogate`."""
    foreseen: Tensor | None = None
    """The points of the runs near the limit state that were predicted within their error bars."""
    valued_side: int = 0
    """1 if failed runs give only the bound 0, −1 if safe ones do, and 0 if both or neither."""


class MarginState(State, frozen=True):
    surrogate: AutoState | FixedState | ArrayState | SlopeState | WithoutSlopes | None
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
        return [*self.state.mispredicted, *self.fitted.apart]

    @cached_property
    def posterior(self) -> Posterior:
        plain = self.fitted.posterior if self.level is None else self.fitted.at_level(self.level)
        if self.fitted.sign_only or self.past.widening == 1:
            return plain
        return Widened(plain, self.past, self.fitted.warp.c)

    def at_level(self, level: float) -> "MarginSurrogate":
        """With a `posterior` that has the sign of g − `level`. `fitted` stays g's."""
        return replace(self, level=level)

    def member(self, column: int) -> "MarginSurrogate":
        """One of the margins that it stands for, with the past errors of them all."""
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
        count, known = state.count, len(past.errors)
        was_usual = past.widening < _USUAL_WIDENING * past.least
        before = surrogate.rebuild(training.first(count), state.surrogate)
        new = before.compare(training.observed[count:], training.levels)
        if new is not None:
            widened = new.spread * past.factor(new.std * before.warp.c)
            new = new.completed(widened)
            far = (new.value - new.mean).abs() > _MISPREDICTED * widened
            mispredicted += tuple((count + far.nonzero()[:, 0]).tolist())
            near = (new.mean.abs() < _FAR_FROM_ZERO * widened) | (new.value / new.mean < _SHORTFALL)
            past = _extended(past, new, near & ~new.value.isnan(), count, before.warp.c)
        surprising = was_usual and any(abs(error) > _GROSS_ERROR for error in past.errors[known:])
        training = replace(training, surprising=surprising)
    fitted, found = surrogate.fit(training, state.surrogate if state else None)
    if fitted.sign_only:
        past = PredictionErrors()
    elif calibrate:
        # A bound checks a fit less than a value does, and so counts half.
        count = (
            len(training.y) + len(training.values if training.y.dim() == 1 else training.y)
        ) // 2
        dim = (
            min(training.dim, _DIM_WITH_GRADIENTS)
            if isinstance(found, SlopeState)
            else training.dim
        )
        least = least_widening(count, dim)
        # Gradients can shrink the deviations by orders of magnitude, and the usual widening is
        # capped. Two such errors in a row are therefore taken at their full size.
        repeated = min(map(abs, past.errors[-2:])) if len(past.errors) > 1 else 0.0
        if isinstance(found, SlopeState) and repeated > _GROSS_ERROR:
            least = repeated
        past = replace(past, least=least)
    # An array's errors are in units of each margin's spread, and a large value is about three.
    large = _GROSS_SIZE * (float(training.y.abs().quantile(0.75)) if training.y.dim() == 1 else 3)
    first = _EARLY_RUNS if isinstance(found, SlopeState) else 0
    triples = zip(past.errors, past.sizes, past.rows, strict=True)
    gross = any(abs(e) > _GROSS_ERROR and size > large and k >= first for e, size, k in triples)
    # A bias does not average out along the limit state, as random errors do.
    bias = past.bias if calibrate else 0.0
    divided = isinstance(fitted, Pieces) or (fitted.form and fitted.form.divides)
    smooth = not gross and not fitted.sign_only and not divided
    rows = [row for row, error in zip(past.rows, past.errors, strict=True) if abs(error) < _USUAL]
    side = _valued_side(training) if training.is_censored and not fitted.sign_only else 0
    uncertainty = ModelUncertainty(bias, gross, smooth, fitted.unresolved, training.u[rows], side)
    state = MarginState(found, len(training.y), past, mispredicted)
    return MarginSurrogate(fitted, state, uncertainty)


def _valued_side(training: TrainingData) -> int:
    """See `ModelUncertainty`. With other levels than 0, a bound there hides no limit state."""
    at_zero, are = (training.y == 0) & (training.levels is None), training.observed.are
    return int((at_zero & are(Kind.AT_MOST)).any()) - int((at_zero & are(Kind.ABOVE)).any())


def _extended(
    past: PredictionErrors, new: Comparison, counted: Tensor, count: int, unit: float
) -> PredictionErrors:
    """`past`, with the errors of the `new` values that the mask `counted` picks.

    Those values follow the first `count`, and one of the posterior's units is `unit` of g's.
    """
    error = (new.value - new.mean)[counted]
    return PredictionErrors(
        (*past.errors, *(error / new.spread[counted]).tolist()),
        (*past.sizes, *(error.abs() * unit).tolist()),
        (*past.rows, *(count + counted.nonzero()[:, 0]).tolist()),
    )
