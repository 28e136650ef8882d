"""The Kriging posterior (Eq. 6 to 14) from one cached Cholesky factor."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchrel._base.devices import to_device
from torchrel.models.gp.interpolation import interpolated
from torchrel.models.gp.kernels import Covariance
from torchrel.models.gp.trends import basis

# Relative to the prior variance. It lets points coincide, and leaves a deviation of 1e-5 of the
# prior's at the data.
NUGGET = 1e-10
_STRIP = 56
# Callers size their blocks by the columns alone. More rows than this are sized by the data too.
_LEAST_SPLIT = 4096
# From this many points to predict, and this many to predict from, interpolation can pay.
_CROWD, _COSTLY = 50_000, 40

# glibc hands freed memory back to the system, and faults it in again for the next block, until it
# has once freed a large array. That doubles the cost of blocked work, so here is that array.
torch.empty(2**24, dtype=torch.uint8, device="cpu")


def block_rows(width: int, like: Tensor) -> int:
    """How many rows of `width` values to take at once: cache-sized on a CPU, large on a GPU."""
    return max(64, (2**16 if like.device.type == "cpu" else 2**24) // max(width, 1))


def _part_rows(x: Tensor) -> int:
    return 2 * block_rows(x.shape[1] + 2, x)


def jittered_cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a covariance whose diagonal already holds the nugget."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    for jitter in (1e-9, 1e-8, 1e-7):
        if not info.any():
            break
        diagonal = torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1))
        factor, info = torch.linalg.cholesky_ex(matrix + jitter * diagonal)
    if info.any():
        raise torch.linalg.LinAlgError(
            "The covariance matrix is not positive definite. Check that the training data are "
            "finite and in float64."
        )
    return factor


def _over(rows: Tensor, factor: Tensor) -> Tensor:
    """rows · factor⁻ᵀ for a lower triangular factor."""
    return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)


def _over_transposed(rows: Tensor, factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, rows, upper=False, left=False)


@dataclass(frozen=True)
class Prior:
    """A Gaussian process before its data: f(z)ᵀβ with a flat prior on β, plus a residual."""

    covariance: Covariance
    trend: str
    variance: float
    features: Callable[[Tensor], Tensor]
    """Maps points to the centred coordinates z that the covariance and the trend read."""


class Process:
    """A prior conditioned on `y` (… × n) at `x` (… × n × d), with noise variances `noise`.

    Batch dimensions broadcast, so that fantasies at the same points share one factor. `joint`,
    `marginals` and `covariance_with` answer on the device of their argument.
    """

    def __init__(self, prior: Prior, x: Tensor, y: Tensor, noise: Tensor | float = 0.0) -> None:
        self.prior, self.x, self.y, self.noise = prior, x, y, noise
        self._z = z = prior.features(x)
        extra = NUGGET * prior.covariance.diagonal(z) + noise / prior.variance
        self._factor = jittered_cholesky(prior.covariance(z, z) + torch.diag_embed(extra))
        # Rows are whitened: F is p × n and the residual 1 × n.
        self._basis = _over(basis(prior.trend, z).mT, self._factor)
        self._basis_factor = jittered_cholesky(self._basis @ self._basis.mT)
        whitened = _over(y.unsqueeze(-2), self._factor)
        projection = _over(whitened @ self._basis.mT, self._basis_factor)
        self.coefficients = _over_transposed(projection, self._basis_factor)
        self._residual = whitened - self.coefficients @ self._basis
        self._copies: dict[torch.device, Process] = {}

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

    def _whiten(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, and the parts of the covariance that the data remove and the trend adds."""
        f = basis(self.prior.trend, z)
        removed = _over(self.prior.covariance(z, self._z), self._factor)
        added = _over(f - removed @ self._basis.mT, self._basis_factor)
        mean = f @ self.coefficients.mT + removed @ self._residual.mT
        return mean.squeeze(-1), removed, added

    def regressors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """At `x`, what the weights from `solve` turn into a mean, and the deviation."""
        if x.device != self.x.device:
            return self.on(x.device).regressors(x)
        z = self.prior.features(x)
        k, f = self.prior.covariance(z, self._z), basis(self.prior.trend, z)
        product = torch.cat([k[:, : strip.shape[1]] @ strip.T for strip in self._whole_operator], 1)
        removed, on_trend, _ = product.split([len(self.x), f.shape[1], 1], 1)
        added = _over(f - on_trend, self._basis_factor).square().sum(1)
        variance = self.prior.covariance.diagonal(z) + added - removed.square().sum(1)
        return torch.cat([k, f], 1), self.deviation(z, variance)

    def solve(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """For m other sets of values (m × n): their weights, and their whitened residuals."""
        whitened = _over(y, self._factor)
        projection = _over(whitened @ self._basis.mT, self._basis_factor)
        coefficients = _over_transposed(projection, self._basis_factor)
        residual = whitened - coefficients @ self._basis
        return torch.cat([_over_transposed(residual, self._factor), coefficients], 1), residual

    @cached_property
    def log_determinant(self) -> float:
        """½ log|K| + ½ log|FᵀK⁻¹F|, the part of the restricted likelihood that has no values."""
        return float(
            self._factor.diagonal().log().sum() + self._basis_factor.diagonal().log().sum()
        )

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (… × q) and covariance (… × q × q) at `x` (… × q × d): Eq. 12 and 13."""
        if x.device != self.x.device:
            return self.on(x.device).joint(x)
        z = self.prior.features(x)
        mean, removed, added = self._whiten(z)
        covariance = self.prior.covariance(z, z) - removed @ removed.mT + added @ added.mT
        # Rounding is of the order of the nugget's thousandth; this keeps the matrix definite.
        floor = torch.diag_embed(1e-3 * NUGGET * self.prior.covariance.diagonal(z))
        return mean, (self.prior.variance * (covariance + floor)).expand(*mean.shape, -1)

    def _operator(self, skip: int) -> list[Tensor]:
        """[L⁻ᵀ | K⁻¹F | γ]ᵀ from row `skip` on, in strips without the zeros above the triangle.

        Products with these run at full speed, which triangular solves do not.
        """
        n = len(self.x)
        eye = torch.eye(n, dtype=self.x.dtype, device=self.x.device)
        rows = _over_transposed(torch.cat([eye[skip:], self._basis, self._residual]), self._factor)
        strips = max((n - skip) // _STRIP, 1)
        edges = [(n - skip) * k // strips for k in range(strips)] + [len(rows)]
        return [rows[start:end, : skip + end].contiguous() for start, end in pairwise(edges)]

    @cached_property
    def _whole_operator(self) -> list[Tensor]:
        return self._operator(0)

    def interpolates(self, x: Tensor) -> bool:
        """Whether `x` may crowd the length scales so that a grid of values is cheaper."""
        covariance = self.prior.covariance
        smooth = covariance.kernel == "gaussian"
        plain = covariance.additive is None and covariance.ridges is None
        costly = len(x) >= _CROWD and len(self.x) >= _COSTLY and x.device.type == "cpu"
        few_inputs = self._z.shape[-1] <= 2
        return smooth and plain and costly and few_inputs and not x.requires_grad

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation at each row of `x` (N × d), in blocks: Eq. 6 and 8."""
        if x.device != self.x.device:
            return self.on(x.device).marginals(x)
        if self.interpolates(x):
            z, unit = self.prior.features(x), math.sqrt(self.prior.variance)
            side = self.prior.covariance.lengthscale.clamp(max=1)
            mean, variance = interpolated(self._standardized, z, side, NUGGET)
            return mean * unit, self.deviation(z, variance)
        means, deviations = [], []
        for part in x.split(_part_rows(x)):
            z = self.prior.features(part)
            mean, whole, explained = self.sweep(z)
            means.append(mean.clone())
            deviations.append(self.deviation(z, whole - explained))
        return torch.cat(means), torch.cat(deviations)

    def _standardized(self, z: Tensor) -> Tensor:
        mean, whole, explained = self.sweep(z)
        return torch.stack([mean / math.sqrt(self.prior.variance), whole - explained])

    def deviation(self, z: Tensor, variance: Tensor) -> Tensor:
        """From the relative `variance` at `z`, which rounding can make negative."""
        floor = 1e-3 * NUGGET * self.prior.covariance.diagonal(z)
        return (self.prior.variance * (variance.clamp(min=0) + floor)).sqrt()

    def sweep(self, z: Tensor, skip: int = 0) -> Tensor:
        """The mean at centred points `z`, and two relative variances, as 3 × N.

        They are the prior's with the trend's, and what the data after the first `skip` explain.
        """
        operator = self._operator(skip) if skip else self._whole_operator
        return torch.cat([self._sweep(part, operator) for part in z.split(_part_rows(z))], 1)

    def _sweep(self, z: Tensor, operator: list[Tensor]) -> Tensor:
        covariance, extra = self.prior.covariance, len(self._basis) + 1
        *strips, last = operator
        sums, tails = [], []
        for k in covariance.blocks(z, self._z, max(block_rows(2 * len(self.x), z), 256)):
            product = last @ k.T
            pieces = [strip @ k.T[: strip.shape[1]] for strip in strips]
            sums.append(sum((p.square_().sum(0) for p in pieces), product[:-extra].square().sum(0)))
            tails.append(product[-extra:].clone())
        tail, f = torch.cat(tails, 1).T, basis(self.prior.trend, z)
        added = _over(f - tail[:, :-1], self._basis_factor).square().sum(1)
        mean = f @ self.coefficients[0] + tail[:, -1]
        return torch.stack([mean, covariance.diagonal(z) + added, torch.cat(sums)])

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from points (n × d) to their covariance with `columns` (m × d), n × m.

        The solves are done once, on the columns' side, so a row costs one matrix product.
        """
        if columns.device != self.x.device:
            return self.on(columns.device).covariance_with(columns)
        prior = self.prior
        z_columns = prior.features(columns)
        _, removed, added = self._whiten(z_columns)
        on_trend = _over_transposed(added, self._basis_factor)
        on_data = _over_transposed(removed + on_trend @ self._basis, self._factor)
        on_trend, on_data = prior.variance * on_trend.mT, prior.variance * on_data.mT
        z_both, n = torch.cat([self._z, z_columns]), len(self._z)
        most = max(block_rows(len(z_both), columns), _LEAST_SPLIT)

        def covariance(rows: Tensor) -> Tensor:
            if len(rows) > most:
                return torch.cat([covariance(block) for block in rows.split(most)])
            z = prior.features(rows)
            k = prior.covariance(z, z_both)
            out = torch.addmm(k[:, n:], k[:, :n], on_data, beta=prior.variance, alpha=-1)
            return out.addmm_(basis(prior.trend, z), on_trend)

        return covariance
