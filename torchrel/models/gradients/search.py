"""The surrogate of runs that have gradients, which picks its own form."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from msgspec import structs
from torch import Tensor

from torchrel._base import Kind, State
from torchrel.models.gp import TrainingData
from torchrel.models.gp.warps import BASIC_WARPS
from torchrel.models.gradients.curvature import TRENDS
from torchrel.models.gradients.fitting import GradientFit, GradientForm
from torchrel.models.gradients.functions import GradientRuns
from torchrel.models.gradients.grouping import Grouping
from torchrel.models.gradients.posterior import MOST_FACTORS, Posteriors
from torchrel.models.gradients.surrogates import (
    GradientArray,
    GradientExtreme,
    GradientMembers,
    surrogate_of,
)
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate
from torchrel.models.selection.choice import AutoState

# Each form costs a fit, so others are tried only when the runs have grown by this factor, or after
# a gross error.
_GROWTH = 1.2
# The updates of the variances in a first fit, and in one that starts from another fit's. A few are
# enough, since the study's next step goes on from there.
_COLD, _WARM = 6, 3
# A form must gain this many nats to replace the best, so that chance does not decide. A round that
# gains the second number may have changed what the earlier choices are worth, and is repeated.
_BETTER, _WORTHWHILE = 0.3, 4.0
# After `_LONG_STUDY` runs and two more for each input, a fit to values alone competes at each
# search. Both fits predict the last `_HELD_OUT` runs. Those were picked where the fit with
# gradients is weakest, so the other wins only with under `_MUCH_BETTER` times its errors.
_LONG_STUDY, _HELD_OUT, _MUCH_BETTER = 24, 6, 0.3


class GradientState(State, frozen=True):
    form: GradientForm
    theta: tuple[float, ...]
    searched: int
    """The number of runs when other forms were last tried."""


class ValuesOnlyState(State, frozen=True):
    """The state once a fit to values alone has proved better. That decision is final."""

    plain: AutoState


@dataclass(frozen=True)
class GradientKriging(Surrogate[Any]):
    """Kriging of one margin, or of the least of many, or with a `sign` of −1 their greatest.

    `plain` is the surrogate of values alone, which serves while all gradients are unknown or zero.
    It takes over for good if a margin jumps, or if it predicts a long study's runs much better.
    """

    plain: Surrogate[Any]
    sign: int = 1

    def least_points(self, dim: int) -> int:
        return self.plain.least_points(dim)

    def fit(self, training: TrainingData, state: Any) -> tuple[FittedSurrogate, Any]:
        runs, known = GradientRuns(training), isinstance(state, GradientState)
        values = _without_gradients(training)
        switches = known and self._prefers_values(training, runs, state)
        if switches or isinstance(state, ValuesOnlyState):
            fitted, found = self.plain.fit(values, None if switches else state.plain)
            return fitted, ValuesOnlyState(found)
        if not len(runs.with_gradient):
            return self.plain.fit(values, None if known else state)
        grouping = Grouping(runs, self.sign) if runs.y.shape[1] > 1 else None
        columns = grouping.representatives() if grouping else runs.with_gradient
        search = _Search(runs, columns, runs.y.new_tensor(state.theta) if known else None)
        search.attempt(state.form if known else GradientForm())
        if search.best is None:
            search.attempt(GradientForm())
        searched = state.searched if known else 0
        if len(runs.y) >= _GROWTH * searched or training.surprising:
            searched = len(runs.y)
            search.climb()
        assert search.best is not None and search.theta is not None
        state = GradientState(search.best.form, tuple(search.theta.tolist()), searched)
        return _of_array(grouping, state) if grouping else _of_one(search.best, state), state

    def _prefers_values(
        self, training: TrainingData, runs: GradientRuns, state: GradientState
    ) -> bool:
        """Whether one margin has a structure, such as a jump, that only `plain` can learn."""
        n = len(runs.y)
        if runs.y.shape[1] > 1 or not len(runs.with_gradient):
            return False
        if runs.jumps():
            return True
        if n < max(_LONG_STUDY + 2 * training.dim, _GROWTH * state.searched):
            return False
        earlier, latest = training.first(n - _HELD_OUT), training.observed[n - _HELD_OUT :]
        try:
            rivals = [self.rebuild(earlier, state)]
            rivals.append(self.plain.fit(_without_gradients(earlier), None)[0])
        except (ArithmeticError, IndexError, torch.linalg.LinAlgError):
            return False
        own, plain = ((each.median(latest.x) - latest.y)[latest.are(Kind.VALUE)] for each in rivals)
        return bool((plain.abs() + 1e-300).log().mean() < (_MUCH_BETTER * own.abs()).log().mean())

    def rebuild(self, training: TrainingData, state: Any) -> FittedSurrogate:
        state = state.plain if isinstance(state, ValuesOnlyState) else state
        if not isinstance(state, GradientState):
            return self.plain.rebuild(_without_gradients(training), state)
        runs = GradientRuns(training)
        if runs.y.shape[1] > 1:
            return _of_array(Grouping(runs, self.sign), state)
        return _of_one(GradientFit(runs, state.form, runs.with_gradient), state)


def _of_one(fit: GradientFit, state: GradientState) -> FittedSurrogate:
    posteriors = Posteriors.of(fit, fit.z.new_tensor(state.theta), fit.functions)
    return surrogate_of(posteriors, fit.form.describe(), fit.form.sign)


def _of_array(grouping: Grouping, state: GradientState) -> FittedSurrogate:
    members = GradientMembers(grouping, state.form, grouping.runs.y.new_tensor(state.theta))
    description = f"{len(members.y):,} margins: {state.form.describe()}"
    return GradientArray(GradientExtreme(members), description)


def _without_gradients(training: TrainingData) -> TrainingData:
    return replace(training, observed=replace(training.observed, gradients=None))


class _Search:
    """Hill climbing among the forms, one choice at a time. `theta` belongs to the `best` fit."""

    def __init__(self, runs: GradientRuns, columns: Tensor, theta: Tensor | None) -> None:
        self._runs, self._columns, self.theta = runs, columns, theta
        self.best: GradientFit | None = None
        self._cost, self._tried = math.inf, set[GradientForm]()

    def attempt(self, form: GradientForm) -> None:
        """A form that the runs do not determine, or whose numbers overflow, is no candidate."""
        if form not in self._tried:
            self._tried.add(form)
            with contextlib.suppress(torch.linalg.LinAlgError, ArithmeticError):
                fit = GradientFit(self._runs, form, self._columns)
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
        """The changes to try. Each is applied to the form that is the best by then."""
        assert self.best is not None
        form, runs = self.best.form, self._runs
        is_single = runs.y.shape[1] == 1
        if is_single:
            now, clearest = abs(form.pieces), runs.clearest_count(MOST_FACTORS)
            most = min(MOST_FACTORS, len(runs.y) // 2)  # A piece needs two runs to be checked.
            counts = (form.sign * k for k in (now - 1, now + 1, now + 3) if k > 1)
            for pieces in (1, clearest, -clearest, *counts):
                if pieces != -1 and abs(pieces) <= most:
                    yield {"pieces": pieces, "trend": form.trend if pieces == 1 else ""}
        if not runs.chain.features.is_identity:
            yield {"space": "normal" if form.space == "physical" else "physical"}
        yield from ({"warp": name} for name in ("none", *BASIC_WARPS))
        if is_single:
            yield from ({"trend": name, "pieces": 1} for name in ("", *TRENDS))
        yield {"power": 1.5 - form.power}  # It is 1 or 0.5.
        yield from ({"length": form.length * x} for x in (0.5, 2) if 0.05 < form.length * x < 5)
