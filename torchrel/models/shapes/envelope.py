"""A trend that is the least of several planes, for a g that is the least of several margins.

    m(z) = −τ log Σₖ exp(−pₖ·b(z) / τ) = Σₖ wₖ(z) pₖ·b(z) − τ H(z),

where w is the softmin's weights and H their entropy. With w held, m is linear in the planes pₖ and
the softness τ, which gives the columns of Laplace's approximation. A plane that all pieces share
is left to the linear trend.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.models.gp.likelihood import LikelihoodValue
from torchrel.models.gp.process import jittered_cholesky
from torchrel.models.shapes.terms import Terms, plane_basis, slopes, whitener

# τ over the values' spread. Soft at first, so that the planes feel the points of other pieces.
_FROM_AFAR, _FROM_NEARBY = np.geomspace(0.5, 0.01, 30), np.geomspace(0.06, 0.01, 8)
# Random starts, and their planes' slopes over that of g.
_STARTS, _START_TILT = 8, 0.5
# Without a kernel: the variance of planes and of the shared squares, over that of the residual.
_PLANE_RATIO, _SQUARE_RATIO = 3e3, 10.0
_EVIDENCE_RATIOS = (1e2, 3e3, 1e6)
# Pieces are dropped until the evidence has fallen this many nats below its best.
_HOPELESS = 10.0
# The steps that are tried, and what taking each does to the damping.
_STEP_LENGTHS, _DAMPING_FACTORS = (0.0, 0.15, 0.5, 1.0, 1.6), (10.0, 4.0, 1.5, 0.2, 0.1)
_POLISHING_STEPS = 6
# τ may shrink this much in a step, and no further than this share of the values' spread.
_SHARPENING, _SHARPEST = 0.05, 1e-7


@dataclass(frozen=True)
class Envelope(Terms):
    """`shape` holds the planes, K × (1 + d), and then τ.

    Each plane is a group of terms, and H with the inputs' squares is another.
    """

    def __call__(self, z: Tensor) -> Tensor:
        return torch.cat([_columns(self.shape.to(z), plane_basis(z)), _squares(z)], -1)

    def planes(self, dim: int) -> Tensor:
        return self.shape[:-1].view(-1, 1 + dim)

    def refitted(self, z: Tensor, fit: LikelihoodValue) -> "Envelope":
        assert fit.covariance.terms is not None
        of_squares = fit.covariance.terms[-1]
        # τ is fitted freely, as the planes are.
        ratio = fit.covariance.terms[:-1].repeat_interleave(1 + z.shape[1])
        ratio = torch.cat([ratio, ratio.max().view(1)])
        rest = fit.kernel_without_terms(z) + of_squares * _squares(z) @ _squares(z).T
        problem = _LeastSquares(plane_basis(z), fit.warped, whitener(rest), ratio)
        return Envelope(problem.descend(self.shape.unsqueeze(0), [None] * _POLISHING_STEPS)[0])

    def weights(self, z: Tensor) -> Tensor:
        """n × K: how far each piece governs at each point."""
        return _log_weights(self.shape, plane_basis(z)).exp()

    def sparsest(self, z: Tensor) -> Tensor:
        """The rows of the piece with the fewest, starting where it governs most clearly."""
        values, order = _values(self.shape, plane_basis(z)).sort(1)
        pieces, counts = order[:, 0].unique(return_counts=True)
        rows = (order[:, 0] == pieces[counts.argmin()]).nonzero()[:, 0]
        return rows[(values[rows, 0] - values[rows, 1]).argsort()]


class EnvelopeFinder:
    """Least-squares envelopes of `y` at `z`, with no kernel: cheap starts for the full fit."""

    def __init__(self, z: Tensor, y: Tensor) -> None:
        self._z, self._spread = z, _spread(y)
        rest = _PLANE_RATIO * z @ z.T / z.shape[1] + _SQUARE_RATIO * _squares(z) @ _squares(z).T
        rest.diagonal().add_(1)
        self._log_determinant = float(rest.logdet())
        self._problem = _LeastSquares(plane_basis(z), y, whitener(rest), _PLANE_RATIO)
        self._slope = float(slopes(z, y).norm())

    def afresh(self, most: int) -> tuple[float, Envelope]:
        """The best with 2 to `most` pieces, and its log evidence. Spare pieces ease the search."""
        dim = self._z.shape[1]
        noise = np.random.default_rng(len(self._z)).standard_normal((_STARTS, most, 1 + dim))
        starts = self._z.new_tensor(noise) * _START_TILT * self._slope
        starts[..., 0] = 0
        found = self._best(starts, _FROM_AFAR)
        best = self._log_evidence(found), found
        for _ in range(most - 2):
            found = self.with_one_less(found)
            evidence = self._log_evidence(found)
            if evidence < best[0] - _HOPELESS:
                break
            best = (evidence, found) if evidence > best[0] else best
        return best

    def with_one_less(self, envelope: Envelope) -> Envelope:
        planes = envelope.planes(self._z.shape[1])
        counts = _log_weights(envelope.shape, self._problem.basis).exp().sum(0)
        rows = torch.arange(len(planes), device=planes.device)
        starts = torch.stack([planes[rows != k] for k in counts.argsort()[:3]])
        return self._best(starts, _FROM_NEARBY)

    def with_one_more(self, envelope: Envelope) -> Envelope:
        """The new piece starts by tilting the one that governs at a point which lies too low."""
        basis, planes = self._problem.basis, envelope.planes(self._z.shape[1])
        whiten = self._problem.whiten
        residual = self._problem.residual(envelope.shape) @ whiten
        starts = []
        for row in residual.topk(2, largest=False).indices:
            point, plane = basis[row], planes[(planes @ basis[row]).argmin()]
            for reach in (0.4, 0.8):
                # A tilt that is zero at this share of the way to the point, and one at the point.
                tilt = torch.cat([-reach * point[1:].square().sum()[None] / point[0], point[1:]])
                depth = max(-float(residual[row]), 0.05 * self._spread)
                new = plane - depth * tilt / (tilt @ point).clamp(min=1e-3)
                starts.append(torch.cat([planes, new.unsqueeze(0)]))
        return self._best(torch.stack(starts), _FROM_NEARBY)

    def with_weights(self, weights: Tensor) -> Envelope:
        """From pieces that govern at the points as far as `weights` (n × K) says."""
        problem = self._problem
        columns = problem.whiten @ (weights.unsqueeze(-1) * problem.basis.unsqueeze(1)).flatten(1)
        gram = columns.T @ columns
        gram.diagonal().add_(1 / _PLANE_RATIO)
        planes = torch.linalg.solve(gram, problem.whiten @ problem.y @ columns)
        return self._best(planes.view(1, weights.shape[1], -1), _FROM_NEARBY)

    def _best(self, planes: Tensor, softness: np.ndarray) -> Envelope:
        shapes = torch.cat([planes.flatten(1), torch.ones_like(planes[:, 0, :1])], 1)
        shapes = self._problem.descend(shapes, (self._spread * softness).tolist())
        return Envelope(shapes[self._problem.cost(shapes).argmin()])

    def _log_evidence(self, envelope: Envelope) -> float:
        """Laplace's approximation, with the residual's variance at its best value."""
        problem, shape = self._problem, envelope.shape
        ratios = shape.new_tensor(_EVIDENCE_RATIOS)
        sizes = torch.linalg.svdvals(problem.whiten @ _columns(shape, problem.basis)).square()
        misfits = problem.residual(shape).square().sum() + shape.square().sum() / ratios + 1e-300
        costs = len(problem.y) * misfits.log() + (ratios.unsqueeze(1) * sizes).log1p().sum(1)
        return -0.5 * (self._log_determinant + float(costs.min()))


@dataclass(frozen=True)
class _LeastSquares:
    """|W (y − m)|² + |shape|² / ratio, for shapes with any batch dimensions."""

    basis: Tensor
    y: Tensor
    whiten: Tensor
    ratio: Tensor | float

    def residual(self, shapes: Tensor) -> Tensor:
        softmin = -shapes[..., -1:] * (-_values(shapes, self.basis)).logsumexp(-1)
        return (self.y - softmin) @ self.whiten.T

    def cost(self, shapes: Tensor) -> Tensor:
        cost = self.residual(shapes).square().sum(-1) + (shapes.square() / self.ratio).sum(-1)
        return cost.nan_to_num(torch.inf)

    def descend(self, shapes: Tensor, softness: Iterable[float | None]) -> Tensor:
        """A Levenberg–Marquardt step for B `shapes` at each τ. With None, τ is fitted too."""
        shapes, rows = shapes.clone(), torch.arange(len(shapes), device=shapes.device)
        lengths, factors = shapes.new_tensor([_STEP_LENGTHS, _DAMPING_FACTORS])
        damping, least = torch.full_like(shapes[:, :1], 1e-3), _SHARPEST * _spread(self.y)
        for tau in softness:
            if tau is not None:
                shapes[:, -1] = tau
            columns = self.whiten @ _columns(shapes, self.basis)
            columns[..., -1] *= tau is None
            gradient = (self.residual(shapes).unsqueeze(1) @ columns)[:, 0] - shapes / self.ratio
            gram = columns.mT @ columns
            diagonal = gram.diagonal(dim1=1, dim2=2)
            diagonal += 1 / self.ratio + damping * diagonal.mean(1, True)
            step = torch.cholesky_solve(gradient.unsqueeze(-1), jittered_cholesky(gram))[..., 0]
            trials = shapes + lengths.view(-1, 1, 1) * step
            floor = (_SHARPENING * shapes[:, -1]).clamp(min=least)
            trials[..., -1] = trials[..., -1].maximum(floor) if tau is None else tau
            costs = self.cost(trials)
            taken = costs.argmin(0)
            shapes = trials[taken, rows]
            damping = (damping * factors[taken].unsqueeze(1)).clamp(1e-10, 1)
            if tau is None:
                # Near the solution, damping only keeps the planes from being exact.
                damping = torch.where(taken.unsqueeze(1) >= 3, 1e-10, damping.clamp(min=1e-3))
                if taken >= 3 and len(self.y) * (costs[0] - costs.min()) < 0.2 * costs[0]:
                    break
        return shapes


def _spread(y: Tensor) -> float:
    return float((y - y.median()).abs().mean()) or 1.0


def _squares(z: Tensor) -> Tensor:
    return (z.square() - 1) / z.shape[-1] ** 0.5


def _values(shape: Tensor, basis: Tensor) -> Tensor:
    """Of each plane at each point, in units of τ: … × n × K."""
    planes = shape[..., :-1].unflatten(-1, (-1, basis.shape[-1]))
    return basis @ (planes / shape[..., -1:, None]).mT


def _log_weights(shape: Tensor, basis: Tensor) -> Tensor:
    # The floor keeps products of weights clear of the denormals.
    return torch.log_softmax(-_values(shape, basis), -1).clamp(min=-100)


def _columns(shape: Tensor, basis: Tensor) -> Tensor:
    logs = _log_weights(shape, basis)
    weights = logs.exp()
    by_piece = (weights.unsqueeze(-1) * basis.unsqueeze(-2)).flatten(-2)
    return torch.cat([by_piece, (weights * logs).sum(-1, keepdim=True)], -1)
