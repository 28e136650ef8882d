"""The Kriging posterior (Eq. 6 to 14) from one cached Cholesky factor."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.models.kernels import Covariance
from torchrel.models.trends import basis

# Relative to the prior variance. It lets points coincide, and leaves a deviation of 1e-5 of the
# prior's at the data.
NUGGET = 1e-10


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

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation at each row of `x` (N × d), in blocks: Eq. 6 and 8."""
        means, deviations = [], []
        # Triangular solves reach their speed only on a few hundred rows.
        for block in x.split(max(block_rows(len(self.x), x), 512)):
            z = self.prior.features(block)
            mean, removed, added = self._whiten(z)
            prior = self.prior.covariance.diagonal(z)
            explained = torch.linalg.vector_norm(removed, dim=-1).square()
            variance = (prior - explained + added.square().sum(-1)).clamp(min=0)
            means.append(mean)
            deviations.append((self.prior.variance * (variance + 1e-3 * NUGGET * prior)).sqrt())
        return torch.cat(means), torch.cat(deviations)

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
