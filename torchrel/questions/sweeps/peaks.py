"""The search for the parameters at which Pf is largest, or smallest, on the surrogates.

Take the margin's quantile at the present β, as a function of the parameters. It is positive exactly
where β is larger, and it is smooth on a fixed sample. So the search optimises that quantile, takes
the β that it reaches as the next level, and repeats this on a new sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from torchrel._base import State
from torchrel.inputs import Position
from torchrel.learning.cases import Case, Knowledge
from torchrel.learning.fits import Fits
from torchrel.pools import GrowthState, MixtureState
from torchrel.questions.designs.descent import distance
from torchrel.questions.designs.targets import SYSTEM
from torchrel.questions.requirements import Limit, Requirement

# Quantiles are taken at no lower β than this. Pf is then within 1 % of 1, and a sample still has
# some safe points.
_LOWEST_BETA = -2.5
# A slack is a linear guess of the change in β, and is trusted this far.
_MOST_CHANGE = 2.5
# A sample is drawn again once the parameters have moved by `_MOVED` in the unit cube, or β has
# changed by `_MOVED_BETA`, up to `_MOST_SAMPLES` times in a step.
_MOVED, _MOVED_BETA, _MOST_SAMPLES = 0.1, 0.25, 6
# The step of the finite differences in the unit cube, and the most iterations on one sample.
_STEP, _ITERATIONS = 2e-3, 10
# A peak stays where it is unless a move gains this much in β, which is under 0.5 % of Pf. It would
# otherwise follow the error of each new sample.
_LEAST_GAIN = 0.001
# Another local peak takes over only if it gains this much in β, which exceeds a sample's error.
_HIGHER = 0.01
# A global search screens the corners and `_SCREENED` points inside. It starts from those that lie
# at least `_APART` from one another.
_SCREENED, _APART = 32, 0.3


class Peak(State, frozen=True):
    """A local extreme of β that is followed from step to step, with the state of its sample."""

    position: Position
    beta: float = 2.0
    pool: MixtureState | GrowthState | None = None


@dataclass(frozen=True)
class PeakSearch:
    """Finds one kind of extreme, on one step's surrogates.

    Attributes:
        known: The step's runs and surrogates.
        at: The fits for the inputs at a position.
        highest: The largest β at which a quantile is taken.
        sign: 1 to find the largest β, and −1 for the smallest.
        band: By how many standard deviations the surrogate's mean is shifted towards that extreme.
    """

    known: Knowledge
    at: Callable[[Position], Fits]
    highest: float
    sign: int
    band: float

    def follow(self, peak: Peak) -> Peak:
        """Return the local extreme next to `peak`."""
        radius, move = 1.0, 0.0
        for _ in range(_MOST_SAMPLES):
            start, (limit, pool) = peak.position, self._limit(peak)
            here = self._beta(limit, start)
            # A sample lacks the failure modes that govern only elsewhere, so it can overestimate
            # the gain of a long move. The next move is then kept shorter.
            if move and self.sign * (peak.beta - here) > _MOVED_BETA:
                radius = move / 2
            end, beta = self._climbed(limit, start, radius)
            if self.sign * (beta - here) < _LEAST_GAIN:
                end, beta = start, here
            peak, move = Peak(end, beta, pool), distance(start, end)
            if move < _MOVED and abs(self._level(peak) - limit.beta) < _MOVED_BETA:
                break
        return peak

    def challenged(self, peak: Peak, starts: Sequence[Position]) -> Peak:
        """Return `peak`, or a more extreme one that is found from one of the `starts`."""
        for start in (start for start in starts if distance(start, peak.position) > _MOVED):
            found = self.follow(Peak(start, peak.beta, peak.pool))
            peak = found if self.sign * (found.beta - peak.beta) > _HIGHER else peak
        return peak

    def polished(self, position: Position, case: Case) -> Position:
        """Return the extreme next to `position`, on the large sample of the `case` there."""
        limit = self._limit(Peak(position, case.estimate.beta, case.before.pool))[0]
        return self._climbed(replace(limit, pool=case.pool), position, _MOVED)[0]

    def starts(self, peak: Peak, corners: Sequence[Position], count: int) -> list[Position]:
        """Choose up to `count` promising positions that lie far from `peak` and one another."""
        inner = qmc.Sobol(len(peak.position), rng=self.known.step).random(_SCREENED).tolist()
        limit, chosen = self._limit(peak)[0], [peak.position]
        screened: list[Position] = [*corners, *map(tuple, inner)]
        for position in sorted(screened, key=lambda at: -self.sign * self._slack(limit, at)):
            if len(chosen) <= count and all(distance(position, each) > _APART for each in chosen):
                chosen.append(position)
        return chosen[1:]

    def _climbed(self, limit: Limit, start: Position, radius: float) -> tuple[Position, float]:
        """The extreme within `radius` of `start` on the sample of `limit`, and the β there."""
        found = optimize.minimize(
            lambda at: -self.sign * self._slack(limit, tuple(at.tolist())),
            start,
            method="L-BFGS-B",
            bounds=np.add.outer(start, [-radius, radius]).clip(0, 1),
            options={"eps": _STEP, "maxiter": _ITERATIONS, "maxls": 5, "ftol": _LEAST_GAIN / 5},
        )
        end = tuple(found.x.tolist())
        return end, self._beta(limit, end)

    def _limit(self, peak: Peak) -> tuple[Limit, MixtureState | GrowthState]:
        known, level = self.known, self._level(peak)
        whole = Requirement(SYSTEM, "system", level, known.fits, known.data.u)
        optimism = self.sign * self.band
        return Limit.adapted(known, whole, self.at(peak.position), level, optimism, peak.pool)

    def _level(self, peak: Peak) -> float:
        return min(max(peak.beta, _LOWEST_BETA), self.highest)

    def _slack(self, limit: Limit, position: Position) -> float:
        # The parameters can change the likelihood of evidence, as the size of a proof load does.
        at = self.at(position)
        return replace(limit, pool=at.estimand.weigh(at, limit.pool.as_drawn)).measure(at, 1)[0]

    def _beta(self, limit: Limit, position: Position) -> float:
        """Approximate β at `position`. Large changes are damped by a monotone function."""
        change = self._slack(limit, position)
        return limit.beta + _MOST_CHANGE * float(np.arcsinh(change / _MOST_CHANGE))
