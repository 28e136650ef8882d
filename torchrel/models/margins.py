"""Fits one margin, after checking the last step's surrogate on the values that are new."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property

from torchrel.models.calibration import Record, Widened
from torchrel.models.choice import AutoKriging
from torchrel.models.posteriors import Field
from torchrel.models.surrogates import Fitted, FixedKriging, Memory, OwnModel, Samples
from torchrel.models.updates import PoolCache

Surrogate = AutoKriging | FixedKriging | OwnModel

# In deviations: the error that all points are taken to share, however even the record.
LEAST_BIAS = 0.2
# A value predicted this many deviations from zero says little about Pf, unless it turns out to be
# under this share of the prediction.
_BESIDE_THE_POINT, _SHORTFALL = 5.0, 0.7
# An error of this many deviations, and this share of a typical value, is a shock.
_SHOCK, _SHOCK_SIZE = 8.0, 0.2


@dataclass(frozen=True)
class Distrust:
    """The errors of one margin's surrogate that its own posterior leaves out."""

    rivals: tuple[tuple[float, Field], ...] = ()
    """Other posteriors that the data allow, with their probabilities."""
    bias: float = 0.0
    """The size of an error that all points share, in deviations."""
    shocked: bool = False
    """Whether g has ever been far from all that the surrogate expected, as at a new mode."""


@dataclass(frozen=True)
class Margin:
    """A fitted surrogate, and its record if the stopping rule holds it to one."""

    fitted: Fitted
    record: Record | None
    shocked: bool
    memory: Memory

    @cached_property
    def field(self) -> Field:
        return _widened(self.fitted, self.record or Record())

    def through(self, cache: PoolCache) -> "Margin":
        return replace(self, fitted=self.fitted.through(cache))

    @property
    def distrust(self) -> Distrust:
        """Errors that lean one way do not average out along the limit state, as random ones do."""
        bias = 0.0 if self.record is None else math.hypot(self.record.lean, LEAST_BIAS)
        return Distrust(self.fitted.rivals, bias, self.shocked)


def _widened(fitted: Fitted, record: Record) -> Field:
    if fitted.warp is None or record.widening == 1:
        return fitted.field
    return Widened(fitted.field, record, fitted.warp.c)


def fit_margin(surrogate: Surrogate, samples: Samples, memory: Memory, checked: bool) -> Margin:
    record, count = Record(**memory.get("record", {})), memory.get("count", 0)
    if checked and 0 < count < len(samples.y):
        before = surrogate._recall(samples.first(count), memory["surrogate"])
        record = _extended(record, before, samples, count)
    fitted, state = surrogate._fit(samples, memory.get("surrogate", {}))
    if fitted.warp is None:
        record = Record()
    kept = {name: list(values) for name, values in asdict(record).items()}
    memory = {"record": kept, "count": len(samples.y), "surrogate": state}
    large = _SHOCK_SIZE * float(samples.y.abs().quantile(0.75))
    pairs = zip(record.errors, record.sizes, strict=True)
    shocked = any(abs(error) > _SHOCK and size > large for error, size in pairs)
    return Margin(fitted, record if checked else None, shocked, memory)


def _extended(record: Record, before: Fitted, samples: Samples, count: int) -> Record:
    """With the errors of `before` on the samples after the first `count`."""
    if before.warp is None:
        return record
    u, value = samples.u[count:], before.warp(samples.y[count:])
    mean, std = before.field.marginals(u)
    spread = (std.square() + before.noise).sqrt()
    widened = spread * record.factor(std * before.warp.c)
    telling = (mean.abs() < _BESIDE_THE_POINT * widened) | (value / mean < _SHORTFALL)
    error = (value - mean)[telling]
    return Record(
        [*record.errors, *(error / spread[telling]).tolist()],
        [*record.sizes, *(error.abs() * before.warp.c).tolist()],
        [*record.rows, *(count + telling.nonzero()[:, 0]).tolist()],
    )
