"""The likelihood of a Kriging model's parameters, and its derivatives.

With P = K⁻¹ − K⁻¹F(FᵀK⁻¹F)⁻¹FᵀK⁻¹, the process variance is estimated as s² = yᵀPy / ν, and

    −log L = (ν/2) log s² + ½ log|K| + ½ log|FᵀK⁻¹F| − ν mean log T′(y) + constant,

where K is the values' relative covariance, F the trend's basis, and T the warp that y has been
through. The restricted likelihood has ν = n − p. The plain one (Eq. 5) has ν = n and no third term.

With bounds, L is the restricted likelihood of the values, times the probability of the bounds given
those. `censoring.py` computes it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchrel._base import Observations
from torchrel.models.gp.censoring import Sites, fit_sites
from torchrel.models.gp.covariance import Covariance
from torchrel.models.gp.forms import Form
from torchrel.models.gp.parts import KernelPart, Layout, Part, Slot
from torchrel.models.gp.process import NUGGET, Prior, Process, jittered_cholesky
from torchrel.models.gp.training import TrainingData
from torchrel.models.gp.trends import basis
from torchrel.models.gp.warps import NO_WARP, Warp, typical_size


@dataclass
class Equations:
    """The Kriging equations at one θ, which the parts fill in, in the order of their slots."""

    values: Tensor
    """The n values after any warp. Once solved, the sites' means are in place of any bounds."""
    matrix: Tensor | None = None
    """The prior covariance of the values, relative to the process variance."""
    noise_ratios: Tensor | None = None
    """The noise variances, relative to the process variance."""
    variance: float | None = None
    """The process variance, unless it is estimated from the values."""
    warp: Warp = NO_WARP
    log_slope: float = 0.0
    """The mean of log T′(y) over the values."""
    mean: Callable[[Tensor], Tensor] | None = None
    """A given mean function of the points, beside the trend."""


@dataclass(frozen=True)
class Solution:
    """The Kriging equations solved at one θ."""

    form: Form
    training: TrainingData
    theta: Tensor
    thetas: tuple[Tensor, ...]
    """θ, split by part."""
    equations: Equations
    value: float
    """−log L, up to a constant."""
    variance: float
    factor: Tensor
    """The Cholesky factor L of K."""
    whitened: Tensor
    """L⁻¹ times the trend's basis and the values, n × (p + 1)."""
    diagonal: Tensor
    """What the nugget, the noise and the sites add to the diagonal of K."""
    sites: Sites | None = None
    """What stands in for the bounds, if there are any."""

    @property
    def warped(self) -> Tensor:
        return self.equations.values

    @property
    def completed(self) -> Tensor:
        """The values of g, with the posterior median wherever there is only a bound."""
        y = self.training.y
        if self.sites is None:
            return y
        return torch.where(self.sites.noise_ratios > 0, self.warp().inverse(self.sites.expected), y)

    def regression(self) -> tuple[Tensor, Tensor]:
        """An orthonormal basis of the columns of L⁻¹F, and L⁻¹ times the residual of the trend."""
        directions, triangle = torch.linalg.qr(self.whitened)
        return directions[:, :-1], directions[:, -1] * triangle[-1, -1]

    @cached_property
    def covariance(self) -> Covariance:
        pairs = zip(self.form.parts, self.thetas, strict=True)
        return Covariance(tuple((p, theta) for p, theta in pairs if isinstance(p, KernelPart)))

    def theta_of(self, slot: Slot) -> Tensor:
        """The parameters of the part in that slot."""
        return self.thetas[[part.slot for part in self.form.parts].index(slot)]

    def matrix_without(self, slot: Slot, z: Tensor) -> Tensor:
        """K at the data's coordinates `z`, without the part in that slot."""
        return self.covariance.without(slot).matrix(z) + torch.diag(self.diagonal)

    def warp(self) -> Warp:
        """The map from g to the values that the process is fitted to."""
        return replace(self.equations.warp, edge=self.form.edge(self.training))

    def prior(self) -> Prior:
        features = self.training.features[self.form.space]
        return Prior(self.covariance, self.form.trend, self.variance, features, self.equations.mean)

    def observed(self) -> Observations:
        """The observations as the process sees them: warped, and with the fitted noise."""
        ratios, y, training = self.equations.noise_ratios, self.warped, self.training
        if self.sites is not None:
            level = training.levels[1] if training.levels else 0.0
            safe = training.observed.least > level
            sites = self.sites.sharpened(training.u, safe, self.equations.warp.of_number(level))
            ratios, y = sites.noise_ratios + (0 if ratios is None else ratios), sites.values
        noise = None if ratios is None else ratios * self.variance
        return replace(training.observed, y=y, noise=noise, kinds=None)

    def process(self) -> Process:
        return Process(self.prior(), self.observed())


@dataclass(frozen=True)
class Sensitivities:
    """What a part needs to differentiate the likelihood in its own parameters.

    For a parameter of the covariance, the gradient of −log L is ½ Σ weights ∘ ∂K/∂θ, and the
    information vector is v = (∂K/∂θ) α. For a parameter of the values, they are α·∂y/∂θ / s and
    −√2 (∂y/∂θ) / s. The matrix ½ vᵢᵀPvⱼ is the average information (Gilmour, Thompson and Cullis
    1995). It stands for the Hessian, is never negative, and costs no more than the gradient.
    """

    solution: Solution
    residual: Tensor
    """L⁻¹ times the values' residual from the trend, divided by s."""
    alpha: Tensor
    """Py / s."""
    weights: Tensor
    """P − ααᵀ, or K⁻¹ − ααᵀ for the plain likelihood."""
    freedom: int
    """ν."""
    expected_misfit: float
    """What the squared length of `residual` is at the best process variance: without bounds, ν."""


