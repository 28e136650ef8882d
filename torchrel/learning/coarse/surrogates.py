"""Fits the coarse model's margins, which then serve as regressors for those of g."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel._base import Subsystem
from torchrel.learning.coarse.runs import CoarseRuns
from torchrel.learning.design import coarse_size, planned_size
from torchrel.learning.fitting.subset import informative
from torchrel.learning.plateaus import censored
from torchrel.learning.setup import Setup
from torchrel.learning.state import CoarseState
from torchrel.learning.subsystems import MOST_SEPARATE
from torchrel.models.calibrated.calibration import split_widening
from torchrel.models.calibrated.margins import MarginSurrogate, fit_margin
from torchrel.models.gp import Process, plane_basis, softmin, spread
from torchrel.models.gp.warps import Warp
from torchrel.models.parts.envelope import Envelope
from torchrel.models.parts.terms import terms_of
from torchrel.records.margins import Margins

# Each fit takes time at every step, so of many margins at most this many are fitted. Fewer are, if
# those explain all others to within this share of their variation.
_MOST_REPRESENTATIVES, _UNEXPLAINED = 6, 0.01
# A warped value is limited to this size, so that its inverse stays finite far from the runs.
_LARGEST_WARPED = 30.0


@dataclass(frozen=True, eq=False)
class CoarseMargin:
    """One margin of the coarse model. Its methods are those of a `Regressor`.

    Attributes:
        surrogate: Its surrogate, calibrated on the coarse runs.
        sample: Some of its values. Their mean and spread standardise it.
        is_warped: Whether its values are transformed as its surrogate transforms them.
    """

    surrogate: MarginSurrogate
    sample: Tensor
    is_warped: bool = False

    @property
    def warp(self) -> Warp:
        return self.surrogate.fitted.warp

    def warped(self) -> "CoarseMargin":
        return replace(self, sample=self.warp(self.sample), is_warped=True)

    def moments(self, u: Tensor) -> Tensor:
        plain, widen = split_widening(self.surrogate.posterior)
        mean, std = plain.marginals(u)
        factor = widen(std) / std
        if not self.is_warped and self.warp.name != "none":
            mean = self.warp.inverse(mean.clamp(-_LARGEST_WARPED, _LARGEST_WARPED))
            # The error is mapped back to the model's units by the slope of the warp.
            factor = factor * (-self.warp.log_slope(mean)).exp().nan_to_num(0.0)
        centre, unit = float(self.sample.mean()), float(spread(self.sample))
        return torch.stack([mean - centre, factor * std, factor], 1) / unit

    def pieces(self, u: Tensor) -> Tensor:
        fitted = self.surrogate.fitted
        terms = fitted.form and terms_of(fitted.form)
        is_plain = isinstance(terms, Envelope) and self.warp.name == "none"
        if terms and is_plain and isinstance(fitted.posterior, Process):
            plane = plane_basis(fitted.posterior.prior.features(u))
            unit = float(spread(self.sample))
            return plane @ softmin.planes_of(terms.shape.to(u), plane.shape[1] - 1).T / unit
        return torch.ones_like(u[:, :1])

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        return self.surrogate.fitted.posterior.covariance_with(columns)


@dataclass(frozen=True)
class CoarseFits:
    """The coarse model's margins that have a surrogate, by their columns among its `names`."""

    names: Margins
    margins: dict[int, CoarseMargin]

    def regressors(self, names: Margins, subsystem: Subsystem) -> tuple[CoarseMargin, ...]:
        """Those for a `subsystem` of g's margins `names`: the one with its name, or else all."""
        if len(subsystem.columns) == 1:
            name = names[int(subsystem.columns)]
            # On another mesh, the same member of an array is another place.
            is_comparable = names == self.names or not any(o.is_array for o in names.outputs)
            if is_comparable and (found := self.names.find(name)) and len(found) == 1:
                return tuple(own for column, own in self.margins.items() if column in found)
        return tuple(self.margins.values())


def fit_coarse(
    setup: Setup, coarse: CoarseRuns | None, state: CoarseState | None
) -> tuple[CoarseFits | None, CoarseState | None]:
    """Fit a surrogate to each margin of the coarse model, or to a few that stand for many.

    Args:
        setup: The study's settings.
        coarse: The coarse runs, if the study has any.
        state: That of the last step, if the coarse runs were fitted then.

    Returns:
        The surrogates and the state for the next step, or twice None while there are too few runs.
    """
    if coarse is None or len(coarse.told) < coarse_size(setup, coarse):
        return None, None
    runs, surrogate = coarse.told, setup.parts.surrogate
    valued = runs.succeeded.nonzero()[:, 0].tolist()
    if len(valued) < surrogate.least_points(setup.domain.draws.dim):
        return None, None
    # The runs are chosen by their margins, but the values are fitted as the model returned them.
    margins = setup.question.margins(runs, valued[: planned_size(setup)]).y
    new = [row for row in valued if row >= (state.count if state else 0)]
    nearness = (margins / margins.abs().nanmean(0).clamp(min=1e-300))[new].clamp(min=0).amin(1)
    new = [new[k] for k in informative(runs.u[new], nearness)]
    state = state or CoarseState(0, (), len(new), _representatives(margins[new]))
    rows, fitted = [*state.fitted, *new], {}
    for k, column in enumerate(state.columns):
        own = runs.observations()[rows].margins(runs.y.new_tensor([column]).long())
        data = censored(setup.training(own, None), surrogate.takes_bounds)[0].margins(0)
        # g fails at another level of the coarse margin than 0, so errors at all levels count.
        # The members of a long array are taken as smooth, to save the search for kinks and jumps.
        levels = float(data.y.min()), float(data.y.max())
        data = replace(data, levels=levels, shared=len(runs.margins) > MOST_SEPARATE)
        margin = fit_margin(surrogate, data, state.margins[k] if state.margins else None, True)
        fitted[column] = CoarseMargin(margin, data.y[: state.first])
    states = tuple(each.surrogate.state for each in fitted.values())
    state = CoarseState(len(runs), tuple(rows), state.first, state.columns, states)
    return CoarseFits(runs.margins, fitted), state


def _representatives(y: Tensor) -> tuple[int, ...]:
    """The margins to be fitted: all that vary, or of many a few that span the critical ones.

    Each next one is the margin that those before it explain least, weighted by how near it lies to
    failure. That is a QR factorization with pivoting.
    """
    varies = (y != y[0]).any(0)
    if y.shape[1] <= MOST_SEPARATE:
        return tuple(varies.nonzero()[:, 0].tolist())
    y = y.clamp(-1e100, 1e100)
    left = y - y.mean(0)
    # A margin's variation over its distance from failure is about 1 / β.
    left = (left / y.median(0).values.abs().maximum(spread(y.T))).nan_to_num(0.0) * varies
    left = left * (left.norm(dim=0) / left.norm(dim=0).max()).nan_to_num(0.0)
    chosen: list[int] = []
    enough = _UNEXPLAINED * float(left.norm(dim=0).max())
    while len(chosen) < _MOST_REPRESENTATIVES and float((sizes := left.norm(dim=0)).max()) > enough:
        chosen.append(best := int(sizes.argmax()))
        direction = left[:, best] / sizes[best]
        left = left - direction.outer(direction @ left)
    return tuple(chosen)
