"""A jump of g between two smooth branches. `regions/branches.py` predicts with it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.models.gp import Form, TrainingData, jittered_cholesky, pairwise_slopes, plane_basis
from torchrel.models.gp.likelihood import Solution
from torchrel.models.gp.parts import Slot
from torchrel.models.parts.stationary import Stationary
from torchrel.models.parts.terms import ShapedTerms

# The labels converge within this many iterations, and one of this many random starts finds them.
_MOST_FLIPS, _STARTS = 12, 48
# A point changes its branch only if that gains this many nats, so that near ties do not flip.
_LEAST_GAIN = 0.5
# A constant with this many times the prior variance stands in for the trend's flat prior.
_OFFSET = 10.0
# After `_GRACE` runs and `_GRACE_PER_INPUT` more for each input, two runs should lie so close on
# either side of a true jump that the slope between them is `_STEEPER` times their other slopes.
_GRACE, _GRACE_PER_INPUT, _STEEPER = 30, 10, 2.0


@dataclass(frozen=True)
class Jump(ShapedTerms):
    """`shape` labels the data: it is 1 at the points of the second branch and 0 at the others.

    The two groups of terms are the height of the jump and its slopes.
    """

    divides = True

    def phrases(self) -> dict[str, str]:
        return {"trend": "linear trend with a jump"}

    def groups(self, width: int) -> tuple[int, ...]:
        return 1, width - 1

    def inputs(self, z: Tensor) -> Tensor:
        return self.shape.unsqueeze(-1) * plane_basis(z)

    def refitted(self, z: Tensor, fit: Solution) -> "Jump":
        """Moves one point at a time to the branch that predicts it better from the others."""
        basis, (height, tilt) = plane_basis(z), fit.theta_of(self.slot).exp()
        gap = height * basis[:, :1] @ basis[:, :1].T + tilt * basis[:, 1:] @ basis[:, 1:].T
        y, labels = fit.warped - fit.warped.mean(), self.shape
        rest = fit.matrix_without(self.slot, z)
        rest = rest + _OFFSET * rest.diagonal().min()
        for _ in range(_MOST_FLIPS):
            inverse = torch.cholesky_inverse(jittered_cholesky(rest + gap * labels.outer(labels)))
            alpha, own = inverse @ y, inverse.diagonal()
            # Column i is point i's covariance with the others, were it on the other branch.
            moved = (rest + gap * labels.outer(1 - labels)).fill_diagonal_(0)
            solved = inverse @ moved
            mean = alpha @ moved - solved.diagonal() * alpha / own
            explained = (moved * solved).sum(0) - solved.diagonal().square() / own
            variance = rest.diagonal() + gap.diagonal() * (1 - labels) - explained
            variance = torch.maximum(variance, 1e-9 * rest.diagonal())
            misfit = alpha @ y
            others = (misfit - alpha.square() / own).clamp(min=1e-12 * misfit)
            after = others + (y - mean).square() / variance
            gains = 0.5 * (len(y) * (misfit / after).log() - (variance * own).log())
            if not gains.max() > _LEAST_GAIN:
                break
            labels = labels.clone()
            labels[gains.argmax()] = 1 - labels[gains.argmax()]
        return self.with_shape(labels)

    def updated(self, form: Form, training: TrainingData) -> "Jump":
        """Each new point starts on the branch of its nearest neighbour."""
        known, z = len(self.shape), training.points["normal"]
        nearest = torch.cdist(z[known:], z[:known]).argmin(1)
        return self.with_shape(torch.cat([self.shape, self.shape[nearest]]))

    def memberships(self, z: Tensor) -> Tensor:
        return torch.stack([self.shape, 1 - self.shape], 1)

    def sparsest(self, z: Tensor) -> Tensor:
        return (self.shape != self.shape.median()).nonzero()[:, 0]

    def is_credible(self, training: TrainingData) -> bool:
        """Whether the labels mark a true jump, which is worth a classifier."""
        u, first = training.u, self.shape == 0
        # The kernel learns a jump between the states of a discrete input without a classifier.
        states = u[:, training.discrete].T
        by_state = any(not torch.isin(each[first], each[~first]).any() for each in states)
        if by_state or first.all() or not first.any():
            return False
        if len(u) < _GRACE + _GRACE_PER_INPUT * training.dim:
            return True
        # Two branches also fit a kink, but their classifier can then stay in doubt for ever. So g
        # must change faster across the jump than beside it.
        slopes = pairwise_slopes(training.points["normal"], training.y)
        crossing = first != first.unsqueeze(1)
        beside = (slopes * ~crossing).amax(1)
        return bool((slopes * crossing > _STEEPER * beside.maximum(beside.unsqueeze(1))).any())

    @classmethod
    def restarts(cls, best: Solution) -> Iterator[Form]:
        """Labels by the sign of g, by the widest gap in a plane's residuals, and by two planes."""
        # A rough kernel, a warp or undeclared noise may have won only by absorbing the jump.
        kernel, form, training = best.form.kernel, best.form.without(Slot.WARP), best.training
        form = form.with_parts(Stationary(tied=isinstance(kernel, Stationary) and kernel.tied))
        form = form if training.needs_noise else form.without(Slot.NOISE)
        z, y = training.points[form.space], training.y
        on_plane = plane_basis(z) @ torch.linalg.pinv(plane_basis(z))
        residual = y - on_plane @ y
        ordered = residual.sort().values
        guesses = [y <= 0, residual <= ordered[ordered.diff().argmax()]]
        for labels in torch.stack([*guesses, _parallel_planes(z, y, on_plane)]).unique(dim=0):
            if labels.any() and not labels.all():
                smaller = labels if 2 * labels.sum() <= len(y) else ~labels
                yield form.with_parts(Jump(shape=smaller.to(y)))


def _parallel_planes(z: Tensor, y: Tensor, on_plane: Tensor) -> Tensor:
    """The labels of the two parallel planes that fit best.

    From many random half-spaces, the planes and the labels are fitted in turns.
    """
    generator, residual = np.random.default_rng(len(y)), y - on_plane @ y
    along = z.new_tensor(generator.standard_normal((_STARTS, z.shape[1]))) @ z.T
    cuts = along.std(1, keepdim=True) * z.new_tensor(generator.random((_STARTS, 1)))
    labels = (along > cuts).to(y)
    labels[0] = residual > 0
    for _ in range(_MOST_FLIPS):
        apart = labels - labels @ on_plane
        height = (apart @ y / apart.square().sum(1).clamp(min=1e-9)).unsqueeze(1)
        misfit, kept = (residual - height * apart).square().sum(1), labels
        labels = ((residual + height * (labels - apart)) / height > 0.5).to(y)
    return kept[misfit.argmin()] > 0
