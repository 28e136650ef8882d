"""What a result keeps of the last step of its study, so that it can be explained without calls."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel._base import Observations
from torchrel.explain.view import Prediction, View
from torchrel.learning.fits import Fits
from torchrel.models.adapters.posteriors import Projected
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.moments.estimate import Z_95, Estimate
from torchrel.moments.pool import PoolPosterior
from torchrel.moments.systems import fails, undecided
from torchrel.pools import Domain
from torchrel.records.data import Evaluations
from torchrel.results.components import Components


@dataclass(frozen=True, eq=False)
class WithScatter:
    """The `estimate` of the Pf that counts g's scatter, and its `pool` of points in `domain`."""

    estimate: Estimate
    pool: PoolPosterior
    domain: Domain


@dataclass(frozen=True, eq=False)
class FinalState:
    """The surrogates and the pool behind a `Result`.

    Attributes:
        fits: The surrogates, and the system that their margins form.
        pool: Their posterior on the pool that Pf was summed over. If runs without a value form a
            region, it has one more component for that.
        runs: All runs of the study.
        on_error: The study's option of that name.
        components: Computes each margin's own Pf on demand.
        scattered: The Pf that counts g's scatter, if the result does so or the scatter matters.
    """

    fits: Fits
    pool: PoolPosterior
    runs: Evaluations
    on_error: str
    components: Components
    scattered: WithScatter | None

    def unsafe(self, runs: Evaluations) -> Tensor:
        """Return whether the system fails at each of `runs`, which may be those of another study.

        They must have the same margins, in any order. A run without a value gives False.
        """
        if not runs.succeeded.any():
            return runs.succeeded
        return fails(self.fits.system, self.fits.subsystems, self._arranged(runs).most)

    def decided(self, runs: Evaluations) -> Tensor:
        """Return whether each of `runs`, as for `unsafe`, shows if the system fails."""
        if not runs.bounded.any():
            return runs.succeeded
        return ~undecided(self.fits.system, self.fits.subsystems, self._arranged(runs))

    def _arranged(self, runs: Evaluations) -> Observations:
        columns = self.runs.margins.positions_in(runs.margins)
        return runs.observations().margins(torch.as_tensor(columns, device=runs.y.device))

    @property
    def view(self) -> View:
        """The surrogates as functions of the inputs. Any scatter that counts is in their bands."""
        whole, domain = self.whole_view, self.fits.domain
        if not domain.scatter_dim:
            return whole
        return replace(whole, posteriors=[Projected(p, domain.undrawn) for p in whole.posteriors])

    @property
    def whole_view(self) -> View:
        """The surrogates that Pf is summed over. They extend into a region of skipped runs."""
        names, posteriors = [each.name for each in self.fits.subsystems], list(self.pool.posteriors)
        if self.on_error == "failure" and len(posteriors) > len(names):
            return View(self.pool.system, [*names, "failed runs"], posteriors, self._member_at)
        return View(self.fits.system, names, posteriors[: len(names)], self._member_at)

    def predict(self, u: Tensor) -> Prediction:
        """Return the prediction at the points `u` (n × k) of standard normal space."""
        levels = u.new_tensor([[0.0], [-Z_95], [Z_95]])
        bands = u.new_full((3, len(u), len(self.runs.margins)), torch.nan)
        for subsystem, margin in zip(self.fits.subsystems, self.fits.margins, strict=True):
            bands[..., subsystem.columns] = margin.band(self.fits.locate(u), levels)
        if plateaus := self.fits.plateaus:
            bands = plateaus.clamped(self.fits.locate(u), bands)
        value, low, high = bands.squeeze(-1)
        return Prediction(value, low, high, self.view.probability(u))

    def _member_at(self, subsystem: int, u: Tensor) -> str | None:
        """For a subsystem of many margins, the name of the one that governs at the point `u`."""
        fits = self.fits
        fitted = fits.margins[subsystem].fitted if subsystem < len(fits.margins) else None
        if not isinstance(fitted, ArraySurrogate):
            return None
        column = fits.subsystems[subsystem].columns[fitted.extreme.columns_at(fits.locate(u[None]))]
        return self.runs.margins[int(column)]
