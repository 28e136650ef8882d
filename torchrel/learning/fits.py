"""The surrogates of one step: one for each subsystem, and one for a region of failed runs."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchrel._base import Kind, Observations, Subsystem
from torchrel.inputs.parametric.hull import Embedding
from torchrel.learning.estimands.estimand import Estimand
from torchrel.learning.plateaus import Plateaus
from torchrel.learning.scatter import JointScatter
from torchrel.models.adapters.posteriors import Posterior, Projected
from torchrel.models.adapters.wrapped import PosteriorModel
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.models.calibrated.margins import MarginState, MarginSurrogate, ModelUncertainty
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.moments.systems import System
from torchrel.pools import Domain

# A classifier cannot be widened by its past errors, since a label does not say how wrong it was.
# So it is allowed twice the bias of a Kriging, and is audited where runs should succeed.
_OF_CRASHES = ModelUncertainty(bias=0.4, valued_side=1)


@dataclass(frozen=True)
class Fits:
    """The surrogates, as one case sees them.

    Attributes:
        domain: The standard normal space of the case's inputs.
        system: How the subsystems' failures combine.
        subsystems: The groups of margins that each have one surrogate.
        margins: Those surrogates.
        plateaus: The floors and ceilings whose runs were taken as bounds, if any were.
        crashes: A classifier that is negative where runs give no value, if they form a region.
        embedding: The map from `domain` to the space that the surrogates were fitted in, if the
            two differ, as they do with parameters.
        level: A margin fails at or below this value.
        scatter: The margins' scatter, if any. Pf counts it if `domain` has coordinates for it.
        estimand: What Pf is conditional on.
    """

    domain: Domain
    system: System
    subsystems: list[Subsystem]
    margins: list[MarginSurrogate]
    plateaus: Plateaus | None
    crashes: FittedSurrogate | None = None
    embedding: Embedding | None = None
    level: float = 0.0
    scatter: JointScatter | None = None
    estimand: Estimand = field(default_factory=Estimand)

    @property
    def states(self) -> tuple[MarginState, ...]:
        """The states of `margins`, from which the next step's fits start."""
        return tuple(margin.state for margin in self.margins)

    @property
    def outputs(self) -> list[tuple[Subsystem, MarginSurrogate]]:
        """Each subsystem with its surrogate, and then the same for the outputs with evidence."""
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
        """A mask of the entries of `observed` (n × m) that are bounds, missing or on a plateau."""
        mask = ~observed.are(Kind.VALUE)
        return mask | self.plateaus.holds(observed) if self.plateaus else mask

    def at_level(self, level: float) -> "Fits":
        """The fits for the probability that a margin is at or below `level`."""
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
        """The surrogate of each component of `whole`, as a criterion gets it."""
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

    def _with_scatter_column(self, k: int, posterior: Posterior) -> Posterior:
        """A posterior of component `k` of `whole`, as a function of `embedded` points."""
        if (scatter := self.counted_scatter) is None:
            return posterior
        if k == len(self.margins):  # The classifier of crashes has no scatter.
            return Projected(posterior, scatter.without)
        return Projected(posterior, partial(scatter.own, self.subsystems[k]))

    @property
    def fitted_posteriors(self) -> list[Posterior]:
        """The posteriors, as functions of `embedded` points."""
        own = [margin.posterior for margin in self._counted]
        every = own + ([self.crashes.posterior] if self.crashes else [])
        return [self._with_scatter_column(k, posterior) for k, posterior in enumerate(every)]

    @cached_property
    def posteriors(self) -> list[Posterior]:
        """The posterior of each component of `whole`, as a function of points of `domain`."""
        return [self.extended(posterior) for posterior in self.fitted_posteriors]

    @property
    def uncertainty(self) -> list[ModelUncertainty]:
        """For each component of `whole`, the errors that its posterior leaves out."""
        own = [self._uncertainty_of(margin) for margin in self.margins]
        return own + ([_OF_CRASHES] if self.crashes else [])

    def _uncertainty_of(self, margin: MarginSurrogate) -> ModelUncertainty:
        own = margin.uncertainty
        # With parameters, these points lie in the space of the fits, and not in that of this case.
        if self.embedding:
            return replace(own, unresolved=None, foreseen=None)
        unresolved = None if own.unresolved is None else self.domain.padded(own.unresolved)
        return replace(own, unresolved=unresolved)

    def extended(self, posterior: Posterior) -> Posterior:
        """Turn a posterior in the space of the fits into one on `domain`, bounds included."""
        if self.counted_scatter:
            return Projected(posterior, self.embedded)
        embedded = Projected(posterior, self.embedding) if self.embedding else posterior
        return self.domain.extended(embedded)

    def locate(self, u: Tensor) -> Tensor:
        """Where g would be run for these points of the domain, in the space of the fits."""
        u = self.domain.project(self.domain.of_inputs(u))
        return self.embedding(u) if self.embedding else u

    def embedded(self, u: Tensor) -> Tensor:
        """`locate`, followed by any coordinates that the points have for the scatter."""
        x = self.locate(u)
        return torch.cat([x, u[:, self.domain.inputs.dim :]], 1) if self.counted_scatter else x


def _with_window_from(level: float, fitted: FittedSurrogate) -> FittedSurrogate:
    """`fitted`, with its window (the range of g that is not censored) measured from `level`."""
    # The margins of an array each have their own unit, so they have no window in common.
    if fitted.window is None or isinstance(fitted, ArraySurrogate):
        return replace(fitted, window=None)
    low, high = (end - fitted.warp.of_number(level) for end in fitted.window)
    return replace(fitted, window=(low, high))
