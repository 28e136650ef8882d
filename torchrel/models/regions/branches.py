"""The surrogate of a g that jumps between two branches, at a surface that a classifier learns."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrel._base import Kind
from torchrel.models.adapters.governed import Governed, Governing
from torchrel.models.adapters.posteriors import Posterior, Projected, Shifted
from torchrel.models.adapters.scatter import Scattered
from torchrel.models.gp import Covariance, Features, PartInputs, Process
from torchrel.models.gp.likelihood import Solution
from torchrel.models.interface.surrogates import FittedSurrogate, noise_of
from torchrel.models.parts.jump import Jump
from torchrel.models.regions.classifier import ClassifierState, rebuild_classifier

# A branch with bounds alone is moved this many deviations beyond them, so that its sign is sure.
_BEYOND_DOUBT = 10.0


@dataclass(frozen=True)
class _LabelledCovariance(Covariance):
    """A covariance of points whose last coordinate is the label of their branch.

    The jump reads that label, and all parts read the `features` of the other coordinates.
    """

    features: Features

    def inputs(self, x: Tensor) -> PartInputs:
        z = self.features(x[..., :-1])
        parts = (p.with_shape(x[..., -1]) if isinstance(p, Jump) else p for p, _ in self.terms)
        return [part.inputs(z) for part in parts]


class Branches(Governed):
    """`parts` are the two branches, and a classifier that is positive on the first.

    At each point, the part governs whose error is the likeliest to change the sign of g.
    """

    def governing(self, x: Tensor) -> Governing:
        means, stds = map(torch.stack, zip(*(p.marginals(x) for p in self.parts), strict=True))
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
    """Its posterior has only the sign of g. The values in `band` are the likelier branch's."""

    @staticmethod
    def of_jump(fit: Solution, regions: ClassifierState) -> "JumpSurrogate":
        """From the `fit` of a form with a jump, and the classifier of its labels."""
        prior, u, jump = fit.prior(), fit.training.u, cast(Jump, fit.form[Jump.slot])
        labelled = torch.cat([u, jump.shape.unsqueeze(1)], 1)
        covariance = _LabelledCovariance(prior.covariance.terms, prior.features)
        prior = replace(prior, covariance=covariance, features=torch.nn.Identity())
        both = Process(prior, replace(fit.observed(), x=labelled))
        # A branch is continued over the whole space by giving every point its label.
        each: list[Posterior] = []
        for label in (0.0, 1.0):
            branch = Projected(both, partial(pad, pad=(0, 1), value=label))
            kinds = set() if fit.sites is None else _kinds(fit, jump.shape == label)
            # A branch that has only given bounds on one side is a plateau. Its sign is certain,
            # which a normal distribution in place of a truncated one would not show.
            if kinds in ({Kind.ABOVE}, {Kind.AT_MOST}):
                shift = _BEYOND_DOUBT * float(branch.marginals(u)[1].max())
                each.append(Shifted(branch, shift if Kind.AT_MOST in kinds else -shift))
            else:
                each.append(branch)
        branches = Branches([*each, rebuild_classifier(u, regions, fit.training.spaces).posterior])
        fields = branches, fit.form.describe(), fit.warp(), *noise_of(fit, both)
        return JumpSurrogate(*fields, sign_only=True, form=fit.form)

    def _with_scatter(self) -> Posterior:
        assert isinstance(self.posterior, Branches)
        *branches, regions = self.posterior.parts
        scattered = (Scattered(branch, self.scatter) for branch in branches)
        return Branches([*scattered, Scattered(regions, None)])

    def at_level(self, level: float) -> Posterior:
        assert isinstance(self.posterior, Branches)
        *branches, regions = self.posterior.parts
        threshold = self.warp.of_number(level)
        return Branches([*(Shifted(branch, threshold) for branch in branches), regions])

    def band(self, u: Tensor, levels: Tensor) -> Tensor:
        assert isinstance(self.posterior, Branches)
        marginals = (part.marginals(u) for part in self.posterior.parts)
        first, second, side = (mean + levels * std for mean, std in marginals)
        # Where the branch is in doubt, the band takes in both.
        either = torch.where(levels < 0, first.minimum(second), first.maximum(second))
        doubtful = (side > 0).any(0) & (side <= 0).any(0) & (levels != 0)
        band = torch.where(doubtful, either, torch.where(side > 0, first, second))
        return self.warp.inverse(band).unsqueeze(-1)


def _kinds(fit: Solution, rows: Tensor) -> set[Kind]:
    """The kinds of the observations in those `rows`, without missing ones."""
    kinds = (Kind.VALUE, Kind.ABOVE, Kind.AT_MOST)
    return {kind for kind in kinds if fit.training.observed.are(kind)[rows].any()}
