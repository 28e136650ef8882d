"""The surrogate of runs that have gradients, which picks its own form."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from msgspec import structs
from torch import Tensor

from torchrel._base import State
from torchrel.models.gp import TrainingData
from torchrel.models.gp.warps import WARPS
from torchrel.models.gradients.curvature import TRENDS
from torchrel.models.gradients.fitting import SlopeFit, SlopeForm
from torchrel.models.gradients.functions import SlopeRuns
from torchrel.models.gradients.posterior import MOST_FACTORS, Solved
from torchrel.models.gradients.surrogates import (
    SlopeArray,
    SlopeExtreme,
    SlopeMembers,
    surrogate_of,
)
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate

# Other forms are tried when the runs have grown by this factor, or after a surprise.
_GROWTH = 1.2
# The updates of the variances in a first fit, and in one that starts from those of another.
_COLD, _WARM = 6, 3
# A rival must gain this many nats, and the search goes round again if it has gained the second.
_BETTER, _WORTHWHILE = 0.3, 4.0
# The form of an array is chosen on this many members: the last that came nearest to failure.
_JUDGES = 8


class SlopeState(State, frozen=True):
    form: SlopeForm
    theta: tuple[float, ...]
    searched: int
    """The number of runs when other forms were last tried."""


@dataclass(frozen=True)
class GradientKriging(Surrogate[Any]):
    """Kriging of one margin, or of the least of many, or with a `sign` of −1 their greatest.

    `plain` is the surrogate of values alone, which serves while no run has a gradient to speak of.
    """

    plain: Surrogate[Any]
    sign: int = 1

    def least_points(self, dim: int) -> int:
        return self.plain.least_points(dim)

    def fit(self, training: TrainingData, state: Any) -> tuple[FittedSurrogate, Any]:
        runs, known = SlopeRuns(training), isinstance(state, SlopeState)
        judges = self._judges(runs)
        if not len(judges):
            return self.plain.fit(_without_gradients(training), None if known else state)
        search = _Search(runs, judges, runs.y.new_tensor(state.theta) if known else None)
        search.attempt(state.form if known else SlopeForm())
        if search.best is None:
            search.attempt(SlopeForm())
        searched = state.searched if known else 0
        if len(runs.y) >= _GROWTH * searched or training.surprising:
            searched = len(runs.y)
            search.climb()
        assert search.best is not None and search.theta is not None
        state = SlopeState(search.best.form, tuple(search.theta.tolist()), searched)
        return self._surrogate(search.best, search.theta), state

    def rebuild(self, training: TrainingData, state: Any) -> FittedSurrogate:
        if not isinstance(state, SlopeState):
            return self.plain.rebuild(_without_gradients(training), state)
        runs = SlopeRuns(training)
        fit = SlopeFit(runs, state.form, self._judges(runs))
        return self._surrogate(fit, runs.y.new_tensor(state.theta))

    def _judges(self, runs: SlopeRuns) -> Tensor:
        """The margins with gradients that were nearest to failure at the latest runs."""
        columns = runs.gradients["normal"].columns
        columns = columns[runs.steepness(columns).isfinite().any(0)]
        if len(columns) < 2:
            return columns
        nearest = (self.sign * runs.depths(columns)).argmin(1).flip(0).tolist()
        return columns[sorted(list(dict.fromkeys(nearest))[:_JUDGES])]

    def _surrogate(self, fit: SlopeFit, theta: Tensor) -> FittedSurrogate:
        form, count = fit.form, fit.runs.y.shape[1]
        if count > 1:
            extreme = SlopeExtreme(SlopeMembers(fit, theta), self.sign)
            return SlopeArray(extreme, f"{count:,} margins on one kernel: {form.describe()}")
        solved = Solved.of(fit, theta, fit.functions)
        return surrogate_of(solved, form.describe(), 1 if form.pieces > 0 else -1)


def _without_gradients(training: TrainingData) -> TrainingData:
    return replace(training, observed=replace(training.observed, gradients=None))


class _Search:
    """Hill climbing among the forms, one choice at a time. `theta` belongs to the `best` fit."""

    def __init__(self, runs: SlopeRuns, judges: Tensor, theta: Tensor | None) -> None:
        self._runs, self._judges, self.theta = runs, judges, theta
        self.best: SlopeFit | None = None
        self._cost, self._tried = math.inf, set[SlopeForm]()

    def attempt(self, form: SlopeForm) -> None:
        """A form that the runs do not determine, or whose numbers overflow, is no candidate."""
        if form not in self._tried:
            self._tried.add(form)
            with contextlib.suppress(torch.linalg.LinAlgError, ArithmeticError):
                fit = SlopeFit(self._runs, form, self._judges)
                theta, cost = fit.fitted(self.theta, _COLD if self.theta is None else _WARM)
                if cost < self._cost - _BETTER:
                    self.best, self.theta, self._cost = fit, theta, cost

    def climb(self) -> None:
        for _ in range(2):
            before = self._cost
            for changes in self._changes():
                assert self.best is not None
                self.attempt(structs.replace(self.best.form, **changes))
            if self._cost > before - _WORTHWHILE:
                break

    def _changes(self) -> Iterator[dict[str, Any]]:
        """The changes to try, each of the form that is the best by then."""
        assert self.best is not None
        form, runs = self.best.form, self._runs
        is_single = runs.y.shape[1] == 1
        if is_single:
            now, clearest = abs(form.pieces), runs.clearest_count(MOST_FACTORS)
            sign, most = (1 if form.pieces > 0 else -1), min(MOST_FACTORS, len(runs.y) // 2)
            counts = (sign * k for k in (now - 1, now + 1, now + 3) if k > 1)
            for pieces in (1, clearest, -clearest, *counts):
                if pieces != -1 and abs(pieces) <= most:
                    yield {"pieces": pieces, "trend": form.trend if pieces == 1 else ""}
        if not runs.chain.features.is_identity:
            yield {"space": "normal" if form.space == "physical" else "physical"}
        yield from ({"warp": name} for name in ("none", *WARPS))
        if is_single:
            yield from ({"trend": name, "pieces": 1} for name in ("", *TRENDS))
        yield {"power": 1.5 - form.power}
        yield from ({"length": form.length * x} for x in (0.5, 2) if 0.05 < form.length * x < 5)
