"""A surrogate that picks its own form by the evidence of the data."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchrel._base.state import State
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate, TrainingData
from torchrel.models.selection.candidates import Fitter
from torchrel.models.selection.search import Search, SearchState
from torchrel.models.shapes.classifier import ClassifierState, fit_classifier, rebuild_classifier
from torchrel.models.shapes.jumps import pairwise_slopes

# A jump takes this many points whose slope across the limit state is this many times the others.
_JUMP_POINTS, _JUMP_RATIO = 4, 4.0
# Further rivals, or those with lower odds, would cost a sweep of the pool and add little.
_RIVALS, _LEAST_ODDS = 2, 0.03
# Evidence is overconfident when no form is the true one, so rivals' odds take its square root.
_TEMPERATURE = 2.0
# Pieces or branches are worth calls of their own if they explain g this many nats better.
_DECISIVE = 10.0


class AutoState(State, frozen=True):
    search: SearchState | None
    signs: ClassifierState | None
    """Set while only the signs are used."""


@dataclass(frozen=True)
class AutoKriging(Surrogate[AutoState]):
    """Kriging that chooses, at each refit, the form with the most evidence.

    The choices are the kernel and its length scales, an additive part, slanted directions, normal
    or physical space, a warp of g that keeps its sign, noise, and a trend that is a plane, a
    polynomial, the least of several planes, or has a jump. Forms that come close widen the
    interval as far as they disagree. A g that gives only pass or fail gets a classifier.
    """

    def least_points(self, dim: int) -> int:
        return 4

    def fit(
        self, training: TrainingData, state: AutoState | None
    ) -> tuple[FittedSurrogate, AutoState]:
        state = state or AutoState(None, None)
        needs_values = training.smooth or training.levels is not None
        if not needs_values and _only_signs(training.y):
            return _classified(training, state)
        fitter = Fitter(training)
        search = Search(fitter, state.search)
        best, *others = search.run()
        state = AutoState(search.state(best), state.signs)
        explained = needs_values or best.form.noisy or best.form.terms == "jump"
        if not explained and _jumps(training.u, training.y):
            return _classified(training, state)
        divided = search.lead_over_undivided() > _DECISIVE
        others = [other for other in others if other.form.terms != "jump" or other.regions][
            :_RIVALS
        ]
        odds = [
            math.exp((other.log_evidence - best.log_evidence) / _TEMPERATURE) for other in others
        ]
        rivals = tuple(
            (odd / (1 + sum(odds)), fitter.surrogate(rival))
            for odd, rival in zip(odds, others, strict=True)
            if odd > _LEAST_ODDS and not training.smooth
        )
        fitted = replace(fitter.surrogate(best), rivals=rivals)
        fitted = fitter.with_sparsest(fitted, best) if divided else fitted
        return fitted, AutoState(state.search, None)

    def rebuild(self, training: TrainingData, state: AutoState) -> FittedSurrogate:
        if state.signs is not None:
            return rebuild_classifier(training.u, state.signs)
        assert state.search is not None
        fitter = Fitter(training)
        return fitter.surrogate(fitter.rebuilt(state.search.best))


def _classified(training: TrainingData, state: AutoState) -> tuple[FittedSurrogate, AutoState]:
    fitted, signs = fit_classifier(training.u, training.y > 0, state.signs)
    return fitted, AutoState(state.search, signs)


def _only_signs(y: Tensor) -> bool:
    """Whether the values tell nothing of the distance to failure: two levels, or a floor at 0."""
    values, counts = y.unique(return_counts=True)
    two_levels = len(values) == 2 and values[0] <= 0 < values[1]
    floor = values[0] == 0 and counts[0] >= max(3, 0.1 * len(y))
    return bool(two_levels or floor)


def _jumps(u: Tensor, y: Tensor) -> bool:
    """Whether g changes far faster across the limit state than it does on either side.

    If g is only steep there, the next point on the limit state shows that and ends the suspicion.
    """
    slopes = pairwise_slopes(u, y)
    crossing = (y > 0) != (y > 0).unsqueeze(1)
    across = (slopes * crossing).amax(1).topk(_JUMP_POINTS).values[-1]
    beside = (slopes * ~crossing).amax(1).topk(3).values[-1]
    return bool(across > _JUMP_RATIO * beside)
