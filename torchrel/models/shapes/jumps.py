"""A g that jumps between two smooth branches, at a surface that a classifier learns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrel.models.adapters.governed import Governed, Governing
from torchrel.models.adapters.posteriors import Posterior, Shifted
from torchrel.models.gp.likelihood import LikelihoodValue
from torchrel.models.gp.process import jittered_cholesky
from torchrel.models.gp.warps import NO_WARP, Warp
from torchrel.models.interface.surrogates import FittedSurrogate
from torchrel.models.shapes.terms import Features, Terms, plane_basis

# Labels settle within this many turns, and this many starts seldom all miss them.
_MOST_FLIPS, _STARTS = 12, 48
# In nats. A point that fits both branches alike stays where it is.
_LEAST_GAIN = 0.5
# Stands for the flat prior on the constant, in units of the largest prior variance.
_OFFSET = 10.0
# After so many runs, and so many more for each input, two of them should lie so close on either
# side of a jump that their slope is this many times any other of theirs.
_GRACE, _GRACE_PER_INPUT, _STEEPER = 30, 10, 2.0


@dataclass(frozen=True)
class Jump(Terms):
    """`shape` is 1 at the points of the second branch and 0 at the others.

    The groups are the height of the jump and its slopes.
    """

    def __call__(self, z: Tensor) -> Tensor:
        return self.shape.unsqueeze(-1) * plane_basis(z)

    def refitted(self, z: Tensor, fit: LikelihoodValue) -> "Jump":
        """Moves one point at a time to the branch that predicts it better from the others."""
        assert fit.covariance.terms is not None
        basis, (height, tilt) = plane_basis(z), fit.covariance.terms
        gap = height * basis[:, :1] @ basis[:, :1].T + tilt * basis[:, 1:] @ basis[:, 1:].T
        rest, y, labels = fit.kernel_without_terms(z), fit.warped - fit.warped.mean(), self.shape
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
        return Jump(labels)

    def sparsest(self, z: Tensor) -> Tensor:
        return (self.shape != self.shape.median()).nonzero()[:, 0]

    def is_attested(self, u: Tensor, y: Tensor) -> bool:
        """Whether g changes faster across it than beside it, or it is too soon to tell.

        A kink fits two branches too, but their classifier can then stay in doubt for ever.
        """
        if len(u) < _GRACE + _GRACE_PER_INPUT * u.shape[1]:
            return True
        slopes = pairwise_slopes(u, y)
        crossing = self.shape != self.shape.unsqueeze(1)
        beside = (slopes * ~crossing).amax(1)
        return bool((slopes * crossing > _STEEPER * beside.maximum(beside.unsqueeze(1))).any())

    def extended(self, u: Tensor) -> "Jump":
        """To the points `u` that came later, each on the branch of its nearest neighbour."""
        known = len(self.shape)
        nearest = torch.cdist(u[known:], u[:known]).argmin(1)
        return Jump(torch.cat([self.shape, self.shape[nearest]]))


def pairwise_slopes(u: Tensor, y: Tensor) -> Tensor:
    """|Δg| / |Δu| between any two of the points, n × n."""
    return (y - y.unsqueeze(1)).abs() / torch.cdist(u, u).clamp(min=1e-6)


def first_guesses(z: Tensor, y: Tensor) -> Iterator[Jump]:
    """By the sign of g, by the widest gap in the residual of a plane, and as two planes."""
    basis = plane_basis(z)
    on_plane = basis @ torch.linalg.pinv(basis)
    residual = y - on_plane @ y
    ordered = residual.sort().values
    guesses = [y <= 0, residual <= ordered[ordered.diff().argmax()]]
    for labels in torch.stack([*guesses, _parallel_planes(z, y, on_plane)]).unique(dim=0):
        if labels.any() and not labels.all():
            yield Jump((labels if 2 * labels.sum() <= len(y) else ~labels).to(y))


def _parallel_planes(z: Tensor, y: Tensor, on_plane: Tensor) -> Tensor:
    """The labels of the best two, reached by turns from many random half-spaces."""
    generator, residual = np.random.default_rng(len(y)), y - on_plane @ y
    along = z.new_tensor(generator.standard_normal((_STARTS, z.shape[1]))) @ z.T
    labels = (along > along.std(1, keepdim=True) * z.new_tensor(generator.random((_STARTS, 1)))).to(
        y
    )
    labels[0] = residual > 0
    for _ in range(_MOST_FLIPS):
        apart = labels - labels @ on_plane
        height = (apart @ y / apart.square().sum(1).clamp(min=1e-9)).unsqueeze(1)
        misfit, kept = (residual - height * apart).square().sum(1), labels
        labels = ((residual + height * (labels - apart)) / height > 0.5).to(y)
    return kept[misfit.argmin()] > 0


@dataclass(frozen=True)
class WithBranch:
    """Features for points whose last coordinate is their branch."""

    features: Features

    def __call__(self, x: Tensor) -> Tensor:
        z = self.features(x[..., :-1])
        return torch.cat([z, Jump(x[..., -1])(z)], -1)


@dataclass(frozen=True)
class OnBranch:
    """One branch of a `posterior` that has `WithBranch` features, continued everywhere."""

    posterior: Posterior
    branch: int

    def _labelled(self, u: Tensor) -> Tensor:
        return torch.cat([u, torch.full_like(u[:, :1], self.branch)], 1)

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.marginals(self._labelled(x))

    def covariance_with(self, columns: Tensor) -> Features:
        covariance = self.posterior.covariance_with(self._labelled(columns))
        return lambda rows: covariance(self._labelled(rows))


class Branches(Governed):
    """`parts` are the two branches, and a classifier that is positive on the first.

    At each point, the part governs whose error is the likeliest to change the sign of g.
    """

    def governing(self, x: Tensor) -> Governing:
        means, stds = (
            torch.stack(v) for v in zip(*(p.marginals(x) for p in self.parts), strict=True)
        )
        scores = means / stds
        branch = (scores[2] <= 0).long()
        own, other = scores.gather(0, torch.stack([branch, 1 - branch]))
        sign = torch.where(own > 0, 1.0, -1.0).to(x)
        # On the other branch the sign changes only if that branch has the other sign.
        switch, by_other = torch.stack([scores[2].abs(), sign * other]).max(0)
        part = torch.where(own.abs() <= switch, branch, torch.where(by_other == 1, 1 - branch, 2))
        mirrored = ((part == 2) & (sign * scores[2] < 0)).long()
        loadings = x.new_tensor([[1.0], [-1.0]])
        mean, std = (values.gather(0, part.unsqueeze(0))[0] for values in (means, stds))
        return Governing(part, mean * (1 - 2 * mirrored), std, mirrored, loadings, x[:, :0])


@dataclass(frozen=True)
class JumpSurrogate(FittedSurrogate):
    """Its posterior has the sign of g alone. The values are those of the likelier branch."""

    branch_warp: Warp = NO_WARP

    def at_level(self, level: float) -> Posterior:
        assert isinstance(self.posterior, Branches)
        *branches, regions = self.posterior.parts
        threshold = self.branch_warp.of_number(level)
        return Branches([*(Shifted(branch, threshold) for branch in branches), regions])

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        assert isinstance(self.posterior, Branches)
        marginals = (part.marginals(u) for part in self.posterior.parts)
        first, second, side = (mean + levels * std for mean, std in marginals)
        # Where the branch is in doubt, the band takes in both.
        either = torch.where(levels < 0, first.minimum(second), first.maximum(second))
        doubtful = (side > 0).any(0) & (side <= 0).any(0) & (levels != 0)
        band = torch.where(doubtful, either, torch.where(side > 0, first, second))
        return self.branch_warp.inverse(band).unsqueeze(-1)
