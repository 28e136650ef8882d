"""The posteriors of a fit's functions, and that of the least or the greatest of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel._base import Kind, block_size, to_device
from torchrel.models.adapters.governed import Governed, Governing
from torchrel.models.gp import Features, fit_sites, jittered_cholesky
from torchrel.models.gp.warps import Warp
from torchrel.models.gradients.curvature import Curvature
from torchrel.models.gradients.fitting import GradientFit, Pattern
from torchrel.models.gradients.functions import Functions
from torchrel.models.gradients.kernel import GradientKernel, TermInputs

# Points are predicted in blocks of this size, since each has a covariance with hundreds of rows.
_BLOCK = 1024
# Each Cholesky factor costs a product at every point. With one group of up to `MOST_FACTORS`, the
# deviations of all functions are computed. Otherwise only that of the governing function is, which
# is chosen by the functions' mean deviations at `_TYPICAL_POINTS` points.
MOST_FACTORS, _TYPICAL_POINTS = 16, 12
# A function's variance is scaled up by its own mean squared residual. That is shrunk towards 1 with
# the weight of this many observations, since a function may have very few.
_POOLED_ROWS = 4

Deviations = Callable[[int, Tensor | slice], Tensor]
"""From the index of a factor and some rows of the points to their deviations, before `scales`."""


@dataclass(frozen=True)
class Factor:
    """`whiten` is the inverse Cholesky factor for the observations `rows` of a `Pattern`.

    The first of those are values at the points `z`.
    """

    rows: Tensor
    whiten: Tensor
    z: Tensor
    slope_prior: Tensor

    def whitened(self, cross: Tensor, z: Tensor) -> Tensor:
        """The whitened covariance of its rows with the points `z`, from the kernel's `cross`."""
        own = cross if len(cross) == len(self.rows) else cross[self.rows]
        planar = 1 + (self.z * self.slope_prior) @ z.T
        return self.whiten @ torch.cat([own[: len(planar)] + planar, own[len(planar) :]])


