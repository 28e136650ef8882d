"""One kernel, and the margins that take it.

Margin j has a mean that is one product away, and the deviation sⱼ σ(x): Gu and Berger's parallel
partial emulation. A kernel with a bend adds each margin's own terms, by Woodbury's identity.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.gp.process import NUGGET, Process, block_rows
from torchrel.models.gp.warps import Warp
from torchrel.models.shapes.bends import Bend
from torchrel.models.shapes.terms import WithTerms


@dataclass(frozen=True)
class Group:
    """Margins under one kernel. Each tensor has a row for each, in the units of its warp."""

    columns: Tensor
    weights: Tensor
    """For the mean over `scale`."""
    scale: Tensor
    """The deviation over that of the kernel's own margin."""
    spread: Tensor
    c: Tensor
    residual: Tensor
    """Unit vectors, whose products are the correlations of the margins' errors."""
    log_likelihood: Tensor
    directions: Tensor
    """Of their bends. Without those, this and the next two are empty."""
    coefficients: Tensor
    roots: Tensor
    """Of the coefficients' covariances."""

    def __getitem__(self, rows: Tensor) -> "Group":
        return Group(*(part[rows] for part in vars(self).values()))


def spread(y: Tensor) -> Tensor:
    """How much each row varies: the unit in which margins are compared."""
    return (y - y.mean(-1, True)).abs().mean(-1) + 1e-9 * y.abs().amax(-1)


@dataclass(frozen=True)
class Kernel:
    """The fit of one margin, whose length scales and warp others can take."""

    source: Process
    warp: Warp
    common: Tensor
    """See `TrainingData`."""

    @cached_property
    def _bend_ratio(self) -> float:
        """The prior variance of a bend's coefficients, or 0 for none."""
        features, ratio = self.source.prior.features, self.source.prior.covariance.terms
        bends = isinstance(features, WithTerms) and isinstance(features.terms, Bend)
        return float(ratio) if bends and ratio is not None else 0.0

    @cached_property
    def process(self) -> Process:
        """What the margins share."""
        return self._unbent(NUGGET)

    @cached_property
    def rough(self) -> Process:
        """For a quick look at any margin, whose bend it takes for noise."""
        return self._unbent(1.0)

    def _unbent(self, share: float) -> Process:
        """Without the bend, but with a `share` of its variance as noise."""
        source, prior = self.source, self.source.prior
        if not (self._bend_ratio and isinstance(prior.features, WithTerms)):
            return source
        bend = prior.covariance.split(prior.features(source.x))[1]
        assert bend is not None
        noise = source.noise + share * prior.variance * bend.square().sum(1)
        covariance = replace(prior.covariance, terms=None, term_sizes=())
        prior = replace(prior, covariance=covariance, features=prior.features.features)
        return Process(prior, source.x, source.y, noise)

    @cached_property
    def _solved(self) -> tuple[Tensor, Tensor, Tensor]:
        """The runs' coordinates, and the maps from values to weights and to whitened residuals."""
        x = self.source.x
        eye = torch.eye(len(x), dtype=x.dtype, device=x.device)
        return self.process.prior.features(x), *self.process.solve(eye)

    def warp_of(self, y: Tensor) -> Warp:
        """For margins m × n. Often they share a floor or ceiling, so c stays wherever it can."""
        name, c = self.warp.name, self.warp.c
        least, own = Warp.least_c(name, y), Warp.least_c(name, self.warp.inverse(self.source.y))
        c = torch.where(least < c, c, least + (c - own))
        return Warp(name, c.maximum(least * (1 + 1e-9)).unsqueeze(1))

    def fit(self, y: Tensor, columns: Tensor) -> Group:
        warp = self.warp_of(y)
        left = warped = warp(y)
        directions = coefficients = roots = penalty = y[:, :0]
        log_determinant = torch.full_like(y[:, 0], self.process.log_determinant)
        if self._bend_ratio:
            rows = block_rows(4 * y.shape[1], y)
            bends = map(self._bends, y.split(rows), warped.split(rows))
            directions, coefficients, roots = map(torch.cat, zip(*bends, strict=True))
            left = warped - Bend(directions).values(self._solved[0], coefficients).T
            penalty = coefficients / math.sqrt(self._bend_ratio)
            narrowing = roots.diagonal(dim1=1, dim2=2) / math.sqrt(self._bend_ratio)
            log_determinant -= narrowing.log().sum(1)
        weights, residual = self.process.solve(left)
        freedom = max(2 * y.shape[1] - weights.shape[1], 1)
        misfit = residual.norm(dim=1).hypot(penalty.norm(dim=1))
        # The floor is for a margin that never changes.
        deviation = misfit / math.sqrt(freedom) + 1e-12 * warped.abs().amax(1)
        stretch = warp.log_slope(y)[0].mean(1)
        log_likelihood = freedom * (stretch - deviation.log()) - log_determinant
        scale = (deviation / math.sqrt(self.source.prior.variance)).unsqueeze(1)
        return Group(
            columns, weights / scale, scale[:, 0], spread(warped), warp.c, normalize(residual),
            log_likelihood, directions, coefficients / scale, roots,
        )  # fmt: skip

    def _bends(self, y: Tensor, warped: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, _, whiten = self._solved
        problem = (z, warped @ whiten, whiten, self._bend_ratio)
        bend = Bend.guessed(z, y / spread(y).unsqueeze(1) - self.common).settled(*problem)
        coefficients, factor = bend.solve(*problem)
        eye = torch.eye(factor.shape[-1], dtype=z.dtype, device=z.device)
        return bend.shape, coefficients, torch.linalg.solve_triangular(factor, eye, upper=False)

    def own_process(self, group: Group, warped: Tensor) -> Process:
        """Of the one margin in `group`."""
        source, factor = self.source, float(group.scale) ** 2
        prior = replace(source.prior, variance=factor * source.prior.variance)
        if self._bend_ratio:
            features = WithTerms(self.process.prior.features, Bend(group.directions[0]))
            prior = replace(prior, features=features)
        return Process(prior, source.x, warped, factor * source.noise)

    def means(self, group: Group, x: Tensor, regressors: Tensor) -> Tensor:
        """Over their scales, N × m, given the `regressors` of `process` at `x`."""
        means = regressors @ group.weights.T
        if not self._bend_ratio:
            return means
        z = self.process.prior.features(x)
        return means + Bend(group.directions).values(z, group.coefficients)

    def own_errors(self, group: Group, x: Tensor, regressors: Tensor, rows: Tensor) -> Tensor:
        """N × T: at each point, the independent errors that the bend adds to one of the margins."""
        if not self._bend_ratio:
            return x[:, :0]
        known, weights, _ = (part.to(x) for part in self._solved)
        z, deviation = self.process.prior.features(x), math.sqrt(self.source.prior.variance)
        missed = Bend(group.directions).missed(z, rows, known, regressors @ weights.T)
        return deviation * (group.roots[rows] * missed.unsqueeze(1)).sum(2)
