"""The Kriging posterior (Eq. 6 to 14) from one cached Cholesky factor.

L is the Cholesky factor of the data's relative covariance K, and F the trend's basis at the data.
To whiten a vector is to multiply it by L⁻¹. Vectors are kept as rows.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchrel._base import Observations, to_device
from torchrel.models.gp.covariance import Covariance, PartInputs
from torchrel.models.gp.interpolation import interpolated
from torchrel.models.gp.training import Features
from torchrel.models.gp.trends import basis, deviations

# The nugget is relative to the prior variance. It lets points coincide, and leaves a standard
# deviation of 1e-5 of the prior's at the data.
NUGGET = 1e-10
# Posterior variances have rounding errors of about this share of the prior's. Adding it keeps
# them positive.
_VARIANCE_FLOOR = 1e-3 * NUGGET
# The triangular L⁻¹ is cut into strips of about this many rows, which skips most of its zeros.
_STRIP = 56
# `covariance_with` splits more rows than this into blocks, so that its work stays in the cache.
_LEAST_SPLIT = 4096
# Interpolating the posterior can pay from this many points to predict, and this many data.
_MANY_POINTS, _MANY_DATA = 50_000, 40

# glibc hands freed memory back to the system, and faults it in again for the next block, until it
# has once freed a large array. That doubles the cost of blocked work, so here is that array.
torch.empty(2**24, dtype=torch.uint8, device="cpu")


def block_rows(width: int, like: Tensor) -> int:
    """How many rows of `width` values to take at once: cache-sized on a CPU, large on a GPU."""
    return max(64, (2**16 if like.device.type == "cpu" else 2**24) // max(width, 1))


def jittered_cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a covariance matrix whose diagonal already holds the nugget.

    If rounding has made it indefinite, up to 1,000 nuggets are added. More would hide a bad kernel.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    for jitter in (1e-9, 1e-8, 1e-7, None):
        if not info.any():
            return factor
        if jitter is not None:
            own = matrix.diagonal(dim1=-2, dim2=-1)
            # A linear kernel has no variance at the origin, and so no nugget there either.
            diagonal = torch.diag_embed(torch.where(own > 0, own, own.mean(-1, True)))
            factor, info = torch.linalg.cholesky_ex(matrix + jitter * diagonal)
    raise torch.linalg.LinAlgError(
        "The covariance matrix is not positive definite. Check that the training data are finite, "
        "and that the kernel is positive definite."
    )


def _over(rows: Tensor, factor: Tensor) -> Tensor:
    """rows · factor⁻ᵀ for a lower triangular factor."""
    return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)


def _over_transposed(rows: Tensor, factor: Tensor) -> Tensor:
    """rows · factor⁻¹ for a lower triangular factor."""
    return torch.linalg.solve_triangular(factor, rows, upper=False, left=False)


@dataclass(frozen=True)
class Prior:
    """A Gaussian process before its data: mean(x) + f(z)ᵀβ + Z(z), with a flat prior on β."""

    covariance: Covariance
    trend: str
    variance: float
    """The process variance σ², by which `covariance` is multiplied."""
    features: Features
    """Maps points x to the coordinates z that the covariance and the trend read."""
    mean: Callable[[Tensor], Tensor] | None = None


class Process:
    """A `prior` conditioned on values (… × n) at points (… × n × d).

    Batch dimensions broadcast, so that fantasies at the same points share one factor. `joint`,
    `marginals` and `covariance_with` answer on the device of their argument.
    """

    def __init__(self, prior: Prior, observed: Observations) -> None:
        assert observed.kinds is None, "A Gaussian posterior takes values alone."
        self.prior, self.observed = prior, observed
        self._z = prior.features(observed.x)
        self._inputs = prior.covariance.inputs(self._z)
        matrix = prior.covariance.between(self._inputs, self._inputs)
        added = NUGGET * matrix.diagonal(dim1=-2, dim2=-1)
        if observed.noise is not None:
            added = added + observed.noise / prior.variance
        self._factor = jittered_cholesky(matrix + torch.diag_embed(added))
        # The whitened basis is p × n, and the whitened residual 1 × n.
        self._basis = _over(self._trend_basis(self._z).mT, self._factor)
        self._basis_factor = jittered_cholesky(self._basis @ self._basis.mT)
        self.y = observed.y if prior.mean is None else observed.y - prior.mean(observed.x)
        """The values, less any given mean function."""
        self._coefficients, self._residual = self._regress(self.y.unsqueeze(-2))
        self._copies: dict[torch.device, Process] = {}

    @property
    def x(self) -> Tensor:
        return self.observed.x

    def on(self, device: torch.device) -> "Process":
        """This process, with its factors copied to `device` the first time that it is asked for."""
        if device == self.x.device:
            return self
        if device not in self._copies:
            moved = copy.copy(self)
            # The copy outlives this call, and a later one may need gradients.
            with torch.inference_mode(False):
                vars(moved).update(to_device(vars(moved), device))
            self._copies[device] = moved
        return self._copies[device]

    def __getstate__(self) -> dict[str, Any]:
        # A pickle must load where there is no GPU.
        return vars(self) | {"_copies": {}}

    def _trend_basis(self, z: Tensor) -> Tensor:
        return basis(self.prior.trend, z, self._z)

    def _read(self, z: Tensor) -> tuple[PartInputs, Tensor]:
        """The covariance's inputs and the trend's basis at the coordinates `z`."""
        return self.prior.covariance.inputs(z), self._trend_basis(z)

    def _with_mean(self, x: Tensor, values: Tensor) -> Tensor:
        return values if self.prior.mean is None else values + self.prior.mean(x)

    def _regress(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The trend's coefficients (Eq. 7) and the whitened residual, for each row of `y`."""
        whitened = _over(y, self._factor)
        projection = _over(whitened @ self._basis.mT, self._basis_factor)
        coefficients = _over_transposed(projection, self._basis_factor)
        return coefficients, whitened - coefficients @ self._basis

    def trend(self, x: Tensor) -> Tensor:
        """The estimated trend at `x` (… × q × d), as … × q."""
        f = self._trend_basis(self.prior.features(x))
        return (f @ self._coefficients.mT.to(f)).squeeze(-1)

    def _whiten(self, inputs: PartInputs, f: Tensor) -> tuple[Tensor, Tensor]:
        """R and A such that the posterior covariance is the prior's − R Rᵀ + A Aᵀ.

        The data remove the first term, and the uncertainty of the trend adds the second.
        """
        removed = _over(self.prior.covariance.between(inputs, self._inputs), self._factor)
        return removed, _over(f - removed @ self._basis.mT, self._basis_factor)

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (… × q) and covariance (… × q × q) at `x` (… × q × d): Eq. 12 and 13."""
        if x.device != self.x.device:
            return self.on(x.device).joint(x)
        inputs, f = self._read(self.prior.features(x))
        removed, added = self._whiten(inputs, f)
        mean = (f @ self._coefficients.mT + removed @ self._residual.mT).squeeze(-1)
        before = self.prior.covariance.between(inputs, inputs)
        floor = torch.diag_embed(_VARIANCE_FLOOR * before.diagonal(dim1=-2, dim2=-1))
        covariance = self.prior.variance * (
            before - removed @ removed.mT + added @ added.mT + floor
        )
        return self._with_mean(x, mean), covariance.expand(*mean.shape, -1)

    def solve(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """For m other sets of values (… × m × n): their weights, and their whitened residuals.

        The posterior mean of such a set is the product of its weights and the `regressors`.
        """
        coefficients, residual = self._regress(y)
        return torch.cat([_over_transposed(residual, self._factor), coefficients], -1), residual

    @cached_property
    def solution_maps(self) -> tuple[Tensor, Tensor]:
        """`solve` as matrices: any values (n) times these give its two results."""
        return self.solve(torch.eye(len(self.x), dtype=self.x.dtype, device=self.x.device))

    def leave_one_out(self) -> Tensor:
        """The error in predicting each value from all others, in that prediction's deviations.

        The trend is estimated anew each time, and the parameters are held (Dubrule 1983).
        """
        whiten = self.solution_maps[1]
        return whiten @ (self.y @ whiten) / (self.prior.variance * whiten.square().sum(1)).sqrt()

    def regressors(self, x: Tensor) -> Tensor:
        """The covariances with the data and the trend's basis at `x`, as … × q × (n + p)."""
        if x.device != self.x.device:
            return self.on(x.device).regressors(x)
        inputs, f = self._read(self.prior.features(x))
        k = self.prior.covariance.between(inputs, self._inputs)
        return torch.cat([k, f.expand(*k.shape[:-1], -1)], -1)

    def regressors_and_deviation(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `regressors` at `x` (N × d), and the posterior deviation, which shares their work."""
        if x.device != self.x.device:
            return self.on(x.device).regressors_and_deviation(x)
        inputs, f = self._read(self.prior.features(x))
        k = self.prior.covariance.between(inputs, self._inputs)
        product = torch.cat([k[:, : strip.shape[1]] @ strip.T for strip in self._whole_operator], 1)
        removed, on_trend, _ = product.split([len(self.x), f.shape[1], 1], 1)
        added = _over(f - on_trend, self._basis_factor).square().sum(1)
        whole = self.prior.covariance.variances(inputs) + added
        return torch.cat([k, f], 1), self.deviation(whole, removed.square().sum(1))

    @cached_property
    def log_determinant(self) -> float:
        """½ log|K| + ½ log|FᵀK⁻¹F|, the part of the restricted likelihood that has no values."""
        return float(
            self._factor.diagonal().log().sum() + self._basis_factor.diagonal().log().sum()
        )

    def _operator(self, skip: int) -> list[Tensor]:
        """The rows of L⁻¹ from `skip` on, then FᵀK⁻¹ and the mean's weights, in strips.

        Products with these run at full speed, which triangular solves do not.
        """
        n = len(self.x)
        eye = torch.eye(n, dtype=self.x.dtype, device=self.x.device)
        rows = _over_transposed(torch.cat([eye[skip:], self._basis, self._residual]), self._factor)
        strips = max((n - skip) // _STRIP, 1)
        edges = [(n - skip) * k // strips for k in range(strips)] + [len(rows)]
        return [rows[start:end, : skip + end].contiguous() for start, end in pairwise(edges)]

    @cached_property
    @torch.inference_mode(False)
    def _whole_operator(self) -> list[Tensor]:
        # It outlives this call, and a later one may need gradients.
        return self._operator(0)

    def interpolates(self, x: Tensor) -> bool:
        """Whether so many points lie on a line or plane that interpolating on a grid is cheaper."""
        costly = len(x) >= _MANY_POINTS and len(self.x) >= _MANY_DATA and x.is_cpu
        eligible = costly and self._z.shape[-1] <= 2 and not x.requires_grad
        return eligible and self.prior.covariance.smooth_within() is not None

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation at each row of `x` (N × d), in blocks: Eq. 6 and 8."""
        if x.device != self.x.device:
            return self.on(x.device).marginals(x)
        if self.interpolates(x):
            return self._interpolated(x)
        means, stds = [], []
        for part in _slices(x):
            mean, whole, explained = self.sweep(part)
            means.append(mean.clone())
            stds.append(self.deviation(whole, explained))
        return torch.cat(means), torch.cat(stds)

    def _interpolated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        unit, smooth = math.sqrt(self.prior.variance), self.prior.covariance.smooth_within()
        assert smooth is not None

        def exact(z: Tensor) -> Tensor:
            swept = [self._sweep(part, self._whole_operator) for part in _slices(z)]
            mean, whole, explained = map(torch.cat, zip(*swept, strict=True))
            return torch.stack([mean / unit, (self.deviation(whole, explained) / unit).square()])

        side = smooth.minimum(deviations(self._z))
        mean, variance = interpolated(exact, self.prior.features(x), side, NUGGET)
        return self._with_mean(x, mean * unit), unit * variance.clamp(min=_VARIANCE_FLOOR).sqrt()

    def deviation(self, whole: Tensor, explained: Tensor) -> Tensor:
        """The posterior standard deviation, from the two relative variances of `sweep`."""
        variance = (whole - explained).clamp(min=0).add_(whole, alpha=_VARIANCE_FLOOR)
        return (self.prior.variance * variance).sqrt()

    def sweep(self, x: Tensor, skip: int = 0) -> Tensor:
        """One pass over the points `x`, which gives their mean and two relative variances: 3 × N.

        The first variance, `whole`, is the prior's plus the trend's. The second, `explained`, is
        the part of it that the data remove, not counting the first `skip` observations.
        """
        operator, parts = self._operator(skip) if skip else self._whole_operator, []
        for part in _slices(x):
            mean, whole, explained = self._sweep(self.prior.features(part), operator)
            parts.append(torch.stack([self._with_mean(part, mean), whole, explained]))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _sweep(self, z: Tensor, operator: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        covariance, extra = self.prior.covariance, len(self._basis) + 1
        (inputs, f), (*strips, last) = self._read(z), operator
        sums, tails = [], []
        for k in covariance.blocks(inputs, self._inputs, max(block_rows(2 * len(self.x), z), 512)):
            product = last @ k.T
            pieces = [strip @ k.T[: strip.shape[1]] for strip in strips]
            sums.append(sum((p.square_().sum(0) for p in pieces), product[:-extra].square().sum(0)))
            tails.append(product[-extra:].clone())
        tail = torch.cat(tails, 1).T
        added = _over(f - tail[:, :-1], self._basis_factor).square().sum(1)
        mean = f @ self._coefficients[0] + tail[:, -1]
        return mean, covariance.variances(inputs) + added, torch.cat(sums)

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from points (n × d) to their covariance with `columns` (m × d), n × m.

        The solves are done once, on the columns' side, so a row costs one matrix product.
        """
        if columns.device != self.x.device:
            return self.on(columns.device).covariance_with(columns)
        prior, n = self.prior, len(self.x)
        of_columns, f_columns = self._read(prior.features(columns))
        removed, added = self._whiten(of_columns, f_columns)
        on_trend = _over_transposed(added, self._basis_factor)
        on_data = _over_transposed(removed + on_trend @ self._basis, self._factor)
        on_trend, on_data = prior.variance * on_trend.mT, prior.variance * on_data.mT
        both = [torch.cat(pair) for pair in zip(self._inputs, of_columns, strict=True)]
        most = max(block_rows(n + len(columns), columns), _LEAST_SPLIT)

        def covariance(rows: Tensor) -> Tensor:
            if len(rows) > most:
                return torch.cat([covariance(block) for block in rows.split(most)])
            inputs, f = self._read(prior.features(rows))
            k = prior.covariance.between(inputs, both)
            out = torch.addmm(k[:, n:], k[:, :n], on_data, beta=prior.variance, alpha=-1)
            return out.addmm_(f, on_trend)

        return covariance


def _slices(x: Tensor) -> tuple[Tensor, ...]:
    """The points in slices whose features fit the cache."""
    return x.split(2 * block_rows(x.shape[1] + 2, x))
