"""One kernel, and the margins that take it.

Each margin j has weights of its own for the mean, and the deviation sⱼ σ(x), with one σ for all.
That is Gu and Berger's parallel partial emulation.

A kernel with a bend adds each margin's own terms, by Woodbury's identity. A margin with bounds
takes their posterior means as its values, and the errors of those add to its deviation.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchrel._base import Kind
from torchrel.models.gp import NUGGET, Process, Sites, TrainingData, block_rows, fit_sites, spread
from torchrel.models.gp.trends import basis
from torchrel.models.gp.warps import Warp
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.parts.bend import Bend

# The errors that a margin's bounds cause are folded into this many independent ones, so that a
# large sample fits the memory. That keeps their variance, and roughly their correlations.
_FOLDED = 24


@dataclass(frozen=True)
class Group:
    """Margins under one kernel. Each tensor has a row for each, in the units of its warp."""

    kernel: "SharedKernel"
    columns: Tensor
    """Which margins they are."""
    weights: Tensor
    """The weights on the `regressors` that give the mean, divided by `scale`."""
    scale: Tensor
    """The process deviation, relative to that of the kernel's source."""
    spread: Tensor
    """The mean absolute deviation of its values."""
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
        kernel, *tensors = vars(self).values()
        return Group(kernel, *(part[rows] for part in tensors))

    @property
    def warp(self) -> Warp:
        """For values with the margins on the last axis."""
        return Warp(self.kernel.fitted.warp.name, self.c[:, 0])

    def means(self, x: Tensor, regressors: Tensor) -> Tensor:
        """The means divided by the scales, N × m, given the kernel's `regressors` at `x`."""
        means = regressors @ self.weights.T
        if self.kernel.bend is None:
            return means
        z = self.kernel.source.prior.features(x)
        return means + Bend(shape=self.directions).values(z, self.coefficients)

    def own_errors(self, x: Tensor, regressors: Tensor, rows: Tensor) -> Tensor:
        """N × T: at each point i, the independent errors that margin `rows[i]` has of its own."""
        kernel, process = self.kernel, self.kernel.process
        errors = x.new_zeros(len(x), kernel.own_width)
        if not kernel.own_width:
            return errors
        on_values = regressors @ process.solution_maps[0].to(x).T
        if kernel.bend is not None:
            z, bends = process.prior.features(x), Bend(shape=self.directions)
            own = bends.prediction_errors(z, rows, kernel.z.to(x), on_values)
            errors[:, -own.shape[1] :] = (self.roots[rows] * own.unsqueeze(1)).sum(2)
        columns = self.columns[rows]
        for column in kernel.censored.keys() & columns.unique().tolist():
            at = columns == column
            own = on_values[at] @ kernel.error_root(column).to(x)
            folded = pad(own, (0, -own.shape[1] % _FOLDED)).unflatten(1, (-1, _FOLDED)).sum(1)
            errors[at, :_FOLDED] = normalize(folded, eps=1e-300) * own.norm(dim=1, keepdim=True)
        return math.sqrt(process.prior.variance) * errors

    def surrogate(self, y: Tensor) -> FittedSurrogate:
        """The full surrogate of a group of one margin, whose values are `y`."""
        fitted, shared, factor = self.kernel.fitted, self.kernel.process, float(self.scale) ** 2
        terms, observed = shared.prior.covariance.terms, self.kernel.source.observed
        if self.kernel.bend is not None:
            terms += ((Bend(shape=self.directions[0]), self.kernel.bend[1]),)
        variance, warp = factor * shared.prior.variance, Warp(fitted.warp.name, float(self.c))
        covariance = replace(shared.prior.covariance, terms=terms)
        prior = replace(shared.prior, covariance=covariance, variance=variance)
        noise = None if observed.noise is None else factor * observed.noise
        values, column = warp(y), int(self.columns)
        if column in self.kernel.censored:
            sites = self.kernel.sites(column)
            values = sites.values
            noise = variance * sites.noise_ratios + (0 if noise is None else noise)
        observed = replace(observed, y=values, noise=noise)
        process = Process(prior, observed)
        window = (-math.inf, math.inf) if column in self.kernel.censored else None
        variance, scatter = factor * fitted.noise, fitted.scatter
        if scatter is not None:
            scatter = replace(scatter, posterior=process, observed=observed, variance=variance)
        return FittedSurrogate(process, fitted.description, warp, variance, scatter, window=window)


