"""The order in which one step fits its surrogates."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from msgspec import structs

from torchrel._base import Kind, Observations
from torchrel.learning.coarse.agreement import agreements
from torchrel.learning.coarse.picks import follows_coarse
from torchrel.learning.coarse.surrogates import CoarseFits, fit_coarse
from torchrel.learning.estimands.estimand import Estimand
from torchrel.learning.fits import Fits
from torchrel.learning.fitting.crashes import collapse_bounds, crash_region
from torchrel.learning.fitting.evidence import fit_evidence
from torchrel.learning.fitting.margins import fit_subsystems
from torchrel.learning.fitting.subset import informative
from torchrel.learning.scatter import JointScatter
from torchrel.learning.screening import Screened
from torchrel.learning.setup import Setup
from torchrel.learning.state import LearnerState
from torchrel.models.calibrated.margins import MarginState
from torchrel.records.data import Evaluations


class Fitting:
    """Fits all surrogates of one step. Each stage adds its outcome to the three attributes.

    Args:
        setup: The study's settings.
        screened: Which runs count.
        runs: All runs, with margins as their values.
        state: The state that the last step handed on, with the question's in its own type.

    Attributes:
        fits: The surrogates.
        sources: What became of each run.
        state: That state, with the surrogates' new states.
    """

    def __init__(
        self, setup: Setup, screened: Screened, runs: Evaluations, state: LearnerState
    ) -> None:
        self._setup, self._runs, self._levels = setup, runs, setup.question.levels(state.question)
        self._division = setup.divided(runs.margins)
        self.sources, self.state = screened.sources, state

        self._choose_rows(screened.distinct)
        self._coarse = self._fit_coarse_model()
        values = runs.take(self.sources.fitted).observations(setup.noise)
        self.fits = self._fit_margins(values, self.state.without_collapses or self.state.margins)
        self._refit_with_collapses(values)
        self._record_margins()
        self._fit_crash_region()
        self._add_scatter()
        self._fit_evidence()
        self._compare_with_coarse_model(screened.runs)

    def _choose_rows(self, distinct: list[int]) -> None:
        """Add the new `distinct` rows to those that are fitted, or a subset if they are many."""
        runs, state, (subsystems, _) = self._runs, self.state, self._division
        new = [row for row in distinct if row >= (state.count or 0)]
        relative = runs.y / runs.y.abs().nanmean(0).clamp(min=1e-300)
        values = torch.stack([subsystem.values(relative) for subsystem in subsystems], 1)
        nearness = values[new].nan_to_num(0).clamp(min=0).amin(1)
        points = self._setup.domain.circles.embedded(runs.u[new])
        chosen = informative(points, nearness, for_scatter=self._setup.noise == "aleatory")
        self._update(fitted=(*state.fitted, *(new[k] for k in chosen)))
        valued = [row for row in self.state.fitted if runs.errors[row] is None]
        self.sources = replace(self.sources, fitted=valued, order=valued)

    def _fit_coarse_model(self) -> CoarseFits | None:
        """Fit the coarse model's surrogates, if there is one and it has enough runs."""
        fits, found = fit_coarse(self._setup, self.sources.coarse, self.state.coarse)
        # If they appear or vanish, as they can at a resume, g's surrogates are fitted from scratch.
        if (found is None) != (self.state.coarse is None):
            self._update(margins=(), with_collapses=(), without_collapses=())
        self._update(coarse=found)
        return fits

    def _fit_margins(self, observed: Observations, states: Sequence[MarginState]) -> Fits:
        coarse, names, division = self._coarse, self._runs.margins, self._division
        regressors = [coarse.regressors(names, each) for each in division[0]] if coarse else []
        return fit_subsystems(self._setup, division, observed, self._levels, states, regressors)

    def _refit_with_collapses(self, values: Observations) -> None:
        """Fit the margins again, to their `values` and the crashes that are the bound g ≤ 0."""
        setup, runs, state, valued = self._setup, self._runs, self.state, self.sources.fitted
        crashed = [row for row in state.fitted if runs.errors[row] is not None]
        suits = setup.parts.surrogate.takes_bounds and setup.question.combines(runs.margins)
        if not (crashed and suits and setup.options.on_error == "failure") or state.crashes_early:
            return
        bounds = collapse_bounds(self.fits, runs.take(crashed).observations(setup.noise), values.x)
        if bounds is None:
            self._update(crashes_early=True, with_collapses=(), without_collapses=())
            return
        collapses = [crashed[k] for k in bounds.are(Kind.AT_MOST).any(1).nonzero()[:, 0]]
        if collapses or state.with_collapses:
            # A surrogate's state refers to its runs by position. So runs only join at the end, and
            # a crash that is no longer taken as a bound stays as a missing observation.
            order = tuple(dict.fromkeys([*state.with_collapses, *valued, *collapses]))
            place = {row: k for k, row in enumerate([*valued, *crashed])}
            self._update(with_collapses=order, without_collapses=self.fits.states)
            self.sources = replace(self.sources, order=order, collapses=collapses)
            observed = values.joined(bounds)[[place[row] for row in order]]
            self.fits = self._fit_margins(observed, state.margins)

    def _record_margins(self) -> None:
        """Keep the states of the margins' final surrogates, and the runs that surprised them."""
        outliers = [self.sources.order[k] for margin in self.fits.margins for k in margin.odd_rows]
        self.sources = replace(self.sources, outliers=outliers)
        self._update(margins=self.fits.states)

    def _fit_crash_region(self) -> None:
        """Fit a classifier to the crashes that are not bounds, if they form a region."""
        rows, runs = self.state.fitted, self._runs.take(self.state.fitted)
        is_bound = runs.succeeded.new_tensor([row in self.sources.collapses for row in rows])
        labels = Observations.of_signs(runs.u, runs.succeeded, is_bound)
        region, found = crash_region(self._setup, self.fits, labels, self.state.crashes)
        self.fits = replace(self.fits, crashes=region)
        self._update(crashes=found)

    def _add_scatter(self) -> None:
        """Join the margins' scatters. Pf counts them if the user has declared them to be real."""
        fits, is_real = self.fits, self._setup.noise == "aleatory"
        if any(scatters := [margin.fitted.scatter for margin in fits.margins]) or is_real:
            fits = replace(fits, scatter=JointScatter(fits.subsystems, scatters))
        self.fits = fits.reading(with_scatter=is_real)

    def _fit_evidence(self) -> None:
        """Fit the outputs that the option `given` names, and make Pf conditional on them."""
        evidence = fit_evidence(self._setup, self.sources, self.state.evidence)
        self.fits = replace(self.fits, estimand=Estimand(evidence))
        self._update(evidence=tuple(each.fits.states[0] for each in evidence))

    def _compare_with_coarse_model(self, told: Evaluations) -> None:
        """Record how well it agrees with the runs `told` of g, and whether a surrogate uses it."""
        if (coarse := self.sources.coarse) and self._coarse:
            found = tuple(agreements(told.take(self.sources.believed), coarse.told, self._coarse))
            is_followed = any(map(follows_coarse, self.fits.margins))
            coarse = replace(coarse, agreements=found, is_followed=is_followed)
            self.sources = replace(self.sources, coarse=coarse)

    def _update(self, **changes: object) -> None:
        self.state = structs.replace(self.state, **changes)
