"""The surrogates of one step: one for each subsystem, and one for a region of failed runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torchrel._base import Kind, Subsystem
from torchrel.inputs.parametric.hull import Embedding
from torchrel.learning.method import Parts
from torchrel.learning.plateaus import LARGEST_VALUE, Plateaus, censored, never_safe
from torchrel.models.adapters.posteriors import Posterior, Projected
from torchrel.models.adapters.wrapped import PosteriorModel
from torchrel.models.arrays.shared import ArraySurrogate, SharedKriging
from torchrel.models.calibrated.calibration import LEAST_BIAS
from torchrel.models.calibrated.margins import (
    MarginState,
    MarginSurrogate,
    ModelUncertainty,
    fit_margin,
)
from torchrel.models.gp import TrainingData
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate
from torchrel.moments.systems import System
from torchrel.pools import Domain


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
    plateaus: Plateaus | None
    """The floors and ceilings whose runs were taken as bounds, if any were."""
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
            own = [_with_window_from(self.level, fitted) for fitted in own]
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


def _with_window_from(level: float, fitted: FittedSurrogate) -> FittedSurrogate:
    # The margins of an array each have their own unit, so their window has none in common.
    if fitted.window is None or isinstance(fitted, ArraySurrogate):
        return replace(fitted, window=None)
    low, high = (end - fitted.warp.of_number(level) for end in fitted.window)
    return replace(fitted, window=(low, high))


def fit_subsystems(
    parts: Parts, subsystems: list[Subsystem], training: TrainingData, states: Sequence[MarginState]
) -> tuple[list[MarginSurrogate], Plateaus | None]:
    """Fit each subsystem to its columns of the observations.

    Args:
        parts: The method.
        subsystems: Which margins are learnt together.
        training: The observations of all margins.
        states: The subsystems' states from the last step, or none at the first.

    Returns:
        The surrogates, and the plateaus that they took as bounds.
    """
    failing = never_safe(training.observed, subsystems) if training.levels is None else []
    training, plateaus = censored(training, parts.surrogate.takes_bounds)
    margins = []
    for k, subsystem in enumerate(subsystems):
        surrogate: Surrogate[Any] = parts.surrogate
        if len(subsystem.columns) == 1:
            own = training.margins(int(subsystem.columns))
        else:
            surrogate, own = (
                SharedKriging(surrogate, subsystem.sign),
                training.margins(subsystem.columns),
            )
            # Zero counts as failed. A tiny negative value gives a margin of only zeros a scale.
            own.y.masked_fill_((own.y == 0) & own.observed.are(Kind.VALUE), -1 / LARGEST_VALUE)
        margin = fit_margin(
            surrogate, own, states[k] if states else None, parts.stopping.calibrates
        )
        # On a plateau at exactly 0, failure would keep a probability of one half. But such a margin
        # is also below any positive level, and of that a surrogate with levels can be sure.
        if k in failing and (margin.fitted.form is not None or not margin.fitted.sign_only):
            margin = margin.at_level(-float(subsystem.values(training.y).min()) or 1.0)
        margins.append(margin)
    return margins, plateaus