class Likelihood:
    """The likelihood of the parameters of `form`, given the observations of one margin.

    With `variance`, the process variance is held at that value in place of being estimated, and
    known noise needs no part of its own. If the values are too few to determine the trend, any
    bounds are taken as values.
    """

    def __init__(
        self, form: Form, training: TrainingData, restricted: bool, variance: float | None = None
    ) -> None:
        z = training.points[form.space]
        self._basis = basis(form.trend, z, z)
        if len(training.values) < max(self._basis.shape[1], 1):
            training = training.with_stand_ins()
        self.form, self.training, known = form, training, training.observed.noise
        self._kinds = training.observed.kinds if training.is_censored else None
        self._restricted, self._variance = restricted or training.is_censored, variance
        self._noise_ratios = None if variance is None or known is None else known / variance
        self._y, count = form.values(training), len(training.values)
        self.priors = [part.prior(form, training) for part in form.parts]
        self._sizes = [len(prior.mean) for prior in self.priors]
        self._prepared = [part.prepare(form, training) for part in form.parts]
        self._freedom = max(count - self._basis.shape[1], 1) if self._restricted else count
        self._typical = typical_size(self._y[training.valued])

    @property
    def layout(self) -> Layout:
        spans = pairwise(accumulate(self._sizes, initial=0))
        return {part.slot: slice(*span) for part, span in zip(self.form.parts, spans, strict=True)}

    def exchange(self, part: Part) -> None:
        """Put in a part that has the same parameters as the one in its slot, but a new shape."""
        self.form = self.form.with_parts(part)
        self._prepared[self.form.parts.index(part)] = part.prepare(self.form, self.training)

    def at(self, theta: Tensor) -> Solution:
        thetas = theta.split_with_sizes(self._sizes)
        equations = Equations(self._y, None, self._noise_ratios, self._variance)
        for part, own, prepared in zip(self.form.parts, thetas, self._prepared, strict=True):
            part.contribute(own, prepared, equations)
        matrix, values = equations.matrix, equations.values
        assert matrix is not None
        diagonal = matrix.diagonal()
        added = NUGGET * diagonal
        if equations.noise_ratios is not None:
            added += equations.noise_ratios
        diagonal += added
        if equations.mean is not None:
            values = values - equations.mean(self.training.u)
        # The floor gives data that the trend explains exactly a small variance in place of none.
        floor, sites = 1e-24 * (self._typical / equations.warp.c) ** 2, None
        if self._kinds is not None:
            sites = fit_sites(matrix, self._basis, values, self._kinds, equations.variance, floor)
            mean, values = equations.values - values, sites.values
            sites = replace(sites, values=values + mean, expected=sites.expected + mean)
            equations.values = sites.values
            diagonal += sites.noise_ratios
            added += sites.noise_ratios

        factor = jittered_cholesky(matrix)
        whitened = torch.linalg.solve_triangular(
            factor, torch.cat([self._basis, values.unsqueeze(1)], 1), upper=False
        )
        if sites is not None:
            value = sites.cost - self._freedom * equations.log_slope
            solved = (value, sites.variance, factor, whitened, added)
            return Solution(self.form, self.training, theta, thetas, equations, *solved, sites)
        # The last diagonal entry of this triangle is the length of the whitened residual.
        *of_trend, length = torch.linalg.qr(whitened, mode="r").R.diagonal().tolist()
        misfit = length * length + floor
        variance = equations.variance or misfit / self._freedom
        value = 0.5 * (self._freedom * math.log(variance) + misfit / variance)
        value += float(factor.diagonal().log().sum()) - self._freedom * equations.log_slope
        if self._restricted:
            value += sum(math.log(abs(entry) or math.inf) for entry in of_trend)
        solved = (value, variance, factor, whitened, added)
        return Solution(self.form, self.training, theta, thetas, equations, *solved)

    def derivatives(self, solution: Solution) -> tuple[Tensor, Tensor]:
        """The gradient of −log L in θ, and the average information (see `Sensitivities`)."""
        factor, (directions, residual) = solution.factor, solution.regression()
        residual = residual / math.sqrt(solution.variance)
        removed = torch.cat([directions, residual.unsqueeze(1)], 1)
        solved = torch.linalg.solve_triangular(factor.T, removed, upper=True)
        of_weights = solved if self._restricted else solved[:, -1:]
        weights = torch.cholesky_inverse(factor).T.addmm_(of_weights, of_weights.T, alpha=-1)

        misfit: float = self._freedom
        if solution.sites is not None:
            # A site keeps its variance when that of the process changes.
            of_sites = float(weights.diagonal() @ solution.sites.noise_ratios)
            misfit = max(len(residual) - directions.shape[1] - of_sites, 1e-9)
        at = Sensitivities(solution, residual, solved[:, -1], weights, self._freedom, misfit)
        triples = zip(self.form.parts, solution.thetas, self._prepared, strict=True)
        gradients, vectors = zip(*(p.derivatives(t, own, at) for p, t, own in triples), strict=True)
        whitened = torch.linalg.solve_triangular(factor, torch.cat(vectors).T, upper=False)
        if solution.equations.variance is None:
            # The estimated variance takes up any change along the residual, as the trend does along
            # its own directions.
            squares = self._freedom if solution.sites is None else float(residual @ residual)
            removed[:, -1] /= math.sqrt(squares) or 1.0
            directions = removed
        whitened.addmm_(directions, directions.T @ whitened, alpha=-1)
        return torch.cat(gradients), (whitened.T @ whitened).mul_(0.5)
