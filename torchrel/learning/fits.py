"""The surrogates of one step: one for each subsystem, and one for a region of failed runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchrel._base import Kind, Observations, Subsystem
from torchrel.inputs.parametric.hull import Embedding
from torchrel.learning.estimands.estimand import Estimand
from torchrel.learning.method import Parts
from torchrel.learning.plateaus import LARGEST_VALUE, Plateaus, censored, never_safe
from torchrel.learning.scatter import JointScatter
from torchrel.models.adapters.posteriors import Posterior, Projected
from torchrel.models.adapters.wrapped import PosteriorModel
from torchrel.models.arrays.shared import ArraySurrogate, SharedKriging
from torchrel.models.calibrated.margins import (
    MarginState,
    MarginSurrogate,
    ModelUncertainty,
    fit_margin,
)
from torchrel.models.gp import TrainingData
from torchrel.models.gp.training import Regressor
from torchrel.models.gradients.search import GradientKriging
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate
from torchrel.moments.systems import System
from torchrel.pools import Domain

# A classifier cannot be widened by its past errors, since a label does not say how wrong it was.
# So it is allowed twice the bias of a Kriging, and is audited where runs should succeed.
_OF_CRASHES = ModelUncertainty(bias=0.4, valued_side=1)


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
    scatter: JointScatter | None = None
    """The margins' scatter, if they have any. Pf counts it if `domain` has coordinates for it."""
    estimand: Estimand = field(default_factory=Estimand)
    """What Pf is conditional on."""

    @property
    def outputs(self) -> list[tuple[Subsystem, MarginSurrogate]]:
        """Each subsystem with its surrogate, and then the same for the outputs that were seen."""
        every = self, *(each.fits for each in self.estimand.evidence)
        return [pair for fits in every for pair in zip(fits.subsystems, fits.margins, strict=True)]

    @property
    def counted_scatter(self) -> JointScatter | None:
        """`scatter`, if Pf counts it."""
        return self.scatter if self.domain.scatter_dim else None

    def reading(self, with_scatter: bool) -> "Fits":
        """The fits for the Pf of g with its scatter, or for that of its smooth part."""
        domain = self.domain.with_scatter(len(self.scatter or ()) * with_scatter)
        return self if domain is self.domain else replace(self, domain=domain)

    def in_series(self, subsystems: list[Subsystem], margins: list[MarginSurrogate]) -> "Fits":
        """The fits for the series system of other `subsystems`, with the surrogates `margins`."""
        system = System.of([[k] for k in range(len(subsystems))])
        return replace(self, system=system, subsystems=subsystems, margins=margins)

    def is_censored(self, observed: Observations) -> Tensor:
        """A mask of the entries of `observed` (n × m) that are not values of the uncut margins."""
        mask = ~observed.are(Kind.VALUE)
        return mask | self.plateaus.holds(observed) if self.plateaus else mask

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
        if self.counted_scatter:
            own = [replace(fitted, counts_scatter=True) for fitted in own]
        return own + ([self.crashes] if self.crashes else [])

    @cached_property
    def _counted(self) -> list[MarginSurrogate]:
        """`margins`, with their scatter if Pf counts it."""
        if not self.counted_scatter:
            return self.margins
        return [replace(margin, fitted=margin.fitted.scattered) for margin in self.margins]

    def margins_at(self, u: Tensor) -> list[tuple[MarginSurrogate, Tensor]]:
        """Each margin as Pf counts it, with the coordinates that it reads at the points `u`."""
        x, scatter = self.embedded(u), self.counted_scatter
        points = (scatter.own(each, x) if scatter else x for each in self.subsystems)
        return list(zip(self._counted, points, strict=True))

    def _joined(self, k: int, posterior: Posterior) -> Posterior:
        """A posterior of component `k` of `whole`, as a function of `embedded` points."""
        if (scatter := self.counted_scatter) is None:
            return posterior
        own = k < len(self.margins)
        return Projected(
            posterior, partial(scatter.own, self.subsystems[k]) if own else scatter.without
        )

    @property
    def fitted_posteriors(self) -> list[Posterior]:
        """The posteriors, as functions of `embedded` points."""
        own = [margin.posterior for margin in self._counted]
        every = own + ([self.crashes.posterior] if self.crashes else [])
        return [self._joined(k, posterior) for k, posterior in enumerate(every)]

    @cached_property
    def posteriors(self) -> list[Posterior]:
        return [self.extended(posterior) for posterior in self.fitted_posteriors]

    @property
    def uncertainty(self) -> list[ModelUncertainty]:
        own = [self._uncertainty_of(margin) for margin in self.margins]
        return own + ([_OF_CRASHES] if self.crashes else [])

    def _uncertainty_of(self, margin: MarginSurrogate) -> ModelUncertainty:
        own = margin.uncertainty
        # With parameters, the wanted points would not belong to any of their values.
        unresolved = None if self.embedding else own.unresolved
        unresolved = None if unresolved is None else self.domain.padded(unresolved)
        return replace(
            own, unresolved=unresolved, foreseen=None if self.embedding else own.foreseen
        )

    def extended(self, posterior: Posterior) -> Posterior:
        """A fitted posterior, over all of the domain."""
        if self.counted_scatter:
            return Projected(posterior, self.embedded)
        embedded = Projected(posterior, self.embedding) if self.embedding else posterior
        return self.domain.extended(embedded)

    def locate(self, u: Tensor) -> Tensor:
        """Where g would be run for these points of the domain, in the space of the fits."""
        u = self.domain.project(self.domain.of_inputs(u))
        return self.embedding(u) if self.embedding else u

    def embedded(self, u: Tensor) -> Tensor:
        """The same, followed by any coordinates that the points have for the scatter."""
        x = self.locate(u)
        return torch.cat([x, u[:, self.domain.inputs.dim :]], 1) if self.counted_scatter else x


def _with_window_from(level: float, fitted: FittedSurrogate) -> FittedSurrogate:
    # The margins of an array each have their own unit, so their window has none in common.
    if fitted.window is None or isinstance(fitted, ArraySurrogate):
        return replace(fitted, window=None)
    low, high = (end - fitted.warp.of_number(level) for end in fitted.window)
    return replace(fitted, window=(low, high))


def fit_subsystems(
    parts: Parts,
    subsystems: list[Subsystem],
    coarse: Sequence[tuple[Regressor, ...]],
    training: TrainingData,
    states: Sequence[MarginState],
) -> tuple[list[MarginSurrogate], Plateaus | None]:
    """Fit each subsystem to its columns of the observations.

    Args:
        parts: The method.
        subsystems: Which margins are learnt together.
        coarse: For each subsystem, the margins of a coarse model that it may follow.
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
        own = replace(own, coarse=coarse[k])
        if own.observed.gradients is not None:
            surrogate = GradientKriging(surrogate, subsystem.sign)
        margin = fit_margin(
            surrogate, own, states[k] if states else None, parts.stopping.calibrates
        )
        # On a plateau at exactly 0, failure would keep a probability of one half. But such a margin
        # is also below any positive level, and of that a surrogate with levels can be sure.
        if k in failing and (margin.fitted.form is not None or not margin.fitted.sign_only):
            margin = margin.at_level(-float(subsystem.values(training.y).min()) or 1.0)
        margins.append(margin)
    return margins, plateaus
