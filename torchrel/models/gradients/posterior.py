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
from torchrel.models.gradients.fitting import SlopeFit
from torchrel.models.gradients.functions import Functions
from torchrel.models.gradients.kernel import Located, SlopeKernel

# Points are predicted in blocks of this size.
_BLOCK = 1024
# With one group of up to this many factors, the deviations of all functions are computed at
# each point. Otherwise typical deviations decide which function governs, and one is computed.
MOST_FACTORS, _TYPICAL_POINTS = 16, 12
# A function's own misfit widens its deviations, against this many rows' worth of the shared ones.
_POOLED_ROWS = 4

Deviations = Callable[[int, Tensor | slice], Tensor]
"""From the index of a factor and some rows of the points to their deviations, before `scales`."""


@dataclass(frozen=True)
class Factor:
    """The inverse Cholesky factor of some `rows`, which begin with values at the points `z`."""

    rows: Tensor
    whiten: Tensor
    z: Tensor
    loose: Tensor

    def whitened(self, cross: Tensor, z: Tensor) -> Tensor:
        """The whitened covariance of its rows with the points `z`, from the kernel's `cross`."""
        own = cross if len(cross) == len(self.rows) else cross[self.rows]
        planar = 1 + (self.z * self.loose) @ z.T
        return self.whiten @ torch.cat([own[: len(planar)] + planar, own[len(planar) :]])


