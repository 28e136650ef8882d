"""One kernel, and the margins that take it.

Each margin j has weights of its own for the mean, and the deviation sⱼ σ(x), with one σ for all.
That is Gu and Berger's parallel partial emulation.

A kernel with a bend adds each margin's own terms, by Woodbury's identity.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.gp.covariance import Covariance
from torchrel.models.gp.parts import Slot
from torchrel.models.gp.process import NUGGET, Process, block_rows
from torchrel.models.gp.regression import spread
from torchrel.models.gp.warps import Warp
from torchrel.models.parts.bend import Bend


@dataclass(frozen=True)
class Group:
    """Margins under one kernel. Each tensor has a row for each, in the units of its warp."""

    columns: Tensor
    """Which margins they are."""
    weights: Tensor
    """The weights on the `regressors` that give the mean, divided by `scale`."""
    scale: Tensor
    """The process deviation, relative to that of the kernel's source."""
    spread: Tensor
    c: Tensor
    """The constant of the warp."""
    residual: Tensor
    """Unit vectors, whose products are the correlations of the margins' errors."""
    log_likelihood: Tensor
    directions: Tensor
    """The directions of their bends. Without bends, this and the next two are empty."""
    coefficients: Tensor
    roots: Tensor
    """Square roots of the posterior covariances of the bends' coefficients."""

    def __getitem__(self, rows: Tensor) -> "Group":
        return Group(*(part[rows] for part in vars(self).values()))


@dataclass(frozen=True)
class SharedKernel:
    """The fit of one margin, the `source`, whose length scales and warp other margins can take."""

    source: Process
    warp: Warp
    array_mean: Tensor
    """See `TrainingData`."""

    @cached_property
    def _bend(self) -> tuple[Bend, Tensor] | None:
        """The source's bend and its parameter, if it has one."""
        term = self.source.prior.covariance[Slot.EXTRA]
        return (term[0], term[1]) if term and isinstance(term[0], Bend) else None

    @cached_property
    def _bend_ratio(self) -> float:
        """The relative prior variance of a bend's coefficients, or 0 without a bend."""
        return math.exp(self._bend[1]) if self._bend else 0.0

    @cached_property
    def process(self) -> Process:
        """What the margins share: the source without its bend."""
        return self._unbent(NUGGET)

    @cached_property
    def rough(self) -> Process:
        """A process for a quick look at any margin, which takes the margin's bend for noise."""
        return self._unbent(1.0)

    def _unbent(self, share: float) -> Process:
        """The source without its bend, but with a `share` of the bend's variance as noise."""
        if self._bend is None:
            return self.source
        (bend, theta), prior, observed = self._bend, self.source.prior, self.source.observed
        noise = (
            share * prior.variance * bend.variances(theta, bend.inputs(prior.features(observed.x)))
        )
        noise = noise if observed.noise is None else observed.noise + noise
        prior = replace(prior, covariance=prior.covariance.without(bend.slot))
        return Process(prior, replace(observed, noise=noise))

    @cached_property
    def _solved(self) -> tuple[Tensor, Tensor, Tensor]:
        """The runs' coordinates, and the maps from values to weights and to whitened residuals."""
        x = self.source.x
        eye = torch.eye(len(x), dtype=x.dtype, device=x.device)
        return self.process.prior.features(x), *self.process.solve(eye)

    def warp_of(self, y: Tensor) -> Warp:
        """The warp for the margins `y` (m × n).

        They often share a floor or ceiling, so each keeps the source's c if its values allow it.
        """
        name, c = self.warp.name, self.warp.c
        least, own = Warp.least_c(name, y), Warp.least_c(name, self.warp.inverse(self.source.y))
        c = torch.where(least < c, c, least + (c - own))
        return Warp(name, c.maximum(least * (1 + 1e-9)).unsqueeze(1))

    def fit(self, y: Tensor, columns: Tensor) -> Group:
        """The margins `y` (m × n) under this kernel, each with its own process variance."""
        warp = self.warp_of(y)
        left = warped = warp(y)
        directions = coefficients = roots = penalty = y[:, :0]
        log_determinant = torch.full_like(y[:, 0], self.process.log_determinant)
        if self._bend_ratio:
            rows = block_rows(4 * y.shape[1], y)
            bends = map(self._bends, y.split(rows), warped.split(rows))
            directions, coefficients, roots = map(torch.cat, zip(*bends, strict=True))
            left = warped - Bend(shape=directions).values(self._solved[0], coefficients).T
            penalty = coefficients / math.sqrt(self._bend_ratio)
            narrowing = roots.diagonal(dim1=1, dim2=2) / math.sqrt(self._bend_ratio)
            log_determinant -= narrowing.log().sum(1)
        weights, residual = self.process.solve(left)
        freedom = max(2 * y.shape[1] - weights.shape[1], 1)
        misfit = residual.norm(dim=1).hypot(penalty.norm(dim=1))
        # The floor is for a margin that never changes.
        deviation = misfit / math.sqrt(freedom) + 1e-12 * warped.abs().amax(1)
        stretch = warp.log_slope(y).mean(1)
        log_likelihood = freedom * (stretch - deviation.log()) - log_determinant
        scale = (deviation / math.sqrt(self.source.prior.variance)).unsqueeze(1)
        return Group(
            columns, weights / scale, scale[:, 0], spread(warped), warp.c, normalize(residual),
            log_likelihood, directions, coefficients / scale, roots,
        )  # fmt: skip

    def _bends(self, y: Tensor, warped: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, _, whiten = self._solved
        problem = (z, warped @ whiten, whiten, self._bend_ratio)
        bend = Bend.guessed(z, y, self.array_mean).settled(*problem)
        coefficients, factor = bend.solve(*problem)
        eye = torch.eye(factor.shape[-1], dtype=z.dtype, device=z.device)
        return bend.shape, coefficients, torch.linalg.solve_triangular(factor, eye, upper=False)

    def own_process(self, group: Group, warped: Tensor) -> Process:
        """The full posterior of the one margin in `group`, whose values are `warped`."""
        prior, observed, factor = self.source.prior, self.source.observed, float(group.scale) ** 2
        prior = replace(prior, variance=factor * prior.variance)
        if self._bend is not None:
            own = Bend(shape=group.directions[0]), self._bend[1]
            prior = replace(
                prior, covariance=Covariance((*self.process.prior.covariance.terms, own))
            )
        noise = None if observed.noise is None else factor * observed.noise
        return Process(prior, replace(observed, y=warped, noise=noise))

    def means(self, group: Group, x: Tensor, regressors: Tensor) -> Tensor:
        """The means divided by the scales, N × m, given the `regressors` of `process` at `x`."""
        means = regressors @ group.weights.T
        if not self._bend_ratio:
            return means
        z = self.process.prior.features(x)
        return means + Bend(shape=group.directions).values(z, group.coefficients)

    def own_errors(self, group: Group, x: Tensor, regressors: Tensor, rows: Tensor) -> Tensor:
        """N × T: at each point i, the independent errors that its bend adds to margin `rows[i]`."""
        if not self._bend_ratio:
            return x[:, :0]
        known, weights, _ = (part.to(x) for part in self._solved)
        z, deviation = self.process.prior.features(x), math.sqrt(self.source.prior.variance)
        missed = Bend(shape=group.directions).missed(z, rows, known, regressors @ weights.T)
        return deviation * (group.roots[rows] * missed.unsqueeze(1)).sum(2)