class SharedKernel:
    """The fit of one margin, whose length scales and warp the other margins can take.

    Attributes:
        source: The posterior of that margin, with its sites taken as values.
        z: The coordinates of the runs, as the kernel reads them.
        bend: The source's bend and its parameter, if it has one.
        process: What the margins share: the source without its bend.
        censored: The observations of each margin that has bounds, by its column.
        own_width: The number of independent errors that a margin can have of its own.
    """

    def __init__(self, fitted: FittedSurrogate, training: TrainingData) -> None:
        assert isinstance(fitted.posterior, Process) and training.array_mean is not None
        self.fitted, self.source, self._array_mean = fitted, fitted.posterior, training.array_mean
        if fitted.window is not None:
            noise = torch.full_like(self.source.y, fitted.noise) if fitted.noise else None
            self.source = Process(self.source.prior, replace(self.source.observed, noise=noise))
        self.z, terms = self.source.prior.features(training.u), self.source.prior.covariance.terms
        self.bend = next((term for term in terms if isinstance(term[0], Bend)), None)
        # The prior variance of a bend's coefficients, relative to the process variance.
        self._bend_ratio = math.exp(self.bend[1]) if self.bend else 0.0
        self.process = self._unbent(NUGGET)
        kinds = training.observed.kinds
        columns = [] if kinds is None else kinds.any(0).nonzero()[:, 0].tolist()
        self.censored = {column: training.observed.margins(column) for column in columns}
        self._level = training.levels[1] if training.levels else 0.0
        self._sites: dict[int, Sites] = {}
        self._error_roots: dict[int, Tensor] = {}
        of_bend = self.bend[0].inputs(self.z[:1]).shape[1] if self.bend else 0
        self.own_width = _FOLDED * bool(columns) + of_bend

    def sites(self, column: int) -> Sites:
        """The sites of a margin with bounds, in the units of its warp."""
        if column not in self._sites:
            observed = self.censored[column]
            assert observed.kinds is not None
            prior, noise = self.rough.prior, self.rough.observed.noise
            warp = self.warp_of(observed.y[None])
            y, matrix = warp(observed.y)[0], prior.covariance.matrix(self.z)
            matrix.diagonal().mul_(1 + NUGGET).add_(0 if noise is None else noise / prior.variance)
            trend = basis(prior.trend, self.z, self.z)
            floor = 1e-24 * float(y.square().max()) + 1e-300
            sites = fit_sites(matrix, trend, y, observed.kinds, None, floor)
            safe, level = observed.least > self._level, float(warp(y.new_tensor(self._level)))
            self._sites[column] = sites.sharpened(observed.x, safe, level)
        return self._sites[column]

    def error_root(self, column: int) -> Tensor:
        """The symmetric root (n × n) of the relative covariance of a margin's values at bounds."""
        if column not in self._error_roots:
            sites = self.sites(column)
            variances, axes = torch.linalg.eigh(sites.covariance)
            placed = axes.new_zeros(len(self.z), len(axes))
            placed[sites.noise_ratios > 0] = axes
            self._error_roots[column] = placed * variances.clamp(min=0).sqrt() @ placed.T
        return self._error_roots[column]

    @cached_property
    def rough(self) -> Process:
        """A cheap approximation for any margin, which treats the margin's bend as noise."""
        return self._unbent(1.0)

    def _unbent(self, share: float) -> Process:
        """The source without its bend, but with a `share` of the bend's variance as noise."""
        if self.bend is None:
            return self.source
        (bend, theta), prior, observed = self.bend, self.source.prior, self.source.observed
        noise = share * prior.variance * bend.variances(theta, bend.inputs(self.z))
        noise = noise if observed.noise is None else observed.noise + noise
        prior = replace(prior, covariance=prior.covariance.without(bend.slot))
        return Process(prior, replace(observed, noise=noise))

    def warp_of(self, y: Tensor) -> Warp:
        """The warp for the margins `y` (m × n).

        They often share a floor or ceiling, so each keeps the source's c if its values allow it.
        """
        name, c = self.fitted.warp.name, self.fitted.warp.c
        least, own = (Warp.least_c(name, v) for v in (y, self.fitted.warp.inverse(self.source.y)))
        c = torch.where(least < c, c, least + (c - own))
        return Warp(name, c.maximum(least * (1 + 1e-9)).unsqueeze(1))

    def fit(self, y: Tensor, columns: Tensor) -> Group:
        """The margins `y` (m × n), of those `columns`, each with its own process variance."""
        warp = self.warp_of(y)
        left = warped = warp(y)
        listed = enumerate(columns.tolist() if self.censored else ())
        censored = {row: column for row, column in listed if column in self.censored}
        for row, column in censored.items():
            warped[row] = self.sites(column).expected
        directions = coefficients = roots = penalty = y[:, :0]
        log_determinant = torch.full_like(y[:, 0], self.process.log_determinant)
        if self._bend_ratio:
            rows = block_rows(4 * y.shape[1], y)
            bends = map(self._bends, y.split(rows), warped.split(rows))
            directions, coefficients, roots = map(torch.cat, zip(*bends, strict=True))
            left = warped - Bend(shape=directions).values(self.z, coefficients).T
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
        for row, column in censored.items():
            sites, valued = self.sites(column), self.censored[column].are(Kind.VALUE)
            slopes = Warp(warp.name, warp.c[row]).log_slope(y[row, valued])
            deviation[row] = math.sqrt(sites.variance)
            own_freedom = max(freedom - int((~valued).sum()), 1)
            log_likelihood[row] = own_freedom * slopes.mean() - sites.cost
        scale = (deviation / math.sqrt(self.source.prior.variance)).unsqueeze(1)
        return Group(
            self, columns, weights / scale, scale[:, 0], spread(warped), warp.c,
            normalize(residual), log_likelihood, directions, coefficients / scale, roots,
        )  # fmt: skip

    def _bends(self, y: Tensor, warped: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, whiten = self.z, self.process.solution_maps[1]
        problem = (z, warped @ whiten, whiten, self._bend_ratio)
        bend = Bend.guessed(z, y, self._array_mean).with_best_direction(*problem)
        coefficients, factor = bend.solve(*problem)
        eye = torch.eye(factor.shape[-1], dtype=z.dtype, device=z.device)
        return bend.shape, coefficients, torch.linalg.solve_triangular(factor, eye, upper=False)
