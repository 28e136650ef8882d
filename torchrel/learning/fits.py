"""The surrogates of one step: one for each subsystem, and one for a region of failed runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrel._base import Subsystem
from torchrel.inputs.parametric.hull import Embedding
from torchrel.learning.method import Parts
from torchrel.learning.state import LearnerState
from torchrel.models.adapters.posteriors import Posterior, Projected
from torchrel.models.adapters.wrapped import PosteriorModel
from torchrel.models.arrays.shared import SharedKriging
from torchrel.models.calibrated.calibration import LEAST_BIAS
from torchrel.models.calibrated.margins import MarginSurrogate, ModelUncertainty, fit_margin
from torchrel.models.gp import TrainingData
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate
from torchrel.models.regions.classifier import ClassifierState
from torchrel.moments.systems import System
from torchrel.pools import Domain

# Some solvers mark an unbounded margin with a number like 1e30. Values from `_MARKER` on are
# replaced by `_MARKER_SIZE` times the largest ordinary one. A fit squares the values, so they are
# also kept between 1 / `_LARGEST_VALUE` and `_LARGEST_VALUE` in size.
_MARKER, _MARKER_SIZE, _LARGEST_VALUE = 1e20, 3.0, 1e100
# A huge value is no marker if other values come within this factor of it: g is then just steep.
_MARKER_GAP = 1e-10


@dataclass(frozen=True)
class Fits:
    """`system` joins the `subsystems`, and each has one of `margins`.

    They are read in the standard normal space of `domain`, and fail at or below `level`.
    """

    domain: Domain
    system: System
    subsystems: list[Subsystem]
    margins: list[MarginSurrogate]
    crashes: FittedSurrogate | None
    crash_state: ClassifierState | None
    embedding: Embedding | None = None
    """The map from that space to the one that they were fitted in, if the two differ."""
    level: float = 0.0

    def at_level(self, level: float) -> "Fits":
        return replace(self, margins=[each.at_level(level) for each in self.margins], level=level)

    @property
    def whole(self) -> System:
        """The system, with any region of failed runs as one more way to fail.

        That region is then learnt as far as it matters. If failed runs are skipped, this system
        gives the interval's upper end.
        """
        return self.system.or_else(len(self.margins)) if self.crashes else self.system

    @property
    def surrogates(self) -> list[FittedSurrogate]:
        """One for each component of `whole`, as with `posteriors` and `uncertainty`."""
        own = [margin.fitted for margin in self.margins]
        if self.level:  # A user's criterion takes the model's sign for that of the margin.
            own = [replace(m.fitted, own_model=PosteriorModel(m.posterior)) for m in self.margins]
        return own + ([self.crashes] if self.crashes else [])

    @property
    def fitted_posteriors(self) -> list[Posterior]:
        """The posteriors, in the space that they were fitted in."""
        own = [margin.posterior for margin in self.margins]
        return own + ([self.crashes.posterior] if self.crashes else [])

    @cached_property
    def posteriors(self) -> list[Posterior]:
        return [self.extended(posterior) for posterior in self.fitted_posteriors]

    @property
    def uncertainty(self) -> list[ModelUncertainty]:
        own = [self.uncertainty_of(margin) for margin in self.margins]
        return own + ([ModelUncertainty(bias=LEAST_BIAS)] if self.crashes else [])

    def uncertainty_of(self, margin: MarginSurrogate) -> ModelUncertainty:
        rivals = tuple((odds, self.extended(r)) for odds, r in margin.uncertainty.rivals)
        # With parameters, the wanted points would not belong to any of their values.
        unresolved = None if self.embedding else margin.uncertainty.unresolved
        return replace(margin.uncertainty, rivals=rivals, unresolved=unresolved)

    def extended(self, posterior: Posterior) -> Posterior:
        """A fitted posterior, over all of the domain."""
        embedded = Projected(posterior, self.embedding) if self.embedding else posterior
        return self.domain.extended(embedded)

    def locate(self, u: Tensor) -> Tensor:
        """Where g would be run for these points of the domain, in the space of the fits."""
        u = self.domain.project(u)
        return self.embedding(u) if self.embedding else u


def fit_subsystems(
    parts: Parts, subsystems: list[Subsystem], training: TrainingData, state: LearnerState
) -> list[MarginSurrogate]:
    """Fits each subsystem to its columns of the values, starting from the last step's `state`."""
    y = _with_safe_sizes(training.y)
    margins = []
    for subsystem, last in zip(subsystems, state.margins or [None] * len(subsystems), strict=True):
        surrogate: Surrogate[Any] = parts.surrogate
        values = y[:, subsystem.columns].squeeze(1)
        if values.dim() > 1:
            surrogate = SharedKriging(surrogate, subsystem.sign)
            # Zero counts as failed. A tiny negative value gives a margin of only zeros a scale.
            values.masked_fill_(values == 0, -1 / _LARGEST_VALUE)
        own = training.with_values(values)
        margins.append(fit_margin(surrogate, own, last, parts.stopping.calibrates))
    return margins


def _with_safe_sizes(y: Tensor) -> Tensor:
    """`y` with markers replaced, and with no value too large or too small to be squared."""
    size = y.abs()
    if size.max() >= _MARKER:
        largest = _MARKER_SIZE * size.masked_fill(size >= _MARKER, 0).amax(0)
        size = torch.where(
            (size >= _MARKER) & (largest > 0) & (largest < _MARKER_GAP * size), largest, size
        )
    return y.sign() * size.clamp(1 / _LARGEST_VALUE, _LARGEST_VALUE)