@dataclass(frozen=True)
class Posteriors:
    """The posteriors of m functions, in the units of their warps.

    Attributes:
        features: The map from standard normal space to the coordinates z, before the `centre` is
            subtracted.
        weights, intercepts, slopes: A mean is `units` times the sum of the Kriging term with these
            weights, this plane, and any `curvature`.
        factors: The Cholesky factors. Functions with the same observations share one.
        factor_of: For each function, the index of its factor.
        scales: What each function's deviations are multiplied by.
        midpoints: Points of standard normal space that lie between the latest runs.
    """

    kernel: GradientKernel
    theta: Tensor
    features: Features
    centre: Tensor
    curvature: Curvature | None
    weights: Tensor
    intercepts: Tensor
    slopes: Tensor
    units: Tensor
    factors: list[Factor]
    factor_of: Tensor
    scales: Tensor
    warp: Warp
    midpoints: Tensor

    @staticmethod
    @torch.inference_mode(False)
    def of(fit: GradientFit, theta: Tensor, functions: Functions) -> "Posteriors":
        """Condition each of the `functions` on its values, slopes and bounds."""
        shared = torch.tensordot(theta, fit.matrices, 1)
        targets, n = fit.targets(functions), len(fit.z)
        intercepts, slopes = functions.planes(fit.z)[0], functions.slopes.clone()
        weights, scales = torch.zeros_like(targets), torch.ones_like(intercepts)
        factor_of, factors = torch.zeros_like(scales, dtype=torch.long), list[Factor]()

        def covariance(own: Pattern) -> Tensor:
            return fit.covariance(shared[own.rows[:, None], own.rows], own.slope_prior, own.rows)

        def condition(own: Pattern, y: Tensor, noise: Tensor) -> Tensor:
            """Store the factor and weights of those functions, and return their mean misfits."""
            rows, matrix = own.rows, covariance(own) + noise.diag()
            eye, z = torch.ones_like(noise).diag(), fit.z[rows[rows < n]]
            whiten = torch.linalg.solve_triangular(jittered_cholesky(matrix), eye, upper=False)
            residuals = whiten @ y
            weights[:, own.indices], factor_of[own.indices] = 0, len(factors)
            weights[rows.unsqueeze(1), own.indices] = whiten.T @ residuals
            factors.append(Factor(rows, whiten, z, own.slope_prior))
            return (residuals.square().sum(0) + _POOLED_ROWS) / (len(rows) + _POOLED_ROWS)

        bounds = (functions.kinds == Kind.ABOVE) | (functions.kinds == Kind.AT_MOST)
        for each in fit.patterns(functions):
            y = targets[each.rows][:, each.indices]
            scales[each.indices] = condition(each, y, torch.zeros_like(y[:, 0])).clamp(min=1).sqrt()
            # A function with bounds is conditioned again, and gets a factor of its own.
            for index in each.indices[bounds[:, each.indices].any(0)].unsqueeze(1):
                rows = torch.cat([bounds[:, index].nonzero()[:, 0], each.rows]).sort().values
                own, variance = Pattern(index, rows, each.slope_prior), float(scales[index]) ** 2
                sites = _sites(fit, functions, own, targets[rows, index], covariance(own), variance)
                condition(own, *sites)
        used, factor_of = factor_of.unique(return_inverse=True)
        factors = [factors[k] for k in used.tolist()]
        # The prior of the plane is linear in z, so its part of the mean joins the plane itself.
        slope_prior = torch.stack([factor.slope_prior for factor in factors])[factor_of]
        intercepts = intercepts + weights[:n].sum(0)
        slopes = slopes + slope_prior * (weights[:n].T @ fit.z)
        is_normal = fit.form.space == "normal"
        return Posteriors(
            fit.kernel, theta, torch.nn.Identity() if is_normal else fit.runs.chain.features,
            fit.centre, fit.curvature, weights, intercepts, slopes, functions.units, factors,
            factor_of, scales * functions.units / (1 - fit.leverage), functions.warp,
            (fit.runs.u + fit.runs.u.roll(1, 0))[-_TYPICAL_POINTS:] / 2,
        )  # fmt: skip

    @cached_property
    def _copies(self) -> dict[torch.device, "Posteriors"]:
        return {self.theta.device: self}

    def __getstate__(self) -> dict[str, object]:
        # A pickle must load where there is no GPU.
        return {name: value for name, value in vars(self).items() if name != "_copies"}

    @torch.inference_mode(False)
    def on(self, device: torch.device) -> "Posteriors":
        """These posteriors, copied to `device` the first time that it is asked for."""
        if device not in self._copies:
            self._copies[device] = to_device(self, device)
        return self._copies[device]

    def centred(self, z: Tensor) -> tuple[Tensor, TermInputs]:
        z = z - self.centre
        return z, self.kernel.inputs(z)

    def planes(self, z: Tensor) -> Tensor:
        """The linear parts of the means at the coordinates `z`, N × m, before the `units`."""
        return torch.addmm(self.intercepts - self.slopes @ self.centre, z, self.slopes.T)

    def predict(self, points: Tensor) -> tuple[Tensor, Deviations]:
        """The means (N × m) and the deviations at `points`, which are in the coordinates z."""
        z, inputs = self.centred(points)
        cross = self.kernel.cross(self.theta, inputs)
        prior = self.kernel.variances(self.theta, inputs)
        means = cross.T @ self.weights + self.planes(points)
        if self.curvature is not None:
            means = means + self.curvature.values(points).unsqueeze(1)

        def deviations(index: int, at: Tensor | slice) -> Tensor:
            factor = self.factors[index]
            whole = prior[at] + 1 + z[at].square() @ factor.slope_prior
            left = whole - factor.whitened(cross[:, at], z[at]).square().sum(0)
            return (left.clamp(min=0) + 1e-12 * whole).sqrt()

        return means * self.units, deviations

    def marginals(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the deviations of all functions, N × m."""
        own, means, stds = self.on(u.device), [], []
        for block in u.split(block_size(_BLOCK, u)):
            mean, deviations = own.predict(own.features(block))
            by_factor = [deviations(k, slice(None)) for k in range(len(own.factors))]
            means.append(mean)
            stds.append(torch.stack(by_factor, 1)[:, own.factor_of] * own.scales)
        return torch.cat(means), torch.cat(stds)

    @cached_property
    def typical_deviations(self) -> Tensor:
        return self.marginals(self.midpoints)[1].mean(0)

    def covariance_with(self, index: int, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """As for a `Posterior`, from the factor with that `index`, and before the `scales`."""
        own = self.on(columns.device)
        factor, kernel = own.factors[index], own.kernel
        z, inputs = own.centred(own.features(columns))
        of_columns = factor.whitened(kernel.cross(own.theta, inputs), z)

        def covariance(rows: Tensor) -> Tensor:
            near, at = own.centred(own.features(rows))
            prior = kernel.between(own.theta, at, inputs) + 1 + (near * factor.slope_prior) @ z.T
            return prior - factor.whitened(kernel.cross(own.theta, at), near).T @ of_columns

        return covariance


def _sites(
    fit: GradientFit, functions: Functions, own: Pattern, y: Tensor, matrix: Tensor, variance: float
) -> tuple[Tensor, Tensor]:
    """One function's observations `y`, with noisy values in place of bounds, and their noise."""
    index, runs, is_value = int(own.indices), fit.row_runs[own.rows], own.rows < len(fit.z)
    kinds = functions.kinds[runs, index] * is_value
    sites = fit_sites(matrix, matrix[:, :0], y, kinds, variance, 0.0)
    warp = replace(functions.warp, c=functions.warp.c.expand_as(functions.units)[index])
    level = warp(y.new_tensor(fit.runs.levels[1])) / functions.units[index]
    above = functions.y[runs, index] - level
    if fit.curvature is not None:
        above = above + fit.curvature.values(fit.z + fit.centre)[runs]
    # `sharpened` makes a function surely positive at its lower bounds. A piece of a maximum has
    # upper bounds and must be surely negative there, so it is mirrored.
    side, kind = (-1, Kind.AT_MOST) if fit.form.pieces < 0 else (1, Kind.ABOVE)
    values, expected = (side * (each + above - y) for each in (sites.values, sites.expected))
    sites = replace(sites, values=values, expected=expected)
    sites = sites.sharpened(fit.runs.u[runs], (kinds == kind) & (side * above >= 0), 0.0)
    return (side * sites.values - above + y).unsqueeze(1), sites.noise_ratios


@dataclass(frozen=True)
class OneFunction:
    """The `Posterior` of the only function in `posteriors`.

    With an `index`, it serves only for the unscaled covariance of that factor.
    """

    posteriors: Posteriors
    index: int | None = None

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self.posteriors.marginals(x)
        return mean[:, 0], std[:, 0]

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        covariance = self.posteriors.covariance_with(self.index or 0, columns)
        variance = float(self.posteriors.scales[0]) ** 2 if self.index is None else 1.0
        return lambda rows: variance * covariance(rows)


class GoverningFunction(Governed):
    """The least of the functions of all `groups`, or for a `sign` of −1 the greatest, less `level`.

    At each point, the function with the least μ/σ governs. If `level` is None, that with the least
    μ does. The results are divided by the functions' `units`.
    """

    def __init__(
        self, groups: list[Posteriors], sign: int, level: float | None, units: Tensor | float
    ) -> None:
        self.groups, self.sign, self._level, self._units = groups, sign, level, units
        self._factors = [(g, k) for g, each in enumerate(groups) for k in range(len(each.factors))]
        self._exact = len(groups) == 1 and len(self._factors) <= MOST_FACTORS
        super().__init__([OneFunction(groups[g], k) for g, k in self._factors])

    @cached_property
    @torch.inference_mode(False)
    def _by_function(self) -> tuple[Tensor, ...]:
        """The tensors that `governing` unpacks, with an entry or a row for each function."""
        found, first = [], 0
        for each in self.groups:
            levels = each.warp(torch.full_like(each.units, self._level or 0.0))
            # In an array, a group's factor with the most rows gives all its members' correlations.
            fullest = max(range(len(each.factors)), key=lambda k: len(each.factors[k].rows))
            shared = each.factor_of if self._exact else torch.full_like(each.factor_of, fullest)
            typical = each.scales if self._exact else each.typical_deviations
            indices = first + each.factor_of, first + shared
            found.append((levels, each.scales, typical, *indices, each.slopes))
            first += len(each.factors)
        levels, scales, *others, slopes = map(torch.cat, zip(*found, strict=True))
        units = self._units * torch.ones_like(scales)
        # Parallel functions have the same errors, and perpendicular ones unrelated ones.
        return levels, scales, *others, units, normalize(slopes + 1e-12) * (scales / units)[:, None]

    def governing(self, x: Tensor) -> Governing:
        groups = [each.on(x.device) for each in self.groups]
        by_function = to_device(self._by_function, x.device)
        levels, scales, typical, factor_of, shared, units, loadings = by_function

        def least(block: Tensor) -> tuple[Tensor, ...]:
            z = groups[0].features(block)
            each_means, deviations = zip(*(each.predict(z) for each in groups), strict=True)
            means, stds = torch.cat(each_means, 1) - levels, typical

            def std_by(factors: Tensor) -> Tensor:
                std = torch.zeros_like(means[:, 0])
                for index in factors.unique().tolist():
                    (group, k), at = self._factors[index], (factors == index).nonzero()[:, 0]
                    std = std.index_put((at,), deviations[group](k, at))
                return std

            if self._exact:
                plain = torch.stack([deviations[0](k, slice(None)) for _, k in self._factors], 1)
                stds = plain[:, factor_of] * scales
            row = (self.sign * means / (1 if self._level is None else stds)).argmin(1)
            factor = factor_of[row]
            std = plain.gather(1, factor.unsqueeze(1))[:, 0] if self._exact else std_by(factor)
            own = block[:, :0]
            if not torch.equal(factor_of, shared):
                # What a member's variance has beyond that of the shared factor is its own error.
                std = std.maximum(common := std_by(shared[row]))
                own = (std.square() - common.square()).clamp(min=1e-30).sqrt().unsqueeze(1)
            return row, means.gather(1, row.unsqueeze(1))[:, 0], std, own

        blocks = x.split(block_size(_BLOCK, x))
        row, mean, std, own = map(torch.cat, zip(*map(least, blocks), strict=True))
        return Governing(
            shared[row], mean / units[row], std * (scales / units)[row], row, loadings, own
        )
