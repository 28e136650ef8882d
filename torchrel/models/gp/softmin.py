"""The soft minimum of several planes, and its fit by least squares.

    m(z) = −τ log Σₖ exp(−pₖ·b(z) / τ) = Σₖ wₖ(z) pₖ·b(z) − τ H(z),

where b is the basis of a plane, w the softmin's weights and H their entropy. A `shape` is the
vector of the planes' coefficients pₖ, followed by the softness τ.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.models.gp.process import jittered_cholesky
from torchrel.models.gp.regression import plane_basis, slopes, whitener

# Annealing schedules for τ, relative to the values' spread, from a poor and from a good start. A
# large τ lets each plane be drawn towards points at which another one governs.
_FROM_AFAR, _FROM_NEARBY = np.geomspace(0.5, 0.01, 30), np.geomspace(0.06, 0.01, 8)
# The number of random starts, and the size of their planes' slopes relative to that of g. The cost
# has many local minima, so one start would not do.
_STARTS, _START_TILT = 8, 0.5
# There are fewer starts if one step of them all would take more than this many multiplications,
# since the search would then take seconds.
_WORK = 1e8
# The prior variances of the planes and of the shared squares, relative to the residual's variance.
_PLANE_RATIO, _SQUARE_RATIO = 3e3, 10.0
# The evidence takes the best of these ratios for the planes, since the residual may be tiny.
_EVIDENCE_RATIOS = (1e2, 3e3, 1e6)
# Planes are dropped one by one until the evidence has fallen this many nats below its best. A plane
# that g needs has then gone, and dropping more cannot help.
_HOPELESS = 10.0
# The multiples of a Gauss–Newton step that are tried, and the factor on the damping after each.
_STEP_LENGTHS, _DAMPING_FACTORS = (0.0, 0.15, 0.5, 1.0, 1.6), (10.0, 4.0, 1.5, 0.2, 0.1)
# A step may shrink τ to this share of itself, and to no less than this share of the values' spread.
# Both keep τ positive.
_SHARPENING, _SHARPEST = 0.05, 1e-7


class EnvelopeFinder:
    """Shapes that fit `y` at `z` by least squares, with no kernel: cheap starts for a full fit."""

    def __init__(self, z: Tensor, y: Tensor) -> None:
        self._z, self._spread = z, _spread(y)
        squares = shared_squares(z)
        rest = _PLANE_RATIO * z @ z.T / z.shape[1] + _SQUARE_RATIO * squares @ squares.T
        rest.diagonal().add_(1)
        self._log_determinant = float(rest.logdet())
        self._problem = LeastSquares(plane_basis(z), y, whitener(rest), _PLANE_RATIO)
        self._slope = float(slopes(z, y).norm())

    def afresh(self, most: int) -> tuple[float, Tensor]:
        """The log evidence and the shape of the best envelope with 2 to `most` planes.

        The search starts with the most, because spare planes help it out of local minima.
        """
        dim = self._z.shape[1]
        n, width = len(self._z), most * (1 + dim)
        count = min(_STARTS, 1 + int(_WORK / (n * width * (n + width))))
        noise = np.random.default_rng(n).standard_normal((count, most, 1 + dim))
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

    def with_one_less(self, shape: Tensor) -> Tensor:
        """The best refit without one of the three planes that govern at the fewest points."""
        planes = planes_of(shape, self._z.shape[1])
        counts = log_weights(shape, self._problem.basis).exp().sum(0)
        rows = torch.arange(len(planes), device=planes.device)
        starts = torch.stack([planes[rows != k] for k in counts.argsort()[:3]])
        return self._best(starts, _FROM_NEARBY)

    def with_one_more(self, shape: Tensor) -> Tensor:
        """The new plane starts as a tilted copy of one that overpredicts a value the most."""
        basis, planes = self._problem.basis, planes_of(shape, self._z.shape[1])
        whiten = self._problem.whiten
        residual = self._problem.residual(shape) @ whiten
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

    def with_weights(self, weights: Tensor) -> Tensor:
        """The refit of planes that each govern at the points as far as `weights` (n × K) says."""
        problem = self._problem
        columns = problem.whiten @ (weights.unsqueeze(-1) * problem.basis.unsqueeze(1)).flatten(1)
        gram = columns.T @ columns
        gram.diagonal().add_(1 / _PLANE_RATIO)
        planes = torch.linalg.solve(gram, problem.whiten @ problem.y @ columns)
        return self._best(planes.view(1, weights.shape[1], -1), _FROM_NEARBY)

    def _best(self, planes: Tensor, softness: np.ndarray) -> Tensor:
        shapes = torch.cat([planes.flatten(1), torch.ones_like(planes[:, 0, :1])], 1)
        shapes = self._problem.descend(shapes, (self._spread * softness).tolist())
        return shapes[self._problem.cost(shapes).argmin()]

    def _log_evidence(self, shape: Tensor) -> float:
        """Laplace's approximation, with the residual's variance at its best value."""
        problem = self._problem
        ratios = shape.new_tensor(_EVIDENCE_RATIOS)
        sizes = torch.linalg.svdvals(problem.whiten @ piece_columns(shape, problem.basis)).square()
        misfits = problem.residual(shape).square().sum() + shape.square().sum() / ratios + 1e-300
        costs = len(problem.y) * misfits.log() + (ratios.unsqueeze(1) * sizes).log1p().sum(1)
        return -0.5 * (self._log_determinant + float(costs.min()))


@dataclass(frozen=True)
class LeastSquares:
    """The cost |W (y − m)|² + |shape|² / ratio of an envelope m, for any batch of shapes."""

    basis: Tensor
    y: Tensor
    whiten: Tensor
    ratio: Tensor | float

    def residual(self, shapes: Tensor) -> Tensor:
        softmin = -shapes[..., -1:] * plane_values(shapes, self.basis).neg_().logsumexp(-2)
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
            columns = self.whiten @ piece_columns(shapes, self.basis)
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
                # Once a full step is taken (index 3), damping would only keep the planes from being
                # exact. The descent ends when such a step gains under a tenth of a nat.
                damping = torch.where(taken.unsqueeze(1) >= 3, 1e-10, damping.clamp(min=1e-3))
                if taken >= 3 and len(self.y) * (costs[0] - costs.min()) < 0.2 * costs[0]:
                    break
        return shapes


def _spread(y: Tensor) -> float:
    return float((y - y.median()).abs().mean()) or 1.0


def planes_of(shape: Tensor, dim: int) -> Tensor:
    """The coefficients of the K planes, K × (1 + d)."""
    return shape[:-1].view(-1, 1 + dim)


def shared_squares(z: Tensor) -> Tensor:
    """Columns for a curvature that all pieces share."""
    return (z.square() - 1) / z.shape[-1] ** 0.5


def plane_values(shape: Tensor, basis: Tensor) -> Tensor:
    """The value of each plane at each point, in units of τ: … × K × n.

    Sums over the few planes are many times faster if those are not on the last axis.
    """
    planes = shape[..., :-1].unflatten(-1, (-1, basis.shape[-1]))
    return (planes / shape[..., -1:, None]) @ basis.T


def log_weights(shape: Tensor, basis: Tensor) -> Tensor:
    """log w, which says how far each plane governs at each point: … × n × K."""
    # The floor keeps products of weights clear of the denormals.
    return torch.log_softmax(-plane_values(shape, basis), -2).clamp(min=-100).mT


def piece_columns(shape: Tensor, basis: Tensor) -> Tensor:
    """The derivatives of the soft minimum in the planes and in τ."""
    logs = log_weights(shape, basis)
    weights = logs.exp()
    by_piece = (weights.unsqueeze(-1) * basis.unsqueeze(-2)).flatten(-2)
    return torch.cat([by_piece, (weights * logs).sum(-1, keepdim=True)], -1)
