"""Divides an array into groups of members with similar gradients, and finds those that matter.

A member that reads one spot of a random field is curved in three or four directions, and the whole
array in all. So a metric for each group predicts ten times as well as one for the array.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.cluster import hierarchy
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.models.gp import block_rows, slopes
from torchrel.models.gradients.functions import GradientRuns

# Each member costs a prediction at every point of the pool. So of more than `_FEW`, only those are
# considered that govern at a run, or whose planes govern at one of `_TRIAL_POINTS` points.
_FEW, _TRIAL_POINTS = 256, 1500
# Each group costs a sweep of the pool, so there are at most this many, and one for so many members.
_MOST_GROUPS, _MEMBERS_PER_GROUP = 10, 10
# A group's metric is learnt from this many of its members, which keeps each fit cheap.
_REPRESENTATIVES = 4


@dataclass(frozen=True, eq=False)
class Grouping:
    """The margins of `runs`, of which the least governs, or with a `sign` of −1 the greatest."""

    runs: GradientRuns
    sign: int

    @cached_property
    def _planes(self) -> tuple[Tensor, Tensor]:
        """Each member's plane in standard normal space: its β, and its unit gradient."""
        runs = self.runs
        given, y = runs.gradients["normal"], runs.y - sum(runs.levels) / 2
        tilts, means = slopes(runs.u, y).T, given.values.nanmean(0)
        tilts[given.columns] = torch.where(means.isnan(), tilts[given.columns], means)
        sizes = tilts.norm(dim=1).maximum(1e-3 * y.abs().mean(0)) + 1e-300
        return (y - runs.u @ tilts.T).mean(0) / sizes, tilts / sizes.unsqueeze(1)

    @cached_property
    def contenders(self) -> Tensor:
        """The columns of the members that may govern, judged around their design points."""
        (betas, tilts), generator, y = self._planes, np.random.default_rng(0), self.runs.y
        if len(betas) <= _FEW:
            return torch.arange(len(betas), device=y.device)
        # These chances are far more even than the members' Pf, since a plane may misjudge those.
        chances = torch.softmax(-1.5 * betas.clamp(0, 30), 0).numpy()
        picks = torch.from_numpy(generator.choice(len(betas), _TRIAL_POINTS, p=chances))
        trials = -betas[picks, None] * normalize(tilts[picks])
        trials += 0.8 * y.new_tensor(generator.standard_normal(trials.shape))
        blocks = trials.split(block_rows(len(betas), y))
        planes = (torch.addmm(betas, block, tilts.T) for block in blocks)
        found = [(self.sign * each).argmin(1) for each in (y, *planes)]
        return torch.cat([*found, self._governing]).unique()

    @cached_property
    def _governing(self) -> Tensor:
        """Of the members that have gradients, that which came nearest to failure at each run."""
        columns = self.runs.with_gradient
        return columns[(self.sign * self.runs.distances(columns)).argmin(1)]

    @cached_property
    def _clusters(self) -> list[Tensor]:
        """The contenders that have gradients, by group."""
        columns = self.contenders[torch.isin(self.contenders, self.runs.with_gradient)]
        if (count := min(_MOST_GROUPS, math.ceil(len(columns) / _MEMBERS_PER_GROUP))) == 1:
            return [columns]
        tree = hierarchy.linkage(self._planes[1][columns].numpy(), "ward")
        labels = torch.from_numpy(hierarchy.fcluster(tree, count, "maxclust"))
        return [columns[labels == label] for label in labels.unique()]

    def labels(self, columns: Tensor) -> Tensor:
        """The group of each of any members: that with the most similar mean gradient."""
        tilts = self._planes[1]
        centres = torch.stack([tilts[each].mean(0) for each in self._clusters])
        return torch.cdist(tilts[columns], centres).argmin(1)

    def representatives(self, label: int | None = None) -> Tensor:
        """A few dissimilar members of a group: by default, of that which governed most often."""
        if label is None:
            label = int(self.labels(self._governing).mode().values)
        columns = self._clusters[label]
        if len(columns) <= _REPRESENTATIVES:
            return columns
        # First comes the member that came nearest to failure, and then the most different ones.
        tilts = self._planes[1][columns]
        chosen = [int(self.runs.distances(columns).abs().amin(0).argmin())]
        counts = self.runs.steepness(columns).isfinite().sum(0)
        for _ in range(_REPRESENTATIVES - 1):
            chosen.append(int((torch.cdist(tilts, tilts[chosen]).amin(1) * counts).argmax()))
        return columns[chosen].unique()
