"""A trend that follows a coarse model: g = Σₖ ρₖ cₖ + the rest of the form.

Each cₖ is a margin of the coarse model, known through its own surrogate with mean mₖ and covariance
Cₖ. With a normal prior on the ρₖ, the sum has the covariance w Σₖ (mₖ(a) mₖ(b) + Cₖ(a, b)). The
first term is a trend with uncertain coefficients. The second is the coarse surrogate's own error.
Runs of g reduce that too, so the two models need not have been run at the same points.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrel.models.gp import (
    Covariance,
    Features,
    Form,
    ParameterPrior,
    PartInputs,
    TrainingData,
    plane_basis,
)
from torchrel.models.gp.likelihood import Equations, Sensitivities, Solution
from torchrel.models.gp.parts import Derivatives, KernelPart, Layout, Part
from torchrel.models.gp.process import Process
from torchrel.models.gp.training import Regressor
from torchrel.models.parts.terms import Terms
from torchrel.models.parts.warping import Warping

# The log prior odds for the trend. The user has said that the two models are alike.
_EXPECTED = 2.0
# The bounds, the mean and the deviation of the prior of log w. They favour a large w, since w is
# relative to the variance of what the coarse model leaves unexplained.
_LOG_WEIGHT = (-8, 22), 4.0, 5.0
# The values of log w from which a fit starts: the trend may explain some, most or all of g.
_STARTS = (0.0, 4.0, 8.0, 12.0)
# A posterior covariance has rounding errors. This share of its diagonal keeps it positive definite.
_ROUNDING = 1e-3
# The width of a kink between two pieces, as a share of the coarse margin's spread. It is sharp for
# all practical purposes, and yet keeps the posterior differentiable.
_KINK = 0.002
# The shifts of the pieces are taken to be ten times the errors that remain, which gives this ridge
# penalty. The pieces that govern at the runs settle within this many regressions.
_RIDGE, _REGRESSIONS = 0.01, 4


@dataclass(frozen=True, eq=False)
class SecondMoment(KernelPart):
    """The kernel w Σₖ E[cₖ(a) cₖ(b)], in standard normal space. Its parameter is log w."""

    regressors: tuple[Regressor, ...]
    planes: "PiecePlanes | None" = None
    """The corrections of its pieces, if there is one regressor and each piece has its own."""

    def phrases(self) -> dict[str, str]:
        return {"coarse": "following the coarse model"}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        return ParameterPrior.normal(1, *_LOG_WEIGHT)

    def inputs(self, z: Tensor) -> Tensor:
        """The points, followed by the three `Regressor.moments` of each regressor."""
        each = [self.planes] if self.planes else self.regressors
        moments = torch.stack([own.moments(z) for own in each], 2)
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


@dataclass(frozen=True, eq=False)
class PiecePlanes(Terms):
    """A plane in the `features` for each piece of a `regressor` that is the least of several.

    A coarse model errs differently in each of its failure modes, which also moves the kinks between
    them. So the governing piece is chosen after the planes `shifts`, K × (1 + d), have been added.
    """

    regressor: Regressor
    features: Features
    shifts: Tensor

    @staticmethod
    def fitted(regressor: Regressor, features: Features, training: TrainingData) -> "PiecePlanes":
        """Fit the shifts by ridge regression. That can move runs to other pieces, so it repeats."""
        u, y = training.u[training.valued], training.values
        shape = regressor.pieces(u).shape[1], 1 + training.dim
        planes = PiecePlanes(regressor, features, u.new_zeros(shape))
        for _ in range(_REGRESSIONS):
            mean = planes.moments(u)[:, :1]
            columns = torch.cat([mean, torch.ones_like(mean), planes.inputs(u)], 1)
            gram = columns.T @ columns
            gram.diagonal().add_(1e-9)[2:] += _RIDGE
            fit = torch.linalg.solve(gram, columns.T @ y)
            planes = replace(planes, shifts=(fit[2:] / fit[0]).nan_to_num(0, 0, 0).view(shape))
        return planes

    def phrases(self) -> dict[str, str]:
        return {"coarse": "following each piece of the coarse model"}

    def _governing(self, u: Tensor, pieces: Tensor) -> Tensor:
        shifted = pieces + plane_basis(self.features(u)) @ self.shifts.to(u).T
        return torch.softmax(-shifted / _KINK, 1)

    def inputs(self, z: Tensor) -> Tensor:
        governing = self._governing(z, self.regressor.pieces(z)).unsqueeze(2)
        return (governing * plane_basis(self.features(z)).unsqueeze(1)).flatten(1)

    def moments(self, u: Tensor) -> Tensor:
        """The regressor's `moments`, with the mean of the piece that governs after the shifts."""
        pieces = self.regressor.pieces(u)
        change = (self._governing(u, pieces) - torch.softmax(-pieces / _KINK, 1)) * pieces
        return self.regressor.moments(u) + pad(change.sum(1, True), (0, 2))


