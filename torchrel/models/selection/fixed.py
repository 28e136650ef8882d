"""Kriging of one form, as the paper uses it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import msgspec
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from torchrel._base import State
from torchrel.models.adapters.updates import LastFit
from torchrel.models.gp import Form, Process, TrainingData, maximum_likelihood, warrants_refit
from torchrel.models.gp.likelihood import Likelihood, Solution
from torchrel.models.gp.parts import KernelPart
from torchrel.models.gp.trends import NO_TREND, basis_size
from torchrel.models.interface.surrogates import FittedSurrogate, Surrogate
from torchrel.models.parts.modules import ModuleKernel, ModuleMean, check_choices, check_copy
from torchrel.models.parts.noise import Noise
from torchrel.models.parts.stationary import Stationary

# When the data have grown by this factor, the fit also starts from guesses. That frees it from a
# local maximum of the likelihood that early data favoured.
_SCAN_GROWTH = 1.15
# The best parameters can have moved once this share of the values is new, or once a new value lies
# this many deviations from its prediction.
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

    The length scales are fitted again when new data move their best values by a standard error. A
    periodic input is taken for an ordinary one.

    Args:
        kernel: "gaussian", "matern52" or "matern32".
        trend: "constant", "linear" or "quadratic".
        min_lengthscale: A lower bound, in deviations of the evaluated points. It does not apply to
            a `covar_module`, which has constraints of its own.
        covar_module: A GPyTorch kernel, in place of `kernel`. A copy of it is fitted. The process
            variance is always estimated, and takes the place of an outer `ScaleKernel`.
        mean_module: A GPyTorch mean, in place of `trend`. A copy of it is fitted, and the
            posterior then takes it as known.
    """

    kernel: str = "gaussian"
    trend: str = "constant"
    min_lengthscale: float = 0.05
    covar_module: Kernel | None = None
    mean_module: Mean | None = None

    def __post_init__(self) -> None:
        check_choices(self.kernel, self.trend, self.covar_module, self.mean_module)
        if not 0 < self.min_lengthscale < 1000:
            raise ValueError(
                f"min_lengthscale must lie between 0 and 1000, got {self.min_lengthscale!r}."
            )

    @property
    def shares_kernels(self) -> bool:
        # A mean module is fitted to one margin, and would not suit the others.
        return self.mean_module is None

    def check(self, dim: int, angles: int = 0) -> None:
        for name in ("covar_module", "mean_module"):
            if (module := getattr(self, name)) is not None:
                check_copy(name, module, dim)

    def least_points(self, dim: int) -> int:
        if self.mean_module is None:
            return basis_size(self.trend, dim) + 2
        # A mean with more parameters than a quadratic is not meant to be determined by the data.
        count = sum(each.numel() for each in self.mean_module.parameters() if each.requires_grad)
        return min(count, basis_size("quadratic", dim)) + 2

    def fit(
        self, training: TrainingData, state: FixedState | None
    ) -> tuple[FittedSurrogate, FixedState]:
        n = len(training.y)
        scanned = n if state is None or n >= _SCAN_GROWTH * state.scanned else state.scanned
        restart = state is None or scanned != state.scanned
        start = None if state is None else training.y.new_tensor(state.theta)
        if state is not None and start is not None and not restart:
            likelihood = self._likelihood(training, state.fitted)
            solution = likelihood.at(start)
            due = _may_have_moved(solution, state.checked)
            if not (due and warrants_refit(likelihood, solution)):
                state = msgspec.structs.replace(state, checked=n) if due else state
                return self._fitted(solution, state), state
        solution = maximum_likelihood(self._likelihood(training, n), start, restart=restart)
        state = FixedState(tuple(solution.theta.tolist()), n, n, scanned)
        return self._fitted(solution, state), state

    def rebuild(self, training: TrainingData, state: FixedState) -> FittedSurrogate:
        likelihood = self._likelihood(training, state.fitted)
        return self._fitted(likelihood.at(training.y.new_tensor(state.theta)), state)

    @cached_property
    def _kernel(self) -> KernelPart:
        own = self.covar_module
        return Stationary(self.kernel) if own is None else ModuleKernel.of(own)

    def _likelihood(self, training: TrainingData, fitted: int) -> Likelihood:
        """For parameters that were, or are to be, fitted to the first `fitted` values."""
        training = replace(
            training,
            spaces={},
            angles=(),
            may_be_rounded=False,
            shortest_lengthscale=self.min_lengthscale,
        )
        form = Form((self._kernel, Noise()) if training.noise_declared else (self._kernel,))
        if self.mean_module is None:
            return Likelihood(replace(form, trend=self.trend), training, restricted=False)
        form = form.with_parts(ModuleMean.of(self.mean_module, training.first(fitted)))
        return Likelihood(replace(form, trend=NO_TREND), training, restricted=False)

    def _fitted(self, fit: Solution, state: FixedState) -> FittedSurrogate:
        if fit.sites is not None:  # Sites change with every run, so no variance can be kept.
            return FittedSurrogate.of(fit)
        then = partial(self._process, fit.training.first(state.fitted), state)
        return replace(FittedSurrogate.of(fit), last_fit=LastFit(state.fitted, state.theta, then))

    def _process(self, training: TrainingData, state: FixedState) -> Process:
        return cast(Process, self.rebuild(training, state).posterior)


def _may_have_moved(fit: Solution, checked: int) -> bool:
    # Whitened in the order of evaluation, each residual is the error of a prediction.
    errors = fit.regression()[1][checked:]
    surprised = (errors.square() > _SURPRISE**2 * fit.variance).any()
    return len(errors) >= _NEW_SHARE * checked or bool(surprised)
