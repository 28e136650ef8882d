"""Kriging of one form, as the paper uses it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import msgspec

from torchrel._base.state import State
from torchrel.models.adapters.kriging import Standardizer
from torchrel.models.adapters.updates import LastFit
from torchrel.models.gp.fitting import maximum_likelihood, warrants_refit
from torchrel.models.gp.forms import Form, check_kernel_and_trend
from torchrel.models.gp.likelihood import Likelihood, LikelihoodValue
from torchrel.models.gp.process import Process
from torchrel.models.gp.trends import basis_size
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate, TrainingData
from torchrel.models.shapes.terms import Features

# A fresh scan at this growth of the data frees the search from a mode that early data favoured.
_SCAN_GROWTH = 1.15
# The best parameters can have moved after this share of new values, or an error this large.
_NEW_SHARE, _SURPRISE = 0.03, 2.5


class FixedState(State, frozen=True):
    """The parameters, and the number of values when they were last fitted, checked and scanned."""

    theta: tuple[float, ...]
    fitted: int
    checked: int
    scanned: int


@dataclass(frozen=True)
class FixedKriging(Surrogate[FixedState]):
    """Kriging of one form, in standard normal space, fitted by maximum likelihood.

    The length scales are fitted again when new data move their best values by a standard error.

    Args:
        kernel: "gaussian", "matern52" or "matern32".
        trend: "constant", "linear" or "quadratic".
        min_lengthscale: A lower bound, in deviations of the evaluated points.
    """

    kernel: str = "gaussian"
    trend: str = "constant"
    min_lengthscale: float = 0.05

    def __post_init__(self) -> None:
        check_kernel_and_trend(self.kernel, self.trend)
        if not 0 < self.min_lengthscale < 1000:
            raise ValueError(
                f"min_lengthscale must lie between 0 and 1000, got {self.min_lengthscale!r}."
            )

    def least_points(self, dim: int) -> int:
        return basis_size(self.trend, dim) + 2

    def fit(
        self, training: TrainingData, state: FixedState | None
    ) -> tuple[FittedSurrogate, FixedState]:
        u, n = training.u, len(training.y)
        scanned = n if state is None or n >= _SCAN_GROWTH * state.scanned else state.scanned
        restart = state is None or scanned != state.scanned
        if state is not None and not restart:
            likelihood, point, features = self._at(training, state)
            due = _may_have_moved(point, state.checked)
            if not (due and warrants_refit(likelihood, point, self.min_lengthscale)):
                state = msgspec.structs.replace(state, checked=n) if due else state
                return self._fitted(training, state, point, features), state
        features = Standardizer.of(u)
        start = None if state is None else u.new_tensor(state.theta)
        point = maximum_likelihood(
            self._form(training), features(u), training.y, training.known_noise, start,
            restart=restart, min_lengthscale=self.min_lengthscale,
        ).point  # fmt: skip
        state = FixedState(tuple(point.theta.tolist()), n, n, scanned)
        return self._fitted(training, state, point, features), state

    def rebuild(self, training: TrainingData, state: FixedState) -> FittedSurrogate:
        return self._fitted(training, state, *self._at(training, state)[1:])

    def _form(self, training: TrainingData) -> Form:
        return Form(self.kernel, self.trend, noisy=training.noise is not None)

    def _at(
        self, training: TrainingData, state: FixedState
    ) -> tuple[Likelihood, LikelihoodValue, Features]:
        """At the state's parameters, whose units are those of the points that they had."""
        u, form = training.u, self._form(training)
        features = Standardizer.of(u[: state.fitted])
        likelihood = Likelihood(form, features(u), training.y, training.known_noise, False)
        return likelihood, likelihood.at(u.new_tensor(state.theta)), features

    def _fitted(
        self, training: TrainingData, state: FixedState, point: LikelihoodValue, features: Features
    ) -> FittedSurrogate:
        then = partial(self._process, training.first(state.fitted), state)
        fitted = FittedSurrogate.of(self._form(training), point, training.u, features)
        return replace(fitted, last_fit=LastFit(state.fitted, state.theta, then))

    def _process(self, training: TrainingData, state: FixedState) -> Process:
        return cast(Process, self.rebuild(training, state).posterior)


def _may_have_moved(point: LikelihoodValue, checked: int) -> bool:
    # Whitened in the order of evaluation, each residual is the error of a prediction.
    errors = point.residual[checked:]
    surprised = (errors.square() > _SURPRISE**2 * point.variance).any()
    return len(errors) >= _NEW_SHARE * checked or bool(surprised)
