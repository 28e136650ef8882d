"""Fits one margin, after checking the last step's surrogate on the values that are new."""

import math
from dataclasses import dataclass

from torchrel.models.choice import AutoKriging
from torchrel.models.fields import Adjusted, Field
from torchrel.models.surrogates import Fitted, FixedKriging, Memory, OwnModel, Samples
from torchrel.study.verdict import Distrust

Surrogate = AutoKriging | FixedKriging | OwnModel

# A standardised error counts at most this much, and less by this factor with each later one.
_LARGEST_ERROR, _FORGETTING = 6.0, 0.75
# The lean of the errors needs a longer record, and is never taken to be under this.
_BIAS_FORGETTING, LEAST_BIAS = 0.9, 0.2
# A value predicted this many deviations from zero, on the right side, says little about Pf.
_BESIDE_THE_POINT = 5.0


@dataclass(frozen=True)
class Margin:
    """A fitted surrogate, with its record of errors."""

    fitted: Fitted
    errors: list[float]
    """Of each value that was predicted before it was learnt, in the prediction's deviations."""
    memory: Memory
    checked: bool
    """Whether the stopping rule wants the surrogate held to its record."""

    @property
    def _record(self) -> list[float]:
        errors = self.errors if self.fitted.warp is not None else []
        return [math.copysign(min(abs(error), _LARGEST_ERROR), error) for error in errors]

    @property
    def widening(self) -> float:
        """The factor on the surrogate's deviations that its recent errors call for."""
        mean_square = 1.0
        for error in self._record:
            mean_square += (1 - _FORGETTING) * (error**2 - mean_square)
        return max(math.sqrt(mean_square), 1.0)

    @property
    def distrust(self) -> Distrust:
        """Errors that lean one way do not average out over the limit state, as the posterior's do."""
        lean = 0.0
        for error in self._record:
            lean += (1 - _BIAS_FORGETTING) * (error - lean)
        bias = math.hypot(lean / self.widening, LEAST_BIAS) if self.checked else 0.0
        return Distrust(self.fitted.rivals, bias)

    @property
    def field(self) -> Field:
        return Adjusted(self.fitted.field, widening=self.widening)


def fit_margin(surrogate: Surrogate, samples: Samples, memory: Memory, checked: bool) -> Margin:
    errors, count = memory.get("errors", []), memory.get("count", 0)
    if checked and 0 < count < len(samples.y):
        before = surrogate._recall(samples.first(count), memory["surrogate"])
        if before.warp is not None:
            mean, std = before.field.marginals(samples.u[count:])
            spread = (std.square() + before.noise).sqrt()
            value = before.warp(samples.y[count:])
            telling = (mean.abs() < _BESIDE_THE_POINT * spread) | (mean * value <= 0)
            errors = errors + ((value - mean) / spread)[telling].tolist()
    fitted, state = surrogate._fit(samples, memory.get("surrogate", {}))
    return Margin(
        fitted, errors, {"errors": errors, "count": len(samples.y), "surrogate": state}, checked
    )