@dataclass(frozen=True)
class Solved:
    """The posteriors of m functions, in the units of their warps.

    Attributes:
        features: The map from standard normal space to the coordinates z, before the `centre` is
            taken off.
        weights, intercepts, slopes: The means are `units` times these combinations of the kernel's
            rows and of z, with any `curvature`.
        factors, owners: The factors, and the m indices of those that the functions use.
        scales: The m factors on the deviations.
        between: Points of standard normal space that lie between the runs.
    """

    kernel: SlopeKernel
    theta: Tensor
    features: Features
    centre: Tensor
    curvature: Curvature | None
    weights: Tensor
    intercepts: Tensor
    slopes: Tensor
    units: Tensor
    factors: list[Factor]
    owners: Tensor
    scales: Tensor
    warp: Warp
    between: Tensor

    @staticmethod
    @torch.inference_mode(False)
    def of(fit: SlopeFit, theta: Tensor, functions: Functions) -> "Solved":
        """Condition each of the `functions` on its values, slopes and bounds."""
        shared, targets, n = (
            torch.tensordot(theta, fit.matrices, 1),
            fit.targets(functions),
            len(fit.z),
        )
        intercepts, slopes = functions.planes(fit.z)[0], functions.slopes.clone()
        weights, scales = torch.zeros_like(targets), torch.ones_like(intercepts)
        owners, factors = torch.zeros_like(scales, dtype=torch.long), list[Factor]()

        def condition(
            places: Tensor, rows: Tensor, loose: Tensor, y: Tensor, noise: Tensor
        ) -> Tensor:
            matrix = fit.covariance(shared[rows.unsqueeze(1), rows], loose, rows) + noise.diag()
            eye, z = torch.ones_like(noise).diag(), fit.z[rows[rows < n]]
            whiten = torch.linalg.solve_triangular(jittered_cholesky(matrix), eye, upper=False)
            residuals = whiten @ y
            weights[:, places], owners[places] = 0, len(factors)
            weights[rows.unsqueeze(1), places] = whiten.T @ residuals
            factors.append(Factor(rows, whiten, z, loose))
            return (residuals.square().sum(0) + _POOLED_ROWS) / (len(rows) + _POOLED_ROWS)

        bounds = (functions.kinds == Kind.ABOVE) | (functions.kinds == Kind.AT_MOST)
        for each in fit.patterns(functions):
            y = targets[each.rows][:, each.places]
            misfits = condition(each.places, each.rows, each.loose, y, torch.zeros_like(y[:, 0]))
            scales[each.places] = misfits.clamp(min=1).sqrt()
            for place in (
                each.places[bounds[:, each.places].any(0)].split(1) if bounds.any() else ()
            ):
                if len(place):
                    rows = torch.cat([bounds[:, place].nonzero()[:, 0], each.rows]).sort().values
                    matrix = fit.covariance(shared[rows.unsqueeze(1), rows], each.loose, rows)
                    given = fit, functions, int(place), rows, targets[rows, place], matrix
                    condition(place, rows, each.loose, *_sites(*given, float(scales[place]) ** 2))
        used, owners = owners.unique(return_inverse=True)
        factors = [factors[k] for k in used.tolist()]
        # The constant and the loose slopes are part of each function's plane.
        loose = torch.stack([factor.loose for factor in factors])[owners]
        intercepts, slopes = (
            intercepts + weights[:n].sum(0),
            slopes + loose * (weights[:n].T @ fit.z),
        )
        is_normal = fit.form.space == "normal"
        return Solved(
            fit.kernel, theta, torch.nn.Identity() if is_normal else fit.runs.chain.features,
            fit.centre, fit.curvature, weights, intercepts, slopes, functions.units, factors,
            owners, scales * functions.units / (1 - fit.leverage), functions.warp,
            (fit.runs.u + fit.runs.u.roll(1, 0))[-_TYPICAL_POINTS:] / 2,
        )  # fmt: skip

    @cached_property
    def _copies(self) -> dict[torch.device, "Solved"]:
        return {self.theta.device: self}

    def __getstate__(self) -> dict[str, object]:
        # A pickle must load where there is no GPU.
        return {name: value for name, value in vars(self).items() if name != "_copies"}

    @torch.inference_mode(False)
    def on(self, device: torch.device) -> "Solved":
        """These posteriors, copied to `device` the first time that it is asked for."""
        if device not in self._copies:
            self._copies[device] = to_device(self, device)
        return self._copies[device]

    def centred(self, z: Tensor) -> tuple[Tensor, Located]:
        z = z - self.centre
        return z, self.kernel.locate(z)

    def planes(self, z: Tensor) -> Tensor:
        """The linear parts of the means at the coordinates `z`, N × m, before the `units`."""
        return torch.addmm(self.intercepts - self.slopes @ self.centre, z, self.slopes.T)

    def predict(self, points: Tensor) -> tuple[Tensor, Deviations]:
        """The means (N × m) and the deviations at `points`, which are in the coordinates z."""
        z, located = self.centred(points)
        cross, prior = (
            self.kernel.cross(self.theta, located),
            self.kernel.variances(self.theta, located),
        )
        means = cross.T @ self.weights + self.planes(points)
        if self.curvature is not None:
            means = means + self.curvature.values(points).unsqueeze(1)

        def deviations(owner: int, at: Tensor | slice) -> Tensor:
            factor = self.factors[owner]
            whole = prior[at] + 1 + z[at].square() @ factor.loose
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
            stds.append(torch.stack(by_factor, 1)[:, own.owners] * own.scales)
        return torch.cat(means), torch.cat(stds)

    @cached_property
    def typical_deviations(self) -> Tensor:
        return self.marginals(self.between)[1].mean(0)

    def covariance_with(self, owner: int, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """As for a `Posterior`, for the factor `owner` and before the `scales`."""
        own = self.on(columns.device)
        factor, kernel, (z, located) = (
            own.factors[owner],
            own.kernel,
            own.centred(own.features(columns)),
        )
        solved = factor.whitened(kernel.cross(own.theta, located), z)

        def covariance(rows: Tensor) -> Tensor:
            near, at = own.centred(own.features(rows))
            prior = kernel.between(own.theta, at, located) + 1 + (near * factor.loose) @ z.T
            return prior - factor.whitened(kernel.cross(own.theta, at), near).T @ solved

        return covariance


def _sites(
    fit: SlopeFit,
    functions: Functions,
    place: int,
    rows: Tensor,
    y: Tensor,
    matrix: Tensor,
    variance: float,
) -> tuple[Tensor, Tensor]:
    """The noisy values that stand in for a function's bounds among `rows`, and their noise."""
    runs, is_value = fit.row_runs[rows], rows < len(fit.z)
    kinds = functions.kinds[runs, place] * is_value
    sites = fit_sites(matrix, matrix[:, :0], y, kinds, variance, 0.0)
    warp = replace(functions.warp, c=functions.warp.c.expand_as(functions.units)[place])
    level = warp(y.new_tensor(fit.runs.levels[1])) / functions.units[place]
    above = functions.y[runs, place] - level
    if fit.curvature is not None:
        above = above + fit.curvature.values(fit.z + fit.centre)[runs]
    # A piece of a maximum must be sure to fail at a failed run, as others are safe at a safe one.
    side, kind = (-1, Kind.AT_MOST) if fit.form.pieces < 0 else (1, Kind.ABOVE)
    values, expected = (side * (each + above - y) for each in (sites.values, sites.expected))
    sites = replace(sites, values=values, expected=expected)
    sites = sites.sharpened(fit.runs.u[runs], (kinds == kind) & (side * above >= 0), 0.0)
    return (side * sites.values - above + y).unsqueeze(1), sites.noise_ratios


@dataclass(frozen=True)
class OneFunction:
    """The `Posterior` of the only function of `solved`, or the covariance of its factor `owner`."""

    solved: Solved
    owner: int | None = None

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = self.solved.marginals(x)
        return mean[:, 0], std[:, 0]

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        covariance = self.solved.covariance_with(self.owner or 0, columns)
        variance = float(self.solved.scales[0]) ** 2 if self.owner is None else 1.0
        return lambda rows: variance * covariance(rows)


class Governor(Governed):
    """The least of the functions of all `groups`, or for a `sign` of −1 the greatest, less `level`.

    At each point, the function with the least μ/σ governs. If `level` is None, that with the least
    μ does. The results are divided by the functions' `units`.
    """

    def __init__(
        self, groups: list[Solved], sign: int, level: float | None, units: Tensor | float
    ) -> None:
        self.groups, self.sign, self._level, self._units = groups, sign, level, units
        self._owners = [(g, k) for g, each in enumerate(groups) for k in range(len(each.factors))]
        self._exact = len(groups) == 1 and len(self._owners) <= MOST_FACTORS
        super().__init__([OneFunction(groups[g], k) for g, k in self._owners])

    @cached_property
    @torch.inference_mode(False)
    def _by_function(self) -> tuple[Tensor, ...]:
        """The tensors that `governing` unpacks, with an entry or a row for each function."""
        found, first = [], 0
        for each in self.groups:
            levels = each.warp(torch.full_like(each.units, self._level or 0.0))
            # In an array, the fullest factor of a group gives the correlations of all its members.
            fullest = max(range(len(each.factors)), key=lambda k: len(each.factors[k].rows))
            shared = each.owners if self._exact else torch.full_like(each.owners, fullest)
            typical = each.scales if self._exact else each.typical_deviations
            found.append(
                (levels, each.scales, typical, first + each.owners, first + shared, each.slopes)
            )
            first += len(each.factors)
        levels, scales, *others, slopes = map(torch.cat, zip(*found, strict=True))
        units = self._units * torch.ones_like(scales)
        # Parallel functions have the same errors, and perpendicular ones unrelated ones.
        return levels, scales, *others, units, normalize(slopes + 1e-12) * (scales / units)[:, None]

    def governing(self, x: Tensor) -> Governing:
        groups = [each.on(x.device) for each in self.groups]
        by_function = to_device(self._by_function, x.device)
        levels, scales, typical, owners, shared, units, loadings = by_function

        def least(block: Tensor) -> tuple[Tensor, ...]:
            z = groups[0].features(block)
            each_means, deviations = zip(*(each.predict(z) for each in groups), strict=True)
            means, stds = torch.cat(each_means, 1) - levels, typical

            def of(factors: Tensor) -> Tensor:
                std = torch.zeros_like(means[:, 0])
                for owner in factors.unique().tolist():
                    (group, k), at = self._owners[owner], (factors == owner).nonzero()[:, 0]
                    std = std.index_put((at,), deviations[group](k, at))
                return std

            if self._exact:
                plain = torch.stack([deviations[0](k, slice(None)) for _, k in self._owners], 1)
                stds = plain[:, owners] * scales
            row = (self.sign * means / (1 if self._level is None else stds)).argmin(1)
            std = plain.gather(1, owners[row, None])[:, 0] if self._exact else of(owners[row])
            own = block[:, :0]
            if not torch.equal(owners, shared):
                std = std.maximum(common := of(shared[row]))
                own = (std.square() - common.square()).clamp(min=1e-30).sqrt().unsqueeze(1)
            return row, means.gather(1, row.unsqueeze(1))[:, 0], std, own

        blocks = x.split(block_size(_BLOCK, x))
        row, mean, std, own = map(torch.cat, zip(*map(least, blocks), strict=True))
        return Governing(
            shared[row], mean / units[row], std * (scales / units)[row], row, loadings, own
        )