@dataclass(frozen=True)
class WithCoarse(Covariance):
    """A covariance whose last term is a `SecondMoment`.

    That and `PiecePlanes` read points of standard normal space, and the others their `features`.
    """

    features: Features

    def inputs(self, u: Tensor) -> PartInputs:
        z, parts = self.features(u), (part for part, _ in self.terms)
        return [p.inputs(u if isinstance(p, SecondMoment | PiecePlanes) else z) for p in parts]


@dataclass(frozen=True)
class CoarseTrend(Part):
    """The trend as a choice of the search. Each of its kernels has one log weight as a parameter.

    Attributes:
        warped: Whether the cₖ keep the warps of their surrogates.
        piecewise: Whether it has `PiecePlanes`.
    """

    warped: bool = False
    piecewise: bool = False

    def _kernels(self, form: Form, training: TrainingData) -> list[KernelPart]:
        coarse = tuple(each.warped() if self.warped else each for each in training.coarse)
        if not self.piecewise:
            return [SecondMoment(coarse)]
        planes = PiecePlanes.fitted(coarse[0], training.features[form.space], training)
        return [planes, SecondMoment(coarse, planes)]

    def phrases(self) -> dict[str, str]:
        return {"coarse": f"following {'each piece of ' * self.piecewise}the coarse model"}

    def prior(self, form: Form, training: TrainingData) -> ParameterPrior:
        return ParameterPrior.normal(1 + self.piecewise, *_LOG_WEIGHT)

    def prepare(self, form: Form, training: TrainingData) -> Tensor:
        pairs = ((kernel, kernel.inputs(training.u)) for kernel in self._kernels(form, training))
        return torch.stack([kernel.covariance(a.new_zeros(1), a, a) for kernel, a in pairs])

    def contribute(self, theta: Tensor, prepared: Tensor, equations: Equations) -> None:
        assert equations.matrix is not None
        equations.matrix += (theta.exp()[:, None, None] * prepared).sum(0)

    def derivatives(self, theta: Tensor, prepared: Tensor, at: Sensitivities) -> Derivatives:
        matrices = theta.exp()[:, None, None] * prepared
        return (matrices * at.weights).sum((1, 2)) / 2, matrices @ at.alpha

    @classmethod
    def neighbours(cls, form: Form, training: TrainingData) -> Iterator[Form]:
        if not training.coarse:
            return
        yield (plain := form.simplified.with_parts(CoarseTrend()))
        yield plain.without(Warping.slot)
        if len(training.coarse) == 1 and training.coarse[0].pieces(training.u).shape[1] > 1:
            for space in training.points:
                yield replace(plain, space=space).with_parts(CoarseTrend(piecewise=True))
        # If the coarse model is simplest in a warp, then so is its difference from g.
        name = training.coarse[0].warp.name
        if len(training.coarse) == 1 and name != "none" and training.observed.noise is None:
            yield plain.with_parts(CoarseTrend(warped=True), Warping(name))

    def penalty(self, training: TrainingData) -> float:
        return -_EXPECTED

    def guesses(self, mean: Tensor, layout: Layout, training: TrainingData) -> list[Tensor]:
        guesses = [mean.clone() for _ in _STARTS]
        for guess, weight in zip(guesses, _STARTS, strict=True):
            guess[layout[self.slot]] = weight / 2
            guess[layout[self.slot].stop - 1] = weight
        return guesses

    def process(self, fit: Solution) -> Process:
        """The posterior of a `fit` whose form has this part."""
        (*planes, kernel), prior = self._kernels(fit.form, fit.training), fit.prior()
        assert isinstance(kernel, SecondMoment)
        thetas = fit.theta_of(self.slot).split(1)
        # The likelihood hardly depends on w once that is large, but the coarse surrogate's error
        # must count in full. So w is raised to the mean square of the estimated ρₖ.
        weight, whitened = thetas[-1].exp(), fit.regression()[1].unsqueeze(1)
        solved = torch.linalg.solve_triangular(fit.factor.T, whitened, upper=True)
        rho = weight * kernel.means(kernel.inputs(fit.training.u)).T @ solved
        weight = weight.maximum(rho.square().mean() / fit.variance)
        terms = *prior.covariance.terms, *zip(planes, thetas, strict=False), (kernel, weight.log())
        covariance = WithCoarse(terms, prior.features)
        prior = replace(prior, covariance=covariance, features=torch.nn.Identity())
        return Process(prior, fit.observed())


def coarse_term(posterior: object) -> tuple[SecondMoment, Tensor] | None:
    """The term by which `posterior` follows the coarse model, with its variance, if it has one."""
    if not (isinstance(posterior, Process) and isinstance(posterior.prior.covariance, WithCoarse)):
        return None
    kernel, theta = posterior.prior.covariance.terms[-1]
    assert isinstance(kernel, SecondMoment)
    return kernel, theta.exp() * posterior.prior.variance
