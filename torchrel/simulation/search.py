"""Finds the failure regions by two searches, each of which covers the other's blind spot.

One follows the values of g downhill, and so reaches small and thin regions. The other uses only
the sign of g, and so also finds a mode that leaves no trace near the medians, a jump, or the
failures of a g that says only pass or fail.
"""

import math
from dataclasses import replace

from torchrel._base import HOST, to_device
from torchrel.moments.estimate import reliability_index
from torchrel.pools import MixtureState
from torchrel.simulation.planes import find_planes, with_planes
from torchrel.simulation.sampler import Batch, Sampler

# Each mixture of the descent is fitted to this share of a usual batch, with the lowest margins.
_ELITE = 0.12
# A search has found enough failures when they are this share of a usual batch.
_ENOUGH = 0.05
# The descent ends at a level with a smaller probability, or if its batch has grown this many-fold.
_NEGLIGIBLE, _MOST_GROWTH = 1e-18, 16
# The inputs' deviations are scaled up until the failures seem to lie at `_WIDENED_BETA`, where they
# are 8 % of a batch. The largest factor, `_WIDEST`, does that for a true β of 7.
_WIDENED_BETA, _WIDEST = 1.4, 5.0
# From one batch to the next, the widening is undone by at most this factor.
_NARROWING = 1.35
# If a widened batch shows this many new modes, it has probably missed some, and another is drawn.
_MANY_PLANES = 16


class FailureSearch:
    """The search for all regions in which g fails, or leaves its sign open.

    Args:
        sampler: Draws the batches.
        most_calls: The search is cut short before g's calls would exceed this.

    Attributes:
        is_complete: Whether it has not been cut short.
    """

    def __init__(self, sampler: Sampler, most_calls: int) -> None:
        self._sampler, self._most_calls, self.is_complete = sampler, most_calls, True
        self._enough, self._pf = _ENOUGH * sampler.usual, 0.0
        self._planes = sampler.domain.draws.tensor([]).view(0, sampler.domain.inputs.dim)

    def run(self, first: Batch) -> MixtureState | None:
        """Go on from a `first` batch of the inputs. Return a mixture for the regions, if any."""
        sampler, first = self._sampler, to_device(first, HOST)
        lowest, (wide, scale) = self._descend(first).unsafe(), self._widen(first.unsafe())
        parts = [first.unsafe(), lowest, self._narrow(wide, scale)]
        if not len((found := Batch.joined(parts)).u):
            return self.mixture(replace(wide, u=scale * wide.u)) if len(wide.u) else None
        self._pf = max(float(each.weights.sum()) for each in parts)
        while True:
            failures, known = scale * wide.u[wide.margins <= 0], self._planes
            self._planes = find_planes(sampler.margin, failures, known, self._pf, self._affords)
            if len(self._planes) - len(known) < _MANY_PLANES or not self._affords(sampler.usual):
                return self.mixture(found)
            wide = sampler.draw(None, sampler.usual, scale).unsafe()

    def mixture(self, found: Batch) -> MixtureState:
        """Fit a mixture to the points that were `found`, and add the modes that planes describe."""
        state = self._sampler.fit(found, stratified=True)
        return with_planes(state, self._planes, self._pf) if len(self._planes) else state

    def _descend(self, batch: Batch) -> Batch:
        """Fit each mixture to the lowest margins of the last batch, until enough of them fail."""
        size, reached = self._sampler.usual, 1.0
        while (batch.margins <= 0).sum() < self._enough:
            margins = batch.margins.nan_to_num(math.inf)
            level = margins.kthvalue(math.ceil(_ELITE * self._sampler.usual)).values
            # On a plateau of g, only the points below it can lead further down.
            elite = batch.where((margins < level) | (margins <= 0))
            # If the level hardly falls, the region is thin, and only a larger batch can enter it.
            if (probability := float(elite.weights.sum())) > reached / 2:
                size *= 2
            reached = min(reached, probability)
            is_stuck = reached < _NEGLIGIBLE or size > _MOST_GROWTH * self._sampler.usual
            if is_stuck or not self._affords(size):
                break
            batch = to_device(self._sampler.draw(self._sampler.fit(elite), size), HOST)
        return batch

    def _widen(self, found: Batch) -> tuple[Batch, float]:
        """Widen the inputs until they fail often. Return those failures, and the factor.

        Inputs that are widened by s reach a half-space at the distance β with the probability
        Φ(−β / s), however many they are and whichever way it faces.
        """
        sampler, size, scale = self._sampler, self._sampler.usual, 1.0
        while len(found.u) < self._enough and scale < _WIDEST and self._affords(size):
            beta = reliability_index(max(len(found.u), 0.5) / size)
            scale = min(scale * beta / _WIDENED_BETA, _WIDEST)
            found = sampler.draw(None, size, scale).unsafe()
        return found, scale

    def _narrow(self, found: Batch, scale: float) -> Batch:
        """Follow the failures of inputs that were widened by `scale`, while undoing that."""
        sampler, size = self._sampler, self._sampler.usual
        steps = math.ceil(math.log(scale) / math.log(_NARROWING))
        for left in reversed(range(steps)):
            if not (len(found.u) and self._affords(size)):
                return Batch(found.u[:0], found.weights[:0], found.margins[:0])
            state = _stretched(sampler.fit(found), scale ** (1 / steps))
            found = sampler.draw(state, size, scale ** (left / steps)).unsafe()
        return found

    def _affords(self, size: int) -> bool:
        fits = self._sampler.margin.n_calls + size <= self._most_calls
        self.is_complete &= fits
        return fits


def _stretched(state: MixtureState, factor: float) -> MixtureState:
    """The mixture with its centres `factor` times as far out, where they meet the same failures."""
    dim = len(state.components[0]) // 2 - 1
    rows = ((*(factor * value for value in row[:dim]), *row[dim:]) for row in state.components)
    return MixtureState(tuple(rows))
