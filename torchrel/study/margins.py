"""Fits one margin, after checking the last step's surrogate on the values that are new."""

from dataclasses import dataclass

from torchrel.models.choice import AutoKriging
from torchrel.models.fields import Adjusted, Field
from torchrel.models.surrogates import Fitted, FixedKriging, Memory, OwnModel, Samples
from torchrel.study.interval_stop import widening

Surrogate = AutoKriging | FixedKriging | OwnModel


@dataclass(frozen=True)
class Margin:
    """A fitted surrogate, with its record of errors."""

    fitted: Fitted
    errors: list[float]
    """Of each value that was predicted before it was learnt, in the prediction's deviations."""
    memory: Memory

    @property
    def widening(self) -> float:
        return 1.0 if self.fitted.warp is None else widening(self.errors)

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
            errors = errors + ((before.warp(samples.y[count:]) - mean) / spread).tolist()
    fitted, state = surrogate._fit(samples, memory.get("surrogate", {}))
    return Margin(fitted, errors, {"errors": errors, "count": len(samples.y), "surrogate": state})
