"""A trend that follows a coarse model: g = Σₖ ρₖ cₖ + the rest of the form.

Each cₖ is a margin of the coarse model, known through its own surrogate with mean mₖ and covariance
Cₖ. With a normal prior on the ρₖ, the sum has the covariance w Σₖ (mₖ(a) mₖ(b) + Cₖ(a, b)). The
first term is a trend whose coefficients stay uncertain. The second is what the coarse runs leave
open, which runs of g reduce too, so the two models need not have been run at the same points.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrel.models.gp import Covariance, Features, Form, ParameterPrior, PartInputs, TrainingData
from torchrel.models.gp.likelihood import Equations, Sensitivities, Solution
from torchrel.models.gp.parts import Derivatives, KernelPart, Layout, Part
from torchrel.models.gp.process import Process
from torchrel.models.gp.training import Regressor
from torchrel.models.parts.warping import Warping

# The log prior odds for the trend. The user has said that the two models are alike.
_EXPECTED = 2.0
# The values of log w from which a fit starts: the trend may explain some, most or all of g.
_STARTS = (0.0, 4.0, 8.0, 12.0)
# A posterior covariance has rounding errors. This share of its diagonal keeps it positive definite.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class SecondMoment(KernelPart):
    """That covariance, for points of standard normal space. Its parameter is log w."""

    regressors: tuple[Regressor, ...]

    def phrases(self) -> dict[str, str]:
        return {"coarse": "following the coarse model"}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        return ParameterPrior.normal(1, (-8, 22), 4.0, 5.0)

    def inputs(self, z: Tensor) -> Tensor:
        """The points, followed by the three `Regressor.moments` of each regressor."""
        moments = torch.stack([each.moments(z) for each in self.regressors], 2)
        return torch.cat([z, moments.flatten(1)], 1)

    def _split(self, inputs: Tensor) -> tuple[Tensor, ...]:
        count = len(self.regressors)
        return inputs.split([inputs.shape[1] - 3 * count, count, count, count], 1)

    def means(self, inputs: Tensor) -> Tensor:
        """The mₖ, n × K."""
        return self._split(inputs)[1]

    def doubt(self, inputs: Tensor) -> Tensor:
        """Σₖ Cₖ(x, x) at each point."""
        return self._split(inputs)[2].square().sum(1)

    def doubt_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from the inputs at n points to Σₖ Cₖ between those and the m `columns`."""
        u, _, _, across = self._split(columns)
        covariances = [each.covariance_with(u) for each in self.regressors]

        def doubt(rows: Tensor) -> Tensor:
            u, _, _, down = self._split(rows)
            terms = (of(u) * down[:, k, None] * across[:, k] for k, of in enumerate(covariances))
            return sum(terms, u.new_zeros(()))

        return doubt

    def covariance(self, theta: Tensor, a: Tensor, b: Tensor) -> Tensor:
        doubt = self.doubt_with(b)(a)
        if a is b:
            doubt = ((doubt + doubt.T) / 2).diagonal_scatter((1 + _ROUNDING) * self.doubt(a))
        return theta.exp() * doubt.addmm(self.means(a), self.means(b).T)

    def blocks(self, theta: Tensor, a: Tensor, b: Tensor, rows: int) -> Iterator[Tensor]:
        doubt, means = self.doubt_with(b), self.means(b).T
        return (theta.exp() * doubt(own).addmm(self.means(own), means) for own in a.split(rows))

    def variances(self, theta: Tensor, a: Tensor) -> Tensor:
        return theta.exp() * (self.means(a).square().sum(1) + self.doubt(a))


@dataclass(frozen=True)
class WithCoarse(Covariance):
    """A covariance whose last term is a `SecondMoment`. The others read the points' `features`."""

    features: Features

    def inputs(self, u: Tensor) -> PartInputs:
        z = self.features(u)
        return [part.inputs(u if isinstance(part, SecondMoment) else z) for part, _ in self.terms]


@dataclass(frozen=True)
class CoarseTrend(Part):
    """The trend as a choice of the search. With `warped`, the cₖ keep their surrogates' warps."""

    warped: bool = False

    def _kernel(self, training: TrainingData) -> SecondMoment:
        return SecondMoment(
            tuple(each.warped() if self.warped else each for each in training.coarse)
        )

    def phrases(self) -> dict[str, str]:
        return SecondMoment(()).phrases()

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        return self._kernel(training).prior(form, training)

    def prepare(self, form: Form, training: TrainingData) -> Tensor:
        kernel = self._kernel(training)
        inputs = kernel.inputs(training.u)
        return kernel.covariance(inputs.new_zeros(1), inputs, inputs)

    def contribute(self, theta: Tensor, prepared: Tensor, equations: Equations) -> None:
        assert equations.matrix is not None
        equations.matrix.add_(prepared, alpha=math.exp(theta))

    def derivatives(self, theta: Tensor, prepared: Tensor, at: Sensitivities) -> Derivatives:
        weight = theta.exp()
        return weight * (prepared * at.weights).sum() / 2, weight * (prepared @ at.alpha)[None]

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        if not training.coarse:
            return
        yield (plain := form.simplified.with_parts(CoarseTrend()))
        yield plain.without(Warping.slot)
        # If the coarse model is simplest in a warp, then so is its difference from g.
        name = training.coarse[0].warp.name
        if len(training.coarse) == 1 and name != "none" and training.observed.noise is None:
            yield plain.with_parts(CoarseTrend(warped=True), Warping(name))

    def penalty(self, training: TrainingData) -> float:
        return -_EXPECTED

    def guesses(self, mean: Tensor, layout: Layout, training: TrainingData) -> list[Tensor]:
        guesses = [mean.clone() for _ in _STARTS]
        for guess, weight in zip(guesses, _STARTS, strict=True):
            guess[layout[self.slot]] = weight
        return guesses

    def process(self, fit: Solution) -> Process:
        """The posterior of a `fit` whose form has this part."""
        kernel, prior = self._kernel(fit.training), fit.prior()
        # The likelihood hardly depends on w once that is large, but the coarse surrogate's error
        # must count in full. So w is raised to the mean square of the estimated ρₖ.
        weight, whitened = fit.theta_of(self.slot).exp(), fit.regression()[1].unsqueeze(1)
        solved = torch.linalg.solve_triangular(fit.factor.T, whitened, upper=True)
        rho = weight * kernel.means(kernel.inputs(fit.training.u)).T @ solved
        weight = weight.maximum(rho.square().mean() / fit.variance)
        covariance = WithCoarse((*prior.covariance.terms, (kernel, weight.log())), prior.features)
        prior = replace(prior, covariance=covariance, features=torch.nn.Identity())
        return Process(prior, fit.observed())


def coarse_term(posterior: object) -> tuple[SecondMoment, Tensor] | None:
    """The term by which `posterior` follows the coarse model, with its variance, if it has one."""
    if not (isinstance(posterior, Process) and isinstance(posterior.prior.covariance, WithCoarse)):
        return None
    kernel, theta = posterior.prior.covariance.terms[-1]
    assert isinstance(kernel, SecondMoment)
    return kernel, theta.exp() * posterior.prior.variance
