"""The Kriging posterior (Eq. 6 to 14) from one cached Cholesky factor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torchrel.models.kernels import Covariance
from torchrel.models.trends import basis

# Relative to the prior variance. It lets points coincide, and leaves a deviation of 1e-5 of the
# prior's at the data.
NUGGET = 1e-10
_STRIP = 56


def block_rows(width: int, like: Tensor) -> int:
    """How many rows of `width` values to take at once: cache-sized on a CPU, large on a GPU."""
    return max(64, (2**16 if like.device.type == "cpu" else 2**24) // max(width, 1))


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

    Batch dimensions broadcast, so that fantasies at the same points share one factor.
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

    def _whiten(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, and the parts of the covariance that the data remove and the trend adds."""
        f = basis(self.prior.trend, z)
        removed = _over(self.prior.covariance(z, self._z), self._factor)
        added = _over(f - removed @ self._basis.mT, self._basis_factor)
        mean = f @ self.coefficients.mT + removed @ self._residual.mT
        return mean.squeeze(-1), removed, added

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (… × q) and covariance (… × q × q) at `x` (… × q × d): Eq. 12 and 13."""
        z = self.prior.features(x)
        mean, removed, added = self._whiten(z)
        covariance = self.prior.covariance(z, z) - removed @ removed.mT + added @ added.mT
        # Rounding is of the order of the nugget's thousandth; this keeps the matrix definite.
        floor = torch.diag_embed(1e-3 * NUGGET * self.prior.covariance.diagonal(z))
        return mean, (self.prior.variance * (covariance + floor)).expand(*mean.shape, -1)

    @cached_property
    def _operator(self) -> list[Tensor]:
        """[L⁻ᵀ | K⁻¹F | γ] in strips of columns, each without the zeros below the triangle.

        Products with these run at full speed, which triangular solves do not.
        """
        n = len(self.x)
        eye = torch.eye(n, dtype=self.x.dtype, device=self.x.device)
        rows = _over_transposed(torch.cat([eye, self._basis, self._residual]), self._factor)
        strips = max(n // _STRIP, 1)
        edges = [n * k // strips for k in range(strips)] + [len(rows)]
        return [rows[start:end, :end].T.contiguous() for start, end in pairwise(edges)]

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation at each row of `x` (N × d), in blocks: Eq. 6 and 8."""
        parts = [self._marginals(part) for part in x.split(2 * block_rows(x.shape[1] + 2, x))]
        means, deviations = zip(*parts, strict=True)
        return torch.cat(means), torch.cat(deviations)

    def _marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z, covariance = self.prior.features(x), self.prior.covariance
        *strips, last = self._operator
        extra = len(self._basis) + 1
        norms, tails = [], []
        for k in covariance.blocks(z, self._z, max(block_rows(2 * len(self.x), x), 256)):
            product = k @ last
            pieces = [k[:, : len(strip)] @ strip for strip in strips] + [product[:, :-extra]]
            norms.append(torch.stack([torch.linalg.vector_norm(p, dim=1) for p in pieces]))
            tails.append(product[:, -extra:].clone())
        tail, f, prior = torch.cat(tails), basis(self.prior.trend, z), covariance.diagonal(z)
        added = _over(f - tail[:, :-1], self._basis_factor).square().sum(1)
        variance = (prior - torch.cat(norms, 1).square().sum(0) + added).clamp(min=0)
        mean = f @ self.coefficients[0] + tail[:, -1]
        return mean, (self.prior.variance * (variance + 1e-3 * NUGGET * prior)).sqrt()

    def covariance_with(self, columns: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from points (n × d) to their covariance with `columns` (m × d), n × m.

        The solves are done once, on the columns' side, so a row costs one matrix product.
        """
        prior = self.prior
        z_columns = prior.features(columns)
        _, removed, added = self._whiten(z_columns)
        on_trend = _over_transposed(added, self._basis_factor)
        on_data = _over_transposed(removed + on_trend @ self._basis, self._factor)
        on_trend, on_data = prior.variance * on_trend.mT, prior.variance * on_data.mT

        def covariance(rows: Tensor) -> Tensor:
            z = prior.features(rows)
            out = torch.addmm(
                prior.covariance(z, z_columns),
                prior.covariance(z, self._z),
                on_data,
                beta=prior.variance,
                alpha=-1,
            )
            return out.addmm_(basis(prior.trend, z), on_trend)

        return covariance
